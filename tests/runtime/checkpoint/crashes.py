"""Runs `ptasync run` from file to file, and kills it at 50 seeded moments.

It forks, to spare each run the imports, and so needs a process of its own without threads.
"""

import os
import random
import signal
import sys
import time
from pathlib import Path

import anyio

import ptasync as pt
from ptasync.cli import main

for lazy in (pt, pt.io, pt.actors):
    for name in lazy.__all__:
        getattr(lazy, name)

MODEL = """
import ptasync as pt
from ptasync import actors

model = pt.Composite("totals", director=pt.{director})
stages = [
    pt.io.ReadCSV("in.csv"),
    actors.Map(lambda row: int(row["n"])),
    actors.Accumulator(),
    actors.Map(lambda total: {{"total": total}}),
    pt.io.WriteJSONLines("out.jsonl"),
]
model.chain(*map(model.add, stages))
"""


def launch(*options):
    if child := os.fork():
        return child
    status = 1
    try:
        status = main(["run", "model.py", *options])
    finally:
        os._exit(status or 0)


def newest(folder):
    return max(folder.glob("*.checkpoint"), default=None)


def crash_until_done(folder, rng, most):
    """The number of kills that it took."""
    for kills in range(most + 1):
        before, backend = newest(folder), rng.choice(["asyncio", "trio"])
        child = launch(
            "--checkpoint", str(folder), "--checkpoint-every", "0.002", "--backend", backend
        )
        ended, status = 0, 0
        if kills < most:
            # Most kills wait for a save, so that there is progress however slow the machine is.
            patient = rng.random() < 0.7
            while patient and newest(folder) == before and not ended:
                time.sleep(0.001)
                ended, status = os.waitpid(child, os.WNOHANG)
            if not ended:
                time.sleep(rng.uniform(0, 0.02))
                os.kill(child, signal.SIGKILL)
        if not ended:
            status = os.waitpid(child, 0)[1]
        if not os.WIFSIGNALED(status):
            assert status == 0, status
            return kills
    raise AssertionError("it was killed from elsewhere")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    rng = random.Random(int(sys.argv[2]))
    for backend in ("asyncio", "trio"):
        anyio.run(anyio.sleep, 0, backend=backend)
    kills = rounds = 0
    while kills < 50:
        director, rows = [("PN()", 8000), ("SDF()", 200), ("DE()", 200)][rounds % 3]
        Path("model.py").write_text(MODEL.format(director=director))
        Path("in.csv").write_text("n\n" + "".join(f"{n}\n" for n in range(rows)))
        assert os.waitpid(launch(), 0)[1] == 0
        expected = Path("out.jsonl").read_bytes()
        assert expected.count(b"\n") == rows
        Path("out.jsonl").unlink()
        kills += crash_until_done(Path(f"saved{rounds}"), rng, min(50 - kills, 17))
        assert Path("out.jsonl").read_bytes() == expected, director
        rounds += 1
    print(kills, "kills")
