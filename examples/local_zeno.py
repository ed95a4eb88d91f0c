"""A Zeno condition that stays local, in distributed discrete events.

One clock feeds two loops, each of which adds it to its own delayed sum. From time 5 on, the delay
of one loop is a nanosecond, so its time all but stands still. Under DE the whole model would stand
still with it. Under DDE the other loop gets to the end while this one is still at 5.

After figure 15.4 of "Heterogeneous Concurrent Modeling and Design in Java" (Ptolemy II).
"""

from dataclasses import field

import ptasync as pt
from ptasync import actors

END = 20


class ZenoDelay(pt.Actor):
    """Delays a token by a second at first, and later by next to nothing, until it gives up."""

    input = pt.Input[int](feedthrough=False)
    output = pt.Output[int]()
    lookahead: float = 1e-9
    laps: int = 1000
    held: int = field(default=0, init=False)

    def fire(self) -> None:
        if pt.due():
            self.output.set(self.held)

    def postfire(self) -> None:
        if self.input.present:
            self.held, self.laps = self.input.value, self.laps - 1
            if not self.laps:
                print(f"the Zeno loop gave up at {pt.now():.6f} s")
                raise pt.EndOfStream
            self.fire_at(pt.now() + (1 if pt.now() < 5 else self.lookahead))


class Report(pt.Actor):
    input = pt.Input[int]()

    def postfire(self) -> None:
        if pt.now() == END:
            print(f"the sound loop counted to {self.input.value} by {END} s")


model = pt.Composite("local_zeno", director=pt.DDE(until=END))
clock = model.add(actors.Clock(period=1), name="clock")

sound = model.add(actors.Add(), name="sound")
model.connect(clock.output, sound.input)
model.chain(sound, model.add(actors.TimeDelay(1), name="delay"), sound)
model.chain(sound, model.add(Report(), name="report"))

zeno = model.add(actors.Add(), name="zeno")
model.connect(clock.output, zeno.input)
model.chain(zeno, model.add(ZenoDelay(), name="zeno_delay"), zeno)

if __name__ == "__main__":
    pt.run(model)
