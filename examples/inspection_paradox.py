"""The inspection paradox: buses that come at random double the wait.

From chapter 2 of the Ptolemy II design document. Two lines each run a bus every T on average. A
passenger waits T / 2 for the regular one, but T for the Poisson one, because more passengers
arrive in its long gaps than in its short ones.
"""

import ptasync as pt
from ptasync import actors

HEADWAY = 1.0


class Report(pt.Actor):
    """Prints the mean of its inputs when the run ends."""

    input = pt.Input[float]()
    label: str
    total: float = 0.0
    count: int = 0

    def postfire(self) -> None:
        if self.input.present:
            self.total += self.input.value
            self.count += 1

    def wrapup(self) -> None:
        if self.count:
            mean = self.total / self.count
            print(f"{self.label} buses: {self.count} passengers waited {mean:.3f} on average")


model = pt.Composite("inspection_paradox", director=pt.DE(until=3000))
passengers = model.add(actors.PoissonClock(mean=1.0, at_start=False), name="passengers")
regular = model.add(actors.Clock(HEADWAY), name="regular")
poisson = model.add(actors.PoissonClock(mean=HEADWAY), name="poisson")

for label, buses in [("regular", regular.output), ("poisson", poisson.output)]:
    stop = model.add(actors.WaitingTime(), name=f"{label}_stop")
    model.connect(passengers.output, stop.input)
    model.connect(buses, stop.release)
    model.chain(stop, model.add(Report(label=label), name=f"{label}_report"))

if __name__ == "__main__":
    pt.run(model)
