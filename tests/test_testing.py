"""Each check finds the fault that it is for, and passes what is right."""

import asyncio
from dataclasses import dataclass

import numpy as np
import pytest

import ptasync as pt
from ptasync import actors, testing


def through(make, director=pt.SDF):
    def build():
        model = pt.Composite("m", director())
        model.chain(actors.Ramp(), make(), actors.Recorder())
        return model

    return build


class Passes(pt.Actor):
    input = pt.Input()
    output = pt.Output()


class KnowsItsLoop(Passes):
    def fire(self):
        try:
            self.output.set(bool(asyncio.get_running_loop()))
        except RuntimeError:
            self.output.set(False)


class KnowsOfFusion(Passes):
    def fire(self):
        self.output.set(self.lowlevel.task.fused)


class KnowsOfPauses(Passes):
    def fire(self):
        self.output.set(self.lowlevel.task.engine.rest.held)


class HidesItsState(Passes):
    def initialize(self):
        self._total = 0

    def fire(self):
        self.output.set(self._total)

    def postfire(self):
        self._total += 1


class CountsInFire(Passes):
    count: int = 0

    def fire(self):
        self.count += 1
        self.output.set(self.count)


@pytest.mark.parametrize(
    ("actor", "check", "message"),
    [
        (KnowsItsLoop, testing.check_backends, r"on trio: its event 0 is \(0.0, 0, False\)"),
        (KnowsOfFusion, testing.check_fusion, "when fused"),
        (CountsInFire, testing.check_refiring, r"when fire\(\) is repeated"),
        (KnowsOfPauses, testing.check_stepping, "when stepped on asyncio"),
        (HidesItsState, testing.check_resuming, "when resumed after every step: its event 1 "),
    ],
)
def test_a_check_finds_its_fault(actor, check, message):
    for each in (check, testing.check):
        with pytest.raises(AssertionError, match=f"'recorder' differs {message}"):
            each(through(actor), iterations=8)


def test_a_model_that_cannot_be_saved_has_to_say_so():
    @pt.process
    async def relay(input: pt.Input, output: pt.Output):
        async for token in input:
            await output.send(token)

    with pytest.raises(pt.ModelError, match="cannot be resumed"):
        testing.check(through(relay, pt.PN), iterations=4)
    testing.check(through(relay, pt.PN), iterations=4, resumable=False)


def test_arrays_and_nans_are_compared_by_value():
    testing.check(through(lambda: actors.Map(lambda n: np.array([n, np.nan]))), iterations=3)


def test_a_model_may_stop_itself():
    def build():
        model = through(actors.Accumulator)()
        model.chain(model["accumulator"], actors.Stop(lambda total: total > 9))
        return model

    testing.check(build)


def test_a_run_that_ends_otherwise_is_a_difference():
    limits = iter([3, 4])

    def build():
        model = pt.Composite("m", pt.DE(until=next(limits)))
        model.chain(actors.Clock(10), actors.Recorder())
        return model

    with pytest.raises(AssertionError, match=r"end differs on trio: \('limit', 4.0\)"):
        testing.check_backends(build)


def test_a_check_never_passes_for_want_of_tokens():
    with pytest.raises(pt.ModelError, match="nothing to compare"):
        testing.check(through(lambda: actors.Filter(lambda _: False), pt.PN), iterations=3)
    with pytest.raises(pt.ModelError, match="a function that builds the model"):
        testing.check(through(actors.Accumulator)())


@dataclass
class Record:
    content: object


class Bare:
    def __init__(self, content):
        self.content = content


def check_tokens(plain, on_trio):
    tokens = iter([plain, on_trio])
    testing.check_backends(through(lambda: actors.Map(lambda _: next(tokens))), iterations=1)


@pytest.mark.parametrize("kind", [Record, Bare, ValueError])
def test_objects_are_compared_by_what_they_hold(kind):
    check_tokens(kind(np.array([1, np.nan])), kind(np.array([1, np.nan])))
    with pytest.raises(AssertionError, match="differs on trio"):
        check_tokens(kind(np.array([1, 2])), kind(np.array([1, 3])))


@pytest.mark.parametrize("pair", [(np.ones(2), 1), (np.ones(0), 5), ([1], (1,)), (1, True)])
def test_tokens_of_another_type_differ(pair):
    with pytest.raises(AssertionError, match="differs on trio"):
        check_tokens(*pair)


@pytest.mark.parametrize("source", [actors.Ramp, pt.io.Inlet])
def test_a_model_that_never_ends_fails(source):
    def build():
        model = pt.Composite("m", pt.PN())
        model.chain(source(), actors.Recorder(limit=1))
        return model

    with pytest.raises(AssertionError, match=r"has not ended after 0\.1 s"):
        testing.check(build, timeout=0.1)


@pytest.mark.parametrize("option", ["backend", "checkpoint", "fuse", "paused", "untill"])
def test_an_option_that_would_spoil_a_check_is_refused(option):
    with pytest.raises(pt.ModelError, match=f"leave out {option}"):
        testing.check(through(actors.Accumulator), iterations=3, **{option: True})


async def test_a_check_says_that_it_needs_a_plain_function():
    with pytest.raises(pt.ModelError, match="from a plain function"):
        testing.check(through(actors.Accumulator), iterations=3)


def test_a_replay_is_checked_with_its_own_seed(tmp_path):
    build, path = through(actors.Accumulator), tmp_path / "run.rec"
    pt.run(build(), iterations=3, record_inputs=path)
    testing.check(build, replay=path, resumable=False)
    with pytest.raises(pt.ModelError, match="resumable=False"):
        testing.check(build, replay=path)


def test_a_failure_says_which_way_of_running_caused_it():
    class NeedsAsyncio(Passes):
        def fire(self):
            self.output.set(bool(asyncio.get_running_loop()))

    with pytest.raises(pt.ActorError, match="That happens on trio"):
        testing.check(through(NeedsAsyncio), iterations=3)
