"""A model with the library's actors that keep state, and its readers and writers of files.

format_1/library.checkpoint was saved from it, so its structure must stay as it is. It keeps its
files in the working directory.
"""

import sys
from pathlib import Path

import ptasync as pt
from ptasync import actors, io
from tests.runtime.checkpoint import models

SAVED_AT, END = 5.25, 14


def parity(token):
    return token % 2


async def negate(token):
    return -token


def discrete():
    return [
        actors.Accumulator(),
        actors.Average(),
        actors.Chunk(9, timeout=2.5),
        actors.ConcurrentMap(negate),
        actors.CountWindow(3, 2, key=parity),
        actors.Debounce(1.5, key=parity),
        actors.FIR([1, 2, 3]),
        actors.Gaussian(),
        actors.IIR([1], [1, -0.5]),
        actors.Join(lambda n: n, right_key=lambda n: n - 3),
        actors.KeyedState(lambda total, n: (total + n, total), parity, 0),
        actors.Merge(),
        actors.Queue(),
        actors.Ramp(),
        actors.Register(),
        actors.Sequence(list(range(20))),
        actors.Server(lambda n: 3 + n % 2, servers=2, priority=parity, patience=2.5),
        actors.SessionWindow(3, size=4, key=parity),
        actors.Take(8),
        actors.Throttle(1.5),
        actors.TimeDelay(2.5),
        actors.TimeGap(),
        actors.Timer(),
        actors.TimeWindow(4, 2, key=parity),
        actors.TimeWindow(4, time=lambda n: n ^ 1, lateness=1),
        actors.VariableDelay(),
        actors.WaitingTime(),
        models.wrap(pt.SR(), actors.Pre(0), actors.Current(), actors.Delay(0)),
    ]


def write_inputs():
    rows = range(12)
    Path("in.csv").write_bytes(b"t;v\n" + b"".join(b"%d;%d,5\n" % (n, n) for n in rows))
    Path("in.jsonl").write_bytes(b"".join(b'{"t": %d}\n' % n for n in rows))


def build():
    """Also returns the times at which this very model has been seen to run."""
    model, seen = pt.Composite("library", director=pt.DE()), []
    numbers = actors.Map(lambda _: seen.append(pt.now()) or int(pt.now()))
    model.chain(actors.Clock(1), numbers)
    sinks = {}
    for actor in map(model.add, discrete()):
        for port in list(actor.lowlevel.ports.values()):
            if isinstance(port, pt.Input) and port.name != "reset":
                model.connect(numbers.output, port)
        sinks[actor.name] = model.add(actors.Recorder(), name=f"after_{actor.name}")
        model.chain(actor, sinks[actor.name])
    model.chain(io.ReadCSV("in.csv", time="t"), io.WriteJSONLines("out.jsonl"))
    model.chain(io.ReadJSONLines("in.jsonl", time="t"), io.WriteCSV("out.csv"))
    model.chain(numbers, io.WriteLines("out.txt"))
    return model, sinks, seen


if __name__ == "__main__":
    write_inputs()
    pt.run(build()[0], until=SAVED_AT, seed=7, checkpoint=sys.argv[1])
