"""One task under SDF: whether it can fire, and the tokens that a firing takes and gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from ptasync.directors import saving
from ptasync.directors.sdf.schedule import Phase, reads_late
from ptasync.directors.stepping import ProcessStepper, Stepper
from ptasync.kernel.errors import SET_IN_POSTFIRE
from ptasync.kernel.port import Output
from ptasync.lowlevel import Channel, Saved, Task

if TYPE_CHECKING:
    from ptasync.directors.sdf.scheduler import SDFScheduler

_SAVED = ("ahead", "emitted", "halfway")


def put(channel: Channel, token: Any) -> None:
    """Queue a token. What to do about a full channel is up to its scheduler."""
    if channel.abandoned:
        return
    if len(channel.buffer) >= channel.capacity:
        cast("SDFScheduler", channel.source.task.level.scheduler).make_room(channel)
    channel.put(token)


def take(channel: Channel, most: int) -> list[Any]:
    buffer = channel.buffer
    return [buffer.popleft() for _ in range(min(most, len(buffer)))]


def is_short(channel: Channel) -> bool:
    return len(channel.buffer) < channel.target.rate


class Node:
    """`early` channels are read before `fire`, and `late` ones only before `postfire`."""

    __slots__ = (
        "ahead",
        "checked",
        "early",
        "emitted",
        "fire",
        "halfway",
        "late",
        "links",
        "on_begin",
        "onward",
        "postfire",
        "stepper",
        "streaming",
        "task",
    )

    def __init__(self, task: Task, checked: bool) -> None:
        self.task = task
        self.checked = checked  # a step that lacks tokens or room is left out
        self.on_begin: Callable[[Task], None] | None = None  # only if it is not `checked`
        self.stepper = ProcessStepper(task) if task.is_process else Stepper(task)
        runner = self.stepper if task.is_process else task
        self.fire, self.postfire = runner.fire, runner.postfire
        self.find_channels()
        # Whether it takes a stream's last tokens however few, and outlives one of its inputs.
        self.streaming = task.is_process or (task.inner is not None and task.inner.streaming)
        self.halfway = False  # fired, and not yet postfired
        self.emitted = 0  # by that firing
        self.ahead = False  # it has had events since the last tick

    def find_channels(self) -> None:
        task = self.task
        self.early = [c for c in task.channels_in() if not reads_late(c.target)]
        self.late = [c for c in task.channels_in() if reads_late(c.target)]
        self.links = task.channels_out()
        self.onward = [c for c in self.links if c.target.task is not task]

    @property
    def busy(self) -> bool:
        """Whether it has something to do even without tokens."""
        inner = self.task.inner
        return self.stepper.busy or (inner is not None and inner.eager)

    def full_outputs(self) -> list[Channel]:
        """The channels that lack room for a firing. One whose reader needs more never does."""
        return [
            c
            for c in self.onward
            if len(c.buffer) + c.source.rate > c.capacity and not (c.abandoned or is_short(c))
        ]

    def short_inputs(self) -> list[Channel]:
        """The channels that lack tokens for its next step."""
        if self.halfway:
            return [c for c in self.late if is_short(c)]
        if self.busy:
            return []
        if self.task.is_process:
            return [] if any(map(self._wanted, self.early)) else self._awaited()
        if self.streaming and any(c.buffer for c in self.early):
            return [c for c in self.early if is_short(c) and not c.ended]
        return [c for c in self.early if is_short(c)]

    def _wanted(self, channel: Channel) -> bool:
        return bool(channel.buffer) and self.stepper.queued(channel.target) < channel.target.rate

    def _awaited(self) -> list[Channel]:
        fiber = self.task.fiber
        ports = () if fiber is None else {inbox.target for inbox in fiber.blocked_on()}
        return [c for c in self.early if c.target in ports]

    def can_move(self) -> bool:
        """Whether another iteration would get it any further, with no time passing."""
        task = self.task
        if (
            task.outcome is not None
            or self.short_inputs()
            or (not self.halfway and self.full_outputs())
        ):
            return False
        if self.busy or self.halfway:
            return True
        if task.is_process:
            return any(map(self._wanted, self.early))
        return bool(self.early or self.late) or not task.requests

    def begin(self, phase: Phase) -> bool:
        """Latch the tokens for a step of the schedule. False if the step must be left out."""
        task = self.task
        if task.outcome is not None:
            return False
        if not self.checked:
            if self.on_begin is not None:
                self.on_begin(task)
            if not task.is_process:
                return self._begin_unchecked(phase)
        if phase == "postfire":
            return self.halfway and (_latch(self.late) or task.due)
        if self.halfway:
            if not task.due:
                return False
            self.clear()
        for channel in self.onward:
            if len(channel.buffer) + channel.source.rate > channel.capacity:
                if not (task.due or self.ahead) and self.full_outputs():
                    return False
                break
        fed = self._take_some() if self.streaming else _latch(self.early)
        return fed or task.due or self.busy

    def _begin_unchecked(self, phase: Phase) -> bool:
        if phase == "postfire" and not self.halfway:
            return False
        for channel in self.late if phase == "postfire" else self.early:
            port = channel.target
            if port.rate == 1 and channel.buffer:
                port.token, port.present, port.batch = channel.buffer.popleft(), True, None
            else:  # a composite gathers for itself
                absent = self.task.inner is None and is_short(channel)
                port.show([] if absent else take(channel, port.rate))
        return True

    def _take_some(self) -> bool:
        if not self.task.is_process and any(is_short(c) and not c.ended for c in self.early):
            return False
        for channel in self.early:
            port = channel.target
            port.show(take(channel, port.rate - self.stepper.queued(port)))
        if not self.early:
            return not self.task.is_process
        return any(channel.target.present for channel in self.early)

    def emit(self) -> None:
        """Put the tokens of a firing in their channels."""
        task, self.emitted = self.task, 0
        for port in task.outputs:
            tokens = port.tokens
            if port.continuous and self.early and not any(p.present for p in task.inputs):
                tokens.clear()  # a solver's step: only the firings of the schedule take samples
            if len(tokens) > port.rate and self.checked:
                self.overproduced(port)
            for token in tokens:
                self.emitted += 1
                for channel in port.channels:
                    # Below the high-water mark there is room, and no new mark to record.
                    if len(channel.buffer) < channel.high_water and not (
                        channel.copies or channel.abandoned
                    ):
                        channel.buffer.append(token)
                        channel.sent += 1
                    else:
                        put(channel, token)

    def overproduced(self, port: Output[Any]) -> None:
        raise ValueError(
            f"{port.full_name} produced {len(port.tokens)} tokens in one firing, but its rate "
            f"is {port.rate}. Declare the rate, or use DDF or PN."
        )

    def complete(self) -> None:
        """Close a firing that has been postfired."""
        task, unread = self.task, -self.emitted
        self.halfway = task.due = False
        for output in task.outputs:
            unread += len(output.tokens)
            output.tokens.clear()
        for port in task.inputs:
            port.present = False
        if unread:
            raise RuntimeError(SET_IN_POSTFIRE)

    def save(self) -> Saved:
        firing = saving.save_firing(self.task) if self.halfway else {}
        return saving.pick(self, _SAVED) | self.stepper.save() | {"firing": firing}

    def load(self, saved: Saved) -> None:
        saving.put(self, _SAVED, saved)
        self.stepper.load(saved)
        saving.load_firing(self.task, saved["firing"])

    def clear(self) -> None:
        """Forget the firing."""
        self.halfway = False
        for output in self.task.outputs:
            output.tokens.clear()
        for port in self.task.inputs:
            port.present = False


def _latch(channels: list[Channel]) -> bool:
    """Show each port its rate of tokens, if all of them have that many."""
    for channel in channels:
        if len(channel.buffer) < channel.target.rate:
            return False
    for channel in channels:
        port = channel.target
        if port.rate == 1:
            port.token, port.present, port.batch = channel.buffer.popleft(), True, None
        else:
            port.show(take(channel, port.rate))
    return True
