"""More cores than one, by wall time, and what it costs a token to cross between processes.

Starting Ray and the workers is left out of every figure, and is stated in a note of its own.
"""

import sys
import time
from functools import cache, partial
from importlib.util import find_spec

import anyio
import numpy as np

import ptasync as pt
from ptasync import actors
from ptasync.runtime.run import runner_of
from tests.benchmarks.harness import Comparison, Lap

SPEED_UP = 1.6  # on two cores
PIPELINE_TOKENS = 200
SWEEP_POINTS = 40
LOOPS = 120_000  # of Python, in one firing that is bound by the processor
QUEUE_TOKENS = 1500
STREAM_TOKENS = 20_000
ROUND_TRIPS = 300
ARRAYS, ARRAY_BYTES = 50, 8_000_000


def churn(token, loops):
    for n in range(loops):
        token = (token * 31 + n) % 1_000_003
    return token


class Meter(pt.Actor):
    """Times the stream where it arrives, from its first token to its last."""

    input = pt.Input()
    total: int = 0
    began: float | None = None
    seconds: float = 0.0

    def postfire(self):
        now, token = time.perf_counter(), self.input.value
        self.began = self.began or now
        self.seconds = now - self.began
        self.total += token if isinstance(token, int) else token.nbytes


@pt.process
async def arrays(output: pt.Output, count: int, size: int):
    array = np.ones(size, np.uint8)
    for _ in range(count):
        await output.send(array)


@pt.process
async def ask(input: pt.Input, output: pt.Output, count: int):
    for n in range(count):
        await output.send(n)
        await input.receive()


def chain(*parts, capacity=64):
    model = pt.Composite("m", pt.PN(capacity=capacity))
    model.chain(*map(model.add, parts))
    return model


@cache
def ray_start_up():
    from ptasync.cluster import local_ray

    began = time.perf_counter()
    local_ray.connect(None)
    return time.perf_counter() - began


class Trial:
    """One run, which is held until its workers are ready. `processor` is this process's time."""

    def __init__(self, model, **options):
        ray_start_up()
        self.messages = self.statuses = 0
        anyio.run(self._run, model, options)

    async def _run(self, model, options):
        from ptasync.cluster.driver import Driver

        began = time.perf_counter()
        async with pt.start(model, paused=True, **options) as run:
            while not (runner_of(run).begun or run.done):
                await anyio.sleep(0.005)
            for driver in (each for each in runner_of(run).extensions if isinstance(each, Driver)):
                driver.read = partial(self._count, driver.read)
            resumed, spent = time.perf_counter(), time.process_time()
            run.resume()
            await run.wait()
            self.start_up, self.seconds = resumed - began, time.perf_counter() - resumed
            self.processor = time.process_time() - spent

    def _count(self, read, message):
        self.messages += 1
        self.statuses += sum(item[0] == "status" for item in message.items)
        read(message)


def pipeline(cluster):
    stages = [pt.remote(actors.Map(partial(churn, loops=LOOPS))) for _ in range(2)]
    model = chain(actors.Ramp(), *stages, meter := Meter())
    trial = Trial(model, iterations=PIPELINE_TOKENS, cluster=cluster)
    return Lap(meter.total, trial.seconds)


def point(init, loops):
    work = actors.Map(partial(churn, loops=loops))
    return chain(actors.Ramp(init), work, Meter(began=time.perf_counter()))


def measure(model, result):
    meter = model["meter"]
    return {"total": meter.total, "began": meter.began, "ended": meter.began + meter.seconds}


def sweep(workers):
    """From the beginning of the first point to the end of the last, on the machine's one clock."""
    settings = {"init": range(SWEEP_POINTS), "loops": [LOOPS]}
    rows = pt.sweep(point, settings, measure=measure, iterations=5, workers=workers, progress=False)
    seconds = max(row["ended"] for row in rows) - min(row["began"] for row in rows)
    return Lap(sum(row["total"] for row in rows), seconds)


