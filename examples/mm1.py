"""An M/M/1 queue: Poisson arrivals, one server, exponential service times.

Theory puts the mean wait for service at ARRIVALS / (SERVICES * (SERVICES - ARRIVALS)).
Successive waits are correlated, so the confidence interval comes from the means of batches.
"""

from statistics import fmean, stdev

import ptasync as pt
from ptasync import actors

ARRIVALS, SERVICES = 1.0, 2.0  # each second
CUSTOMERS, BATCHES = 2000, 20
STUDENT_T = 2.861  # for 99%, with BATCHES - 1 degrees of freedom
THEORY = ARRIVALS / (SERVICES * (SERVICES - ARRIVALS))


class Customers(pt.Actor):
    output = pt.Output[float]()
    inline = True

    async def run(self) -> None:
        for _ in range(CUSTOMERS):
            await pt.sleep(pt.rng().expovariate(ARRIVALS))
            await self.output.send(pt.now())


class Server(pt.Actor):
    input = pt.Input[float]()
    inline = True

    async def run(self) -> None:
        waits = []
        async for arrival in self.input:
            waits.append(pt.now() - arrival)
            await pt.sleep(pt.rng().expovariate(SERVICES))
        size = len(waits) // BATCHES
        means = [fmean(waits[n * size : (n + 1) * size]) for n in range(BATCHES)]
        margin = STUDENT_T * stdev(means) / BATCHES**0.5
        print(f"mean wait {fmean(means):.3f} +/- {margin:.3f} s, in theory {THEORY:.3f}")


model = pt.Composite("mm1", director=pt.CSP())
model.chain(model.add(Customers()), model.add(actors.Buffer(None)), model.add(Server()))

if __name__ == "__main__":
    assert pt.run(model, seed=1).reason == "finished"
