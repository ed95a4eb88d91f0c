import asyncio
import dataclasses
import pickle
import sys
import time

import anyio
import pytest

import ptasync as pt
from ptasync import actors
from tests.kernel.models import line


class Idle(pt.Actor):
    output = pt.Output()
    log: list = dataclasses.field(metadata={"shared": True})

    async def run(self):
        try:
            self.log.append("run")
            await anyio.sleep_forever()
        finally:
            self.log.append("finally")

    async def wrapup(self):
        await anyio.sleep(0)
        self.log.append("wrapup")


class Fails(pt.Actor):
    input = pt.Input()
    output = pt.Output()
    where: str

    def _reach(self, hook):
        if hook == self.where:
            raise ValueError(hook)

    def initialize(self):
        self._reach("initialize")

    def fire(self):
        self._reach("fire")
        self.output.set(self.input.value)

    def postfire(self):
        self._reach("postfire")

    def wrapup(self):
        self._reach("wrapup")


async def until(condition):
    with anyio.fail_after(30):
        while not condition():
            await anyio.sleep(0)


def blamed(caught):
    return sorted(error.actor for error in caught.value.exceptions)


def test_reasons(backend):
    assert pt.run(pt.Composite("empty", pt.PN()), backend=backend).reason == "finished"
    model, sink = line(actors.Ramp())
    assert pt.run(model, iterations=3, backend=backend).reason == "limit"
    assert sink.values == [0, 1, 2]


@pytest.mark.parametrize("hook", ["initialize", "fire", "postfire", "wrapup"])
def test_one_failure_arrives_bare(backend, hook):
    with pytest.raises(pt.ActorError, match=f"'fails' failed at time 0.0: ValueError: {hook}") as e:
        pt.run(line(actors.Ramp(limit=2), Fails(hook))[0], backend=backend)
    assert isinstance(e.value.__cause__, ValueError)
    assert pickle.loads(pickle.dumps(e.value)).actor == "fails"


@pytest.mark.parametrize("inline", [False, True])
def test_failures_in_one_instant_are_all_reported(backend, inline):
    @pt.process(inline=inline)
    async def breaks(input: pt.Input[int]):
        raise ValueError(await input.receive())

    model, _ = line(actors.Ramp(), Fails("fire"))
    for _ in range(2):
        model.chain(model["ramp"], model.add(breaks()))
    with pytest.raises(ExceptionGroup) as caught:
        pt.run(model, backend=backend)
    assert blamed(caught) == ["breaks", "breaks_2", "fails"]


@pytest.mark.parametrize("inline", [False, True])
def test_failures_in_clean_up_join_the_first(backend, inline):
    @pt.process(inline=inline)
    async def untidy(input: pt.Input[int], output: pt.Output[int]):
        try:
            await input.receive()
        finally:
            raise OSError("finally")

    model, _ = line(actors.Ramp(), Fails("fire"), untidy(), Fails("wrapup"))
    with pytest.raises(ExceptionGroup) as caught:
        pt.run(model, backend=backend)
    assert blamed(caught) == ["fails", "fails_2", "untidy"]


def test_an_exit_in_one_wrapup_leaves_the_others_their_turn(backend):
    class Exits(pt.Actor):
        input = pt.Input()

        def initialize(self):
            raise pt.EndOfStream

        def wrapup(self):
            sys.exit(3)

    log, model = [], pt.Composite("m", pt.PN())
    model.chain(model.add(Idle(log)), model.add(Exits()))
    with pytest.raises(SystemExit, match="3"):
        pt.run(model, backend=backend)
    assert log[-1] == "wrapup"


async def test_run_works_inside_a_running_loop(backend):
    model, sink = line(actors.Iterate([1, 2]))
    assert pt.run(model, backend=backend).reason == "finished"
    assert sink.values == [1, 2]