def stream(tokens, capacity=64):
    model = chain(pt.remote(actors.Ramp()), meter := pt.remote(Meter()), capacity=capacity)
    Trial(model, iterations=tokens)
    return Lap(meter.total, meter.seconds)


def through_rays_queue(tokens):
    import ray
    from ray.util.queue import Queue

    class End:
        def write(self, queue):
            for n in range(tokens):
                queue.put(n)

        def read(self, queue):
            total, began = queue.get(), time.perf_counter()
            total += sum(queue.get() for _ in range(tokens - 1))
            return total, time.perf_counter() - began

    ray_start_up()
    queue = Queue(maxsize=64, actor_options={"num_cpus": 0})
    ends = writer, reader = [ray.remote(End).options(num_cpus=0).remote() for _ in range(2)]
    try:
        ray.get([end.__ray_ready__.remote() for end in ends])
        return Lap(*ray.get([reader.read.remote(queue), writer.write.remote(queue)])[0])
    finally:
        for end in ends:
            ray.kill(end)
        queue.shutdown(force=True)


def has_ray():
    return bool(find_spec("ray") and find_spec("tblib"))


def comparisons():
    yield Comparison(
        "Sweep on two processes, wall time",
        partial(sweep, 2),
        partial(sweep, 1),
        "one process",
        SWEEP_POINTS,
        "point",
        1 / SPEED_UP,
        wall=True,
        most_rounds=2,
    )
    if not has_ray():
        print("Workers are not measured: they need the extra `ray`.", file=sys.stderr)
        return
    yield Comparison(
        "CPU-bound pipeline on two workers, wall time",
        partial(pipeline, True),
        partial(pipeline, False),
        "one process",
        PIPELINE_TOKENS,
        "token",
        1 / SPEED_UP,
        wall=True,
        most_rounds=5,
    )
    yield Comparison(
        "Small tokens between two workers, wall time",
        partial(stream, QUEUE_TOKENS),
        partial(through_rays_queue, QUEUE_TOKENS),
        "ray.util.queue.Queue",
        QUEUE_TOKENS,
        "token",
        0.1,
        wall=True,
        most_rounds=2,
    )


def notes():
    if not has_ray():
        return
    loop = chain(asker := ask(count=ROUND_TRIPS), echo := pt.remote(actors.Map(abs)))
    loop.chain(echo, asker)
    trips = Trial(loop)
    yield (
        f"One token crosses in {trips.seconds / ROUND_TRIPS / 2 * 1e3:.2f} ms, which is half of a "
        f"round trip. The driver spends {trips.processor / trips.messages * 1e3:.2f} ms of "
        "processor time on each message that it reads and answers."
    )
    narrow, wide = STREAM_TOKENS, 10 * STREAM_TOKENS
    yield (
        f"Small tokens between two workers: {narrow / stream(narrow).seconds:,.0f} a second at "
        f"capacity 64, and {wide / stream(wide, 4096).seconds:,.0f} at capacity 4,096."
    )
    source, meter = pt.remote(arrays(count=ARRAYS, size=ARRAY_BYTES)), pt.remote(Meter())
    pair = Trial(chain(source, meter, capacity=4))
    yield (
        f"Arrays of {ARRAY_BYTES / 1e6:g} MB between two workers on one machine: "
        f"{meter.total / 1e6 / pair.seconds:,.0f} MB/s. The reader maps them, and copies nothing."
    )
    steps = Trial(chain(pt.remote(actors.Clock(1)), pt.remote(Meter())), until=ROUND_TRIPS)
    yield (
        f"A step of model time with two workers takes {steps.seconds / ROUND_TRIPS * 1e3:.1f} ms "
        f"and {steps.statuses / ROUND_TRIPS:.1f} statuses. The driver spends "
        f"{steps.processor / steps.statuses * 1e3:.2f} ms of processor time on each status, with "
        "the orders that follow from it."
    )
    yield (
        f"Start-up: {ray_start_up():.1f} s for Ray, once in a program. Then each run waits "
        f"{trips.start_up:.1f} s for one worker, and {pair.start_up:.1f} s for two."
    )
