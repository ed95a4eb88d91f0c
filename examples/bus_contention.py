"""Processors contend for a bus, which goes to the waiting one of highest priority.

Requests of the same model time come one by one, in any order. A choice with a timeout of zero
lasts until nothing else can happen at that time, so the arbiter hears them all before it decides.
"""

import ptasync as pt

PROCESSORS, ACCESSES = 3, 4


class Processor(pt.Actor):
    request = pt.Output[None]()
    grant = pt.Input[None]()
    release = pt.Output[None]()
    inline = True

    async def run(self) -> None:
        for _ in range(ACCESSES):
            await self.request.send(None)
            await self.grant.receive()
            print(f"{pt.now():g} {self.name}")
            await pt.sleep(1)
            await self.release.send(None)
            await pt.sleep(2)


class Arbiter(pt.Actor):
    """Lane 0 has the highest priority."""

    request = pt.Input[None](multi=True)
    release = pt.Input[None](multi=True)
    grant = pt.Output[None](multi=True)
    inline = True

    async def run(self) -> None:
        waiting: set[int] = set()
        while True:
            while asked := await pt.choose(*self.request, timeout=0 if waiting else None):
                waiting.add(asked.index)
            winner = min(waiting)
            waiting.remove(winner)
            await self.grant[winner].send(None)
            await self.release[winner].receive()


model = pt.Composite("bus", director=pt.CSP())
arbiter = model.add(Arbiter())
for n in range(PROCESSORS):
    processor = model.add(Processor(), name=f"cpu{n}")
    model.connect(processor.request, arbiter.request)
    model.connect(arbiter.grant, processor.grant)
    model.connect(processor.release, arbiter.release)

if __name__ == "__main__":
    assert pt.run(model).reason == "finished"
