"""Watching a run from outside its model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from ptasync.kernel.composite import Composite
from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import CompositeOutput, Engine, Task, Timeline
from ptasync.runtime.snapshot import ChannelSnapshot, of_channel

if TYPE_CHECKING:
    from ptasync.runtime.runner import Runner


class Listener:
    """Override the events that you want. The others cost nothing.

    They are called inside the run, so they must not block. An exception ends the run.
    """

    ports: Collection[str] | None = None
    """The full names of the outputs that `on_token` hears. None is every actor's outputs."""

    def on_token(self, port: str, time: float, microstep: int, value: Any) -> None:
        """An output has produced a token."""

    def on_growth(self, channel: ChannelSnapshot) -> None:
        """A channel has been given more room."""

    def on_task_end(self, name: str, state: str) -> None:
        """A task has become `done` or `failed`."""

    def on_change(self, revision: int) -> None:
        """The model's structure has changed. `revision` is the run's count of such changes."""


class RunListener(Listener):
    """One of ptasync's own, which needs more of a run than its events."""

    def join(self, runner: Runner) -> None:
        raise NotImplementedError


def attach(listener: Listener, runner: Runner) -> None:
    engine, elaboration = runner.engine, runner.elaboration
    if not isinstance(listener, Listener):
        raise ModelError(
            f"{listener!r} is not a listener. Give an instance of a pt.Listener class."
        )

    def wants(event: str) -> bool:
        if inspect.iscoroutinefunction(getattr(listener, event)):
            raise ModelError(f"{type(listener).__name__}.{event} cannot be async. Use a plain def.")
        return getattr(getattr(listener, event), "__func__", None) is not getattr(Listener, event)

    if isinstance(listener, RunListener):
        listener.join(runner)
    if wants("on_token"):
        engine.probes.change.add(_Taps(listener, elaboration).follow)
    if wants("on_growth"):
        grew = _guarded(engine, listener.on_growth)
        engine.probes.growth.add(lambda channel: grew(of_channel(channel, len(channel.buffer))))
    if wants("on_task_end"):
        ended = _guarded(engine, listener.on_task_end)
        joining = elaboration.joining

        def announce(tasks: list[Task]) -> None:
            for task in tasks:
                if task.outcome is not None and task not in joining:
                    ended(task.name, task.outcome)

        engine.probes.task_end.add(lambda task: announce([task]))
        engine.probes.change.add(lambda tasks: announce([t for t in tasks if not t.firings]))
    if wants("on_change"):
        changed = _guarded(engine, listener.on_change)
        engine.probes.change.add(lambda _: changed(engine.revision))


class _Taps:
    """Keeps a listener's `on_token` on the right ports while the model changes."""

    def __init__(self, listener: Listener, elaboration: Elaboration) -> None:
        self._listener, self._elaboration = listener, elaboration
        self._hear = _guarded(elaboration.engine, listener.on_token)
        self._named: list[Output[Any]] = []
        for name, port in _watched(listener.ports, elaboration):
            self._tap(name, port)

    def _tap(self, name: str, port: Output[Any]) -> None:
        port.probe.add(partial(_token, self._hear, name, port.task.timeline))
        if self._listener.ports is not None:
            self._named.append(port)

    def _untap(self, port: Output[Any]) -> None:
        for tap in [tap for tap in port.probe if self._hear in getattr(tap, "args", ())]:
            port.probe.discard(tap)

    def follow(self, tasks: list[Task]) -> None:
        names = self._listener.ports
        if names is None:
            for port in (port for task in tasks for port in task.outputs):
                self._untap(port)
                self._tap(port.full_name, port)
            return
        while self._named:
            self._untap(self._named.pop())
        for wanted in dict.fromkeys([names] if isinstance(names, str) else names):
            with suppress(ModelError):  # it has gone, and is heard again if it comes back
                for name, port in _watched([wanted], self._elaboration):
                    self._tap(name, port)


def _token(on_token: Callable[..., None], name: str, timeline: Timeline, value: Any) -> None:
    on_token(name, timeline.seconds, max(timeline.microstep, 0), value)


def _guarded(engine: Engine, event: Callable[..., None]) -> Callable[..., None]:
    """A listener's failure is its own, not that of the actor that it was hearing."""
    failed = False

    def call(*args: object) -> None:
        nonlocal failed
        if not failed:
            try:
                event(*args)
            except Exception as error:
                failed = True
                engine.fail(error)

    return call


def _watched(
    wanted: Collection[str] | None, elaboration: Elaboration
) -> Iterator[tuple[str, Output[Any]]]:
    if wanted is None:
        outputs = [port for task in elaboration.tasks for port in task.outputs]
        # A state machine at the top writes its outputs itself.
        outputs += (port for port in elaboration.levels[0].outputs if port.task is not None)
        yield from ((port.full_name, port) for port in outputs)
        return
    names = [wanted] if isinstance(wanted, str) else wanted
    for name in dict.fromkeys(names):
        found = elaboration.levels[0].composite[name]
        if not isinstance(found, Output):
            owner: Any = found.owner if isinstance(found, Input) else found
            ports = owner.lowlevel.ports.values()
            others = (port.full_name for port in ports if isinstance(port, Output))
            choices = ", ".join(others) or "the output that feeds it"
            raise ModelError(f"{name!r} is not an output port. Listen to: {choices}.")
        if not len(found):
            raise ModelError(
                f"nothing is connected to the multiport {name!r}, so it sends nothing."
            )
        for lane in found:
            yield lane.full_name, writer_of(lane)


def writer_of(port: Output[Any]) -> Output[Any]:
    """The port that really writes, where `port` belongs to a composite that is never fired."""
    named, seen = port, set()
    current: Any = port
    while current.task is None and current not in seen:
        seen.add(current)
        owner = current.owner
        place = owner if isinstance(current, CompositeOutput) else owner.lowlevel.parent
        if not isinstance(place, Composite) or current not in place.lowlevel.connections:
            break
        current = place.lowlevel.connections[current][0].source
    if current.task is None or not isinstance(current, Output):
        raise ModelError(f"no actor writes to {named.full_name}, so there is nothing to hear.")
    return current
