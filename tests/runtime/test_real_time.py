"""Pacing. Trio's clock that jumps when all tasks wait makes the times exact, whatever the load."""

import time

import anyio
import pytest
import trio
import trio.testing

import ptasync as pt
from ptasync import actors


def on_a_virtual_clock(main):
    return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


class Stopwatch(pt.Actor):
    input = pt.Input()
    stall_at: float | None = None
    seen: list = ()

    def initialize(self):
        self.seen = []

    async def postfire(self):
        if self.input.present:
            self.seen.append((pt.now(), anyio.current_time()))
            if pt.now() == self.stall_at:
                await anyio.sleep(0.5)


async def tick(output: pt.Output):
    while True:
        await output.send(pt.now())
        await pt.sleep(0.01)


TICKERS = {
    "DE": lambda: (pt.DE(), actors.Clock(0.01)),
    "CT": lambda: (pt.CT(), actors.Clock(0.01)),
    "SR": lambda: (pt.SR(0.01), actors.Ramp()),
    "SDF": lambda: (pt.SDF(0.01), actors.Ramp()),
    "PN": lambda: (pt.PN(), actors.Clock(0.01)),
    "PN, inline": lambda: (pt.PN(), pt.process(inline=True)(tick)()),
    "PN, process": lambda: (pt.PN(), pt.process(tick)()),
    "DE, process": lambda: (pt.DE(), pt.process(tick)()),
    "CT, process": lambda: (pt.CT(), pt.process(tick)()),
}


def ticking(kind, **options):
    director, source = TICKERS[kind]()
    model = pt.Composite("m", director=director)
    model.chain(model.add(source), watch := model.add(Stopwatch(**options)))
    return model, watch


@pytest.mark.parametrize("speed", [True, 4])
@pytest.mark.parametrize("kind", TICKERS)
def test_no_drift_and_no_burst_after_a_pause_or_a_change_of_the_date(kind, speed, monkeypatch):
    model, watch = ticking(kind)

    async def main():
        async with pt.start(model, until=0.5, realtime=speed) as run:
            await anyio.sleep(0.105 / speed)
            monkeypatch.setattr(time, "time", lambda: 0.0)
            await run.pause()
            await anyio.sleep(2)
            run.resume()
            return await run.wait()

    assert on_a_virtual_clock(main).reason == "limit"
    assert [now for now, _ in watch.seen] == [k / 100 for k in range(51)]
    expected = [k / 100 / speed + 2 * (k > 10) for k in range(51)]
    assert [clock for _, clock in watch.seen] == pytest.approx(expected)


@pytest.mark.parametrize("kind", TICKERS)
def test_the_real_clock_is_never_outrun(kind, backend):
    model, watch = ticking(kind)
    began = time.monotonic()
    pt.run(model, until=0.105, realtime=5, backend=backend)
    assert time.monotonic() - began >= 0.021
    assert [now for now, _ in watch.seen] == [k / 100 for k in range(11)]


@pytest.mark.parametrize("kind", ["DE", "SDF", "PN"])
@pytest.mark.parametrize(("overrun", "ends"), [("catch_up", 1.0), ("slip", 1.49)])
def test_a_late_model_catches_up_or_slips(kind, overrun, ends):
    model, watch = ticking(kind, stall_at=0.1)

    async def main():
        async with pt.start(model, until=1, realtime=True, overrun=overrun) as run:
            await anyio.sleep(0.4)
            assert run.snapshot().lag == pytest.approx(0.3)
            await anyio.sleep(0.505)
            assert run.snapshot().lag == 0
            return await run.wait()

    assert on_a_virtual_clock(main).snapshot.worst_lag == pytest.approx(0.49)
    assert len(watch.seen) == 101
    assert watch.seen[-1] == pytest.approx((1.0, ends))


@pytest.mark.parametrize("kind", ["DE", "PN"])
def test_a_late_model_may_raise(kind):
    async def main(max_lag):
        model, _ = ticking(kind, stall_at=0.1)
        async with pt.start(model, until=1, realtime=True, overrun="raise", max_lag=max_lag) as run:
            return await run.wait()

    with pytest.raises(pt.OverrunError, match=r"time 0\.11 is 0\.490 s late"):
        on_a_virtual_clock(lambda: main(0.1))
    assert on_a_virtual_clock(lambda: main(0.5)).reason == "limit"


async def test_a_step_does_not_wait_for_the_clock():
    model = pt.Composite("m", director=pt.DE())
    model.chain(model.add(actors.Clock(1000)), sink := model.add(actors.Recorder()))
    async with pt.start(model, realtime=True, paused=True) as run:
        for _ in range(3):
            await run.step()
        assert sink.times == [0, 1000, 2000]


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"realtime": 0}, "speed above zero"),
        ({"realtime": "yes"}, "speed above zero"),
        ({"realtime": float("nan")}, "speed above zero"),
        ({"realtime": True, "overrun": "skip"}, "'catch_up', 'slip' or 'raise'"),
        ({"overrun": "slip"}, "Add realtime=True"),
        ({"realtime": True, "max_lag": -1}, "max_lag"),
    ],
)
def test_bad_options_are_refused(options, says):
    with pytest.raises(pt.ModelError, match=says):
        pt.run(ticking("DE")[0], until=0, **options)
