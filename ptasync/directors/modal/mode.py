"""A state's refinement during a run, with a time of its own."""

from __future__ import annotations

from typing import Any

from ptasync.directors.modal.logic import ModalOutput
from ptasync.directors.stepping import stepper_for
from ptasync.kernel.channel import Channel
from ptasync.kernel.errors import Abort
from ptasync.kernel.port import Input
from ptasync.kernel.task import Task
from ptasync.kernel.time import Tag, Timeline


class Mode:
    """Its local time passes only while it is active, so its timers freeze when it is left."""

    def __init__(self, task: Task, catches: bool) -> None:
        level = task.level
        self.task = task
        self.timeline = task.timeline = Timeline(level.engine.resolution)
        self.stepper = stepper_for(task)
        self.failures: list[BaseException] = []
        self.fresh = False  # not fired since it was last reset
        self._outer = level.timeline
        self._catches = catches
        self._lag = 0
        self._opened: Tag | None = None
        ports: dict[str, Any] = level.composite._ports
        self._inputs: list[tuple[Input[Any], Channel]] = [
            (ports[channel.source.name], channel) for channel in task.channels_in()
        ]
        self.outputs: list[tuple[Channel, ModalOutput]] = [
            (channel, ports[channel.target.name]) for channel in task.channels_out()
        ]

    async def reset(self, ticks: int) -> None:
        """Back to the initial state, at local time `ticks`."""
        task, timeline = self.task, self.timeline
        if task.fiber is not None:
            await task.fiber.close()
        timeline.restart(ticks)
        timeline.polled, timeline.floor = self._outer.polled, self._outer.floor
        self.failures.clear()
        self._opened = None
        await task.initialize()
        self.stepper.start()
        if task.actor is not None and not task.is_process and not self._inputs:
            task.always = task.always or not task.requests
        self.fresh = True

    def enter(self) -> None:
        """Let local time run again from where it stands."""
        self._lag = self._outer.ticks - self.timeline.ticks
        self.timeline.microstep = self._outer.microstep
        self.task.catch = self._catch if self._catches else None

    def leave(self) -> None:
        self.timeline.follow(self._outer, self._lag)

    def disturb(self) -> None:
        """An action may have changed the refinement's state, so what it planned is void."""
        if self.task.inner is not None and self.task.outcome is None:
            self.task.inner.reenter()

    def _catch(self, error: BaseException) -> bool:
        if self.timeline.trial or not isinstance(error, Exception):
            return False
        self.failures.append(error)
        return True

    def deadline(self) -> Tag | None:
        tag = self.timeline.earliest()
        return None if tag is None else (tag[0] + self._lag, tag[1])

    async def fire(self, lazy: bool) -> bool:
        """Fire the refinement on the machine's inputs. False if it had no reason to fire."""
        task, timeline = self.task, self.timeline
        timeline.follow(self._outer, self._lag)
        if not timeline.trial and self._opened != (timeline.ticks, timeline.microstep):
            self._opened = timeline.ticks, timeline.microstep
            timeline.take_due()
        known, fed = True, False
        for outer, channel in self._inputs:
            port = channel.target
            port.known, port.present = outer.known, outer.present
            port._value, port._batch = outer._value, outer._batch
            known = known and (port.known or not port.feedthrough)
            fed = fed or port.present
        for output in task.outputs:
            output._tokens.clear()
            output._cleared = False
        idle = task.outcome is not None or (lazy and known and not (fed or task.due or task.always))
        fired = not idle and (known or not task.strict)
        if fired:
            await self._call(self.stepper.fire)
        if known or task.outcome is not None:
            for output in task.outputs:
                output._cleared = True
        return fired

    async def postfire(self) -> None:
        task = self.task
        self.fresh, self._opened = False, None
        task.firings += 1
        for _, channel in self._inputs:
            channel.sent += channel.target.present
        for channel, _ in self.outputs:
            channel.sent += len(channel.source._tokens)
        for output in task.outputs:
            for tap in output._taps:
                for token in output._tokens:
                    tap(token)
        if task.outcome is None and not self.failures:
            await self._call(self.stepper.postfire)
        task.due = False
        for _, channel in self._inputs:
            channel.target.present = False

    async def _call(self, step: Any) -> None:
        try:
            await self.task.call(step)
        except Abort:
            if not self.failures:
                raise
        if self.failures:
            self.task.finish("failed")
            for output in self.task.outputs:
                output._tokens.clear()
