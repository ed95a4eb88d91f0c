import itertools

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from ptasync.kernel.outside import Log
from ptasync.runtime.run import runner_of
from tests.runtime.test_real_time import on_a_virtual_clock, tick

DIRECTORS = {"PN": pt.PN, "SDF": pt.SDF, "SR": pt.SR, "DE": pt.DE, "CT": pt.CT}
KINDS = [*DIRECTORS, "Modal"]
NESTINGS = [
    *((kind,) for kind in DIRECTORS),
    *itertools.product(DIRECTORS, KINDS),
    ("DE", "Modal", "CT"),
    ("PN", "DE", "PN"),
    ("CT", "SR", "DE"),
]
nestings = pytest.mark.parametrize("kinds", NESTINGS, ids="/".join)


def wrapped(source, kinds):
    """The source under these directors, outermost first. Each level has a `start` to differ by."""
    for depth, kind in enumerate(reversed(kinds)):
        if kind == "Modal":
            level = pt.Modal(f"level{depth}")
            level.add_output("output")
            level.state("only", source)
        else:
            level = pt.Composite(f"level{depth}", director=DIRECTORS[kind](start=0))
            level.connect(level.add(source).output, level.add_output("output"))
        source = level
    return source


def around(source, kinds, sink=None, director=None):
    model = pt.Composite("m", director=director or DIRECTORS[kinds[0]]())
    sink = sink or actors.Recorder()
    model.chain(model.add(wrapped(source, kinds[1:])), model.add(sink))
    return model, sink


@nestings
def test_events_are_stamped_on_arrival_and_delivered_at_once(kinds):
    model, sink = around(inlet := pt.io.Inlet(), kinds)

    async def main():
        async with pt.start(model, realtime=True, until=10) as run:
            for n, gap in enumerate([0.25, 1.5, 0.125]):
                await anyio.sleep(gap)
                await inlet.send(n)
                await anyio.sleep(0.0625)
                assert sink.values == list(range(n + 1))
            return await run.wait(), anyio.current_time()

    result, clock = on_a_virtual_clock(main)  # it would hang if the idle model kept running
    assert (result.reason, result.time, clock) == ("limit", 10, pytest.approx(10))
    assert sink.times == pytest.approx([0.25, 1.8125, 2.0])


@nestings
async def test_a_burst_arrives_whole_and_the_model_ends_with_it(kinds):
    model, outlet = around(inlet := pt.io.Inlet(), kinds, pt.io.Outlet())
    with anyio.fail_after(10):
        async with pt.start(model) as run:
            await inlet.send("first")
            assert await outlet.receive() == "first"
            async with inlet:
                for n in range(70):
                    await inlet.send(n)
            assert [n async for n in outlet] == list(range(70))
            assert (await run.wait()).reason == "finished"


@pytest.mark.parametrize("kinds", [("DE",), ("PN",), ("CT", "DE"), ("PN", "SDF"), ("DE", "PN")])
def test_logged_events_give_the_same_run_when_injected(kinds):
    log, traces = [], []

    class Heard(Log):
        def event(self, tag, port, value):
            log.append((tag, value))

    async def main(replaying):
        model, sink = around(inlet := pt.io.Inlet(), kinds)
        async with pt.start(model, realtime=not replaying, until=5) as run:
            outside = runner_of(run).engine.outside
            if replaying:
                outside.follow(((tag, inlet.output, v) for tag, v in log), [inlet.lowlevel.task])
            else:
                outside.log = Heard()
                for n in range(6):
                    await anyio.sleep(0.3 * (n % 2))
                    await inlet.send(n)
            await run.wait()
        traces.append(sink.events)

    on_a_virtual_clock(lambda: main(False))
    on_a_virtual_clock(lambda: main(True))
    assert traces[0] == traces[1]
    assert [value for *_, value in traces[1]] == list(range(6))


