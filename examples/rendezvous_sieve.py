"""The sieve of Eratosthenes, as a chain of processes that hand numbers on with no queues.

The first number to reach a stage is a prime. The stage then adds another behind itself.
"""

import ptasync as pt
from ptasync import actors

LIMIT = 100


class Stage(pt.Actor):
    input = pt.Input[int]()
    output = pt.Output[int]()
    inline = True

    async def run(self) -> None:
        prime = await self.input.receive()
        print(prime)
        async with pt.change() as change:
            change.chain(self, change.add(Stage(), name=f"after{prime}"))
        async for number in self.input:
            if number % prime:
                await self.output.send(number)


model = pt.Composite("sieve", director=pt.CSP())
model.chain(model.add(actors.Iterate(range(2, LIMIT))), model.add(Stage(), name="first"))

if __name__ == "__main__":
    assert all(channel.size == 0 for channel in pt.run(model).snapshot.channels)
