"""Discrete jobs, served continuously: continuous time inside discrete events.

Each job is larger than the one before, and is served at a random rate. An integrator holds the
work that is left, and the job is done when that crosses zero: after size / rate seconds.

After figure 8 of Lee and Zheng, "Leveraging synchronous language principles for heterogeneous
modeling and design of embedded systems".
"""

import ptasync as pt
from ptasync import actors

server = pt.Composite("server", director=pt.CT())
hold = server.add(actors.ZeroOrderHold(), name="hold")
negate = server.add(actors.Scale(-1), name="negate")
work_left = server.add(actors.Integrator(), name="work_left")
empty = server.add(actors.LevelCrossing(level=0, direction="falling"), name="empty")
server.connect(server.add_input("rate"), hold.input)
server.connect(server.add_input("size"), work_left.reset)
server.chain(hold, negate, work_left, empty)
server.connect(empty.output, server.add_output("done"))


@pt.process(inline=True)
async def submit(
    done: pt.Input[float], size: pt.Output[float], rate: pt.Output[float], jobs: int = 5
) -> None:
    for job in range(1, jobs + 1):
        speed = pt.rng().expovariate(1)
        await size.send(job)
        await rate.send(speed)
        await done.receive()
        print(f"{pt.now():7.3f} s  done: size {job} at rate {speed:.3f}")


model = pt.Composite("job_server", director=pt.DE())
model.add(server)
client = model.add(submit(), name="client")
model.connect(client.size, server.size)
model.connect(client.rate, server.rate)
model.connect(server.done, client.done)

if __name__ == "__main__":
    pt.run(model, seed=1)