async def test_two_models_in_one_loop_share_nothing():
    (a, first), (b, second) = line(actors.Ramp()), line(actors.Ramp(limit=500))
    async with pt.start(a, paused=True) as held, pt.start(b) as free:
        assert (await free.wait()).reason == "finished"
        assert (first.values, second.values, held.done) == ([], list(range(500)), False)
        with pytest.raises(pt.ModelError, match="already running"):
            pt.check(a)
        with pytest.raises(pt.ModelError, match="is running"):
            a.add(actors.Ramp())


@pt.process
async def count(output: pt.Output[int]):
    for number in range(10**9):
        await output.send(number)


@pytest.mark.parametrize("source", [actors.Ramp, count])
async def test_pause_step_resume_stop(source):
    model, sink = line(source(), actors.Scale(1))
    async with pt.start(model, paused=True) as run:
        for step in range(1, 6):
            await run.step()
            assert run.snapshot().tasks[source.__name__.lower()].firings == step
        run.resume()
        await until(lambda: len(sink.values) > 100)
        await run.pause()
        before = run.snapshot()
        for _ in range(20):
            await anyio.sleep(0)
        assert run.paused
        assert run.snapshot() == before
        run.stop()
        assert (await run.wait()).reason == "stopped"
        assert (run.done, run.paused) == (True, False)
        await run.step()
    assert sink.values == list(range(len(sink.values)))


async def test_a_step_waits_for_a_slow_actor():
    model, sink = line(actors.Ramp(), actors.Map(lambda x: time.sleep(0.3)))
    async with pt.start(model, paused=True) as run:
        await run.step()
        assert len(sink.values) == 1


async def test_a_snapshot_tells_who_waits_on_what():
    log = []
    async with pt.start(line(Idle(log))[0]) as run:
        await until(lambda: log)
        shot = run.snapshot()
    assert shot.tasks["idle"].state == "external"
    assert shot.tasks["recorder"].state == "reading"
    assert shot.tasks["recorder"].waiting_on == ("idle.output -> recorder.input",)
    assert pickle.loads(pickle.dumps(shot)) == shot
    with pytest.raises(TypeError):
        shot.tasks["idle"] = None


async def test_leaving_at_once_frees_the_model():
    model, sink = line(actors.Iterate([1]))
    async with pt.start(model) as run:
        pass
    assert (await run.wait()).reason == "stopped"
    async with pt.start(model) as run:
        await run.wait()
    assert sink.values == [1]


async def test_a_cancelled_block_cleans_up():
    log = []
    with anyio.CancelScope() as scope:
        async with pt.start(line(Idle(log))[0]) as run:
            await until(lambda: log)
            scope.cancel()
            await run.wait()
    assert scope.cancelled_caught
    assert log == ["run", "finally", "wrapup"]


def test_a_cancelled_asyncio_task_cleans_up():
    log = []

    async def host():
        async with pt.start(line(Idle(log))[0]) as run:
            await run.wait()

    async def main():
        task = asyncio.create_task(host())
        await until(lambda: log)
        task.cancel()
        await asyncio.wait([task])
        return task.cancelled()

    assert asyncio.run(main())
    assert log == ["run", "finally", "wrapup"]


async def test_a_cancellation_does_not_hide_a_failure():
    with pytest.raises(pt.ActorError), anyio.CancelScope() as scope:
        async with pt.start(line(actors.Ramp(), Fails("fire"))[0]) as run:
            await until(lambda: run.done)
            scope.cancel()
            await anyio.sleep_forever()


async def test_an_error_in_the_block_arrives_bare_after_clean_up():
    log = []
    with pytest.raises(KeyError):
        async with pt.start(line(Idle(log))[0]):
            await until(lambda: log)
            raise KeyError
    assert log == ["run", "finally", "wrapup"]


async def test_errors_of_the_block_and_the_model_are_both_reported():
    with pytest.RaisesGroup(KeyError, pt.ActorError):
        async with pt.start(line(actors.Ramp(), Fails("fire"))[0]) as run:
            await until(lambda: run.done)
            raise KeyError


async def test_a_failure_is_raised_once():
    async with pt.start(line(actors.Ramp(), Fails("fire"))[0]) as run:
        with pytest.raises(pt.ActorError):
            await run.wait()
    assert run.snapshot().tasks["fails"].state == "failed"
