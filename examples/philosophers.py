"""The dining philosophers, by rendezvous.

A philosopher takes both chopsticks in one meeting, so the table cannot deadlock. With
`careful=False` each takes one and then the other, and all may come to hold just one.
"""

import ptasync as pt

SEATS, MEALS = 5, 20


class Chopstick(pt.Actor):
    taken = pt.Output[None](multi=True)
    returned = pt.Input[None](multi=True)
    inline = True

    async def run(self) -> None:
        while await pt.choose(pt.offer(self.taken, None)):
            await pt.choose(self.returned)


class Philosopher(pt.Actor):
    take = pt.Input[None](multi=True)
    put_down = pt.Output[None](multi=True)
    careful: bool = True
    inline = True

    def initialize(self) -> None:
        self.meals: list[tuple[float, float]] = []

    async def run(self) -> None:
        for _ in range(MEALS):
            await pt.sleep(pt.rng().expovariate(2))
            if self.careful:
                await pt.meet(self.take)
            else:
                for hand in self.take:
                    await hand.receive()
                    await pt.sleep(0.5)
            began = pt.now()
            await pt.sleep(pt.rng().expovariate(1))
            self.meals.append((began, pt.now()))
            await self.put_down.send(None)

    def wrapup(self) -> None:
        print(f"{self.name} ate {len(self.meals)} meals")


def table(careful: bool = True) -> pt.Composite:
    model = pt.Composite("table", director=pt.CSP())
    sticks = [model.add(Chopstick(), name=f"chopstick{n}") for n in range(SEATS)]
    for n in range(SEATS):
        philosopher = model.add(Philosopher(careful), name=f"philosopher{n}")
        for stick in (sticks[n], sticks[(n + 1) % SEATS]):
            model.connect(stick.taken, philosopher.take)
            model.connect(philosopher.put_down, stick.returned)
    return model


model = table()

if __name__ == "__main__":
    assert pt.run(model, seed=1).reason == "finished"
