"""The sieve of Eratosthenes, as a process network that grows itself.

The model begins with one stage. The first number to reach a stage is a prime. The stage then
adds another behind itself, and passes on only the numbers that its prime does not divide.
"""

import ptasync as pt
from ptasync import actors

LIMIT = 200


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


model = pt.Composite("sieve", director=pt.PN())
model.chain(model.add(actors.Iterate(range(2, LIMIT))), model.add(Stage(), name="first"))

if __name__ == "__main__":
    tasks = pt.run(model).snapshot.tasks
    found = sorted(int(name.removeprefix("after")) for name in tasks if name.startswith("after"))
    assert found == [n for n in range(2, LIMIT) if all(n % d for d in range(2, n))]