@pytest.mark.parametrize("kinds", [("SR",), ("SDF",), ("SR", "DE"), ("SDF", "PN")], ids="/".join)
def test_a_director_with_a_period_takes_one_event_a_tick(kinds):
    model, sink = around(inlet := pt.io.Inlet(), kinds, director=DIRECTORS[kinds[0]](1))

    async def main():
        async with pt.start(model, realtime=True, until=6) as run:
            await anyio.sleep(1.5)
            for n in range(3):
                await inlet.send(n)
            await run.wait()

    on_a_virtual_clock(main)
    assert (sink.times, sink.values) == ([2, 3, 4], [0, 1, 2])


def test_an_event_cuts_a_step_short():
    model = pt.Composite("m", director=pt.CT())
    inlet, sink = pt.io.Inlet(), actors.Recorder()
    parts = inlet, actors.ZeroOrderHold(), actors.Integrator(), sink
    model.chain(*map(model.add, parts))

    async def main():
        async with pt.start(model, realtime=True, until=100) as run:
            await anyio.sleep(0.375)
            await inlet.send(2.0)
            await run.wait()

    on_a_virtual_clock(main)
    assert sink.values[-1] == pytest.approx(2 * (100 - 0.375))


@pytest.mark.parametrize("kind", ["PN", "DE", "CT"])
def test_a_ticker_ticks_beside_a_silent_source(kind, backend):
    async def silence():
        yield await anyio.sleep_forever()

    model, _ = around(actors.Iterate(silence()), [kind])
    model.chain(model.add(pt.process(tick)()), sink := model.add(actors.Recorder()))
    assert pt.run(model, until=0.05, realtime=5, backend=backend).reason == "limit"
    assert sink.times == [0, 0.01, 0.02, 0.03, 0.04, 0.05]


@pytest.mark.parametrize("kind", ["PN", "DE"])
def test_a_ticker_ticks_beside_a_flood(kind, backend):
    @pt.process(outside=True)
    async def flood(output: pt.Output):
        while True:
            await output.send(0)

    @pt.process
    async def slow(input: pt.Input):
        async for _ in input:
            await anyio.lowlevel.checkpoint()

    model, _ = around(flood(), [kind], slow())
    model.chain(model.add(actors.Clock(0.01)), sink := model.add(actors.Recorder()))
    assert pt.run(model, until=0.03, realtime=True, backend=backend).reason == "limit"
    assert sink.times == [0, 0.01, 0.02, 0.03]


@pytest.mark.parametrize("kind", DIRECTORS)
def test_silence_brings_a_model_to_its_until_without_real_time_too(kind, backend):
    result = pt.run(around(pt.io.Inlet(), [kind])[0], until=0.01, backend=backend)
    assert (result.reason, result.time) == ("limit", 0.01)


@pytest.mark.parametrize("kinds", [("PN",), ("DE",), ("DE", "PN"), ("CT", "Modal")], ids="/".join)
def test_a_sleep_after_a_wait_on_the_outside_counts_from_then(kinds):
    @pt.process(outside=True)
    async def late(output: pt.Output):
        await anyio.sleep(2)
        await pt.sleep(1)
        await output.send(pt.now())

    model, sink = around(late(), kinds)

    async def main():
        async with pt.start(model, realtime=True) as run:
            await run.wait()

    on_a_virtual_clock(main)
    assert sink.times == sink.values == [3]


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("inner", [(), ("DE",), ("PN",)])
def test_an_inactive_mode_holds_its_source_back_and_loses_nothing(inner, history):
    machine, inlet = pt.Modal("machine"), pt.io.Inlet(4)
    switch = machine.add_input("switch")
    machine.add_output("output")
    on, off = machine.state("on", wrapped(inlet, inner)), machine.state("off")
    on.to(off, switch)
    off.to(on, switch, history=history)
    model, sink = around(machine, ["DE"])
    model.connect(model.add(actors.Clock(2, offset=1)).output, switch)
    sent = []

    async def main():
        async with pt.start(model, realtime=True, until=4) as run:
            await anyio.sleep(1.5)
            for n in range(200):
                await inlet.send(n)
                sent.append(anyio.current_time())
            await run.wait()

    on_a_virtual_clock(main)
    assert sink.values == list(range(200))
    assert set(sink.times) == {3}
    assert sent.count(1.5) == 64 + 4


@pytest.mark.parametrize("kind", DIRECTORS)
async def test_events_that_come_while_an_action_awaits_are_handled_in_order(kind):
    log, began, release = [], anyio.Event(), anyio.Event()
    machine = pt.Modal("machine")
    port = machine.add_input("input")

    async def handle():
        log.append(("begin", port.value))
        began.set()
        await release.wait()
        log.append(("end", port.value))

    state = machine.state("s")
    state.to(state, lambda: port.present, do=handle)
    model, _ = around(inlet := pt.io.Inlet(), [kind], machine)
    async with pt.start(model, realtime=True) as run:
        async with inlet:
            await inlet.send(0)
            await began.wait()
            for n in (1, 2, 3):
                await inlet.send(n)
            await anyio.wait_all_tasks_blocked()
            assert log == [("begin", 0)]
            release.set()
        await run.wait()
    assert log == [(what, n) for n in range(4) for what in ("begin", "end")]


def test_a_fast_source_waits_for_the_slow_one_that_it_is_paired_with():
    model = pt.Composite("m", director=pt.SDF())
    fast, slow = model.add(pt.io.Inlet(1)), model.add(pt.io.Inlet())
    model.chain(add := model.add(actors.Add()), sink := model.add(actors.Recorder()))
    model.connect(fast.output, add.input)
    model.connect(slow.output, add.input)

    async def main():
        async with pt.start(model):
            with anyio.move_on_after(1):
                for n in range(1000):
                    await fast.send(n)
            assert n < 100
            for _ in range(3):
                await slow.send(10)
            await anyio.sleep(1)

    on_a_virtual_clock(main)
    assert sink.values == [10, 11, 12]


@pytest.mark.parametrize("kind", DIRECTORS)
def test_a_slow_sink_gets_everything_and_holds_the_model_back(kind):
    got = []

    @pt.process(outside=True)
    async def slow(input: pt.Input):
        async for token in input:
            await anyio.sleep(1)
            got.append(token)

    model = pt.Composite("m", director=DIRECTORS[kind]())
    source, sink = model.add(actors.Iterate(range(20))), model.add(slow())
    model.connect(source.output, sink.input, capacity=3)

    async def main():
        async with pt.start(model) as run:
            return await run.wait()

    assert on_a_virtual_clock(main).snapshot.channels[0].high_water <= 3
    assert got == list(range(20))


@pytest.mark.parametrize("kind", ["DE", "SR", "SDF"])
async def test_an_ordinary_source_does_not_keep_a_token_until_its_next(kind):
    seen = anyio.Event()

    async def items():
        yield 1
        await seen.wait()
        yield 2

    @pt.process
    async def note(input: pt.Input):
        async for token in input:
            got.append(token)
            seen.set()

    got = []
    with anyio.fail_after(10):
        async with pt.start(around(actors.Iterate(items()), [kind], note())[0]) as run:
            assert (await run.wait()).reason == "finished"
    assert got == [1, 2]


@pytest.mark.parametrize("kinds", [("PN",), ("DE",), ("SDF", "PN")], ids="/".join)
def test_a_failure_ends_an_idle_model(kinds, backend):
    @pt.process(outside=True)
    async def broken(output: pt.Output):
        await anyio.sleep(0.001)
        raise OSError("gone")

    with pytest.raises(pt.ActorError, match="gone"):
        pt.run(around(broken(), kinds)[0], backend=backend)


def test_an_inline_process_cannot_be_outside():
    with pytest.raises(pt.ModelError, match="marked `outside`"):
        pt.check(around(pt.process(inline=True, outside=True)(tick)(), ["DE"])[0])
