"""The latest tokens of a few channels, heard only for as long as someone keeps asking."""

from __future__ import annotations

from collections import deque
from itertools import islice
from time import perf_counter
from typing import Any, cast

from ptasync.directors.modal.machine import Modal
from ptasync.kernel.port import Output
from ptasync.lowlevel import Channel, Task
from ptasync.observe.texts import number_of, text_of

LAPSE_SECONDS = 5.0
MOST_TOKENS = 256  # kept for one channel
MOST_TAPS = 16
_PLAIN = frozenset({int, float, bool, type(None)})
_TEXTS_A_SECOND = 500


class _Shown:
    """A token as it was when it passed: the token itself may be huge, or changed later."""

    __slots__ = ("number", "text")

    def __init__(self, token: object) -> None:
        self.text, self.number = text_of(token), number_of(token)


class Tap:
    """Numbers a channel's tokens from 1. Gaps are tokens that came too fast to be shown."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self._port: Output[Any] | None = None
        self._timeline = channel.target.task.timeline
        self._modes: list[Task] = []  # they must be active for a token to get here
        self._tokens: deque[tuple[int, int, int, Any]] = deque(maxlen=MOST_TOKENS)
        self._skipped: tuple[int, int, int, Any] | None = None
        self._until = self._next_text = 0.0
        self._seq = 0

    def renew(self, live: bool) -> None:
        self._until = perf_counter() + LAPSE_SECONDS
        if self._port is None and (live or not self._tokens):
            self._show_queued()
            if live:
                self.attach()

    def _show_queued(self) -> None:
        """When these were sent is not known, so they get the present time."""
        channel, timeline = self.channel, self._timeline
        last = channel.sent + len(channel.initial) + len(channel.source.initial)
        queued = list(islice(reversed(channel.buffer), min(MOST_TOKENS, max(last - self._seq, 0))))
        if _is_remote(channel.source.task) and _is_remote(channel.target.task):
            queued = []  # only their number is known here
        for seq, token in enumerate(reversed(queued), last - len(queued) + 1):
            self._tokens.append((seq, timeline.ticks, timeline.microstep, _Shown(token)))
        self._seq = max(self._seq, last)

    def attach(self) -> None:
        """Only actors' outputs are heard, so a composite's input is followed outward."""
        channel, self._modes = self.channel, []
        while (port := channel.source).task is port.task.level.entry:
            if isinstance(port.owner, Modal):
                self._modes.append(channel.target.task)
            outside: Any = port.task.level.composite.lowlevel.ports[port.name]
            if outside.channel is None:
                return
            channel = outside.channel
        self._port, self._timeline = port, port.task.timeline
        port.probe.add(self._hear)

    def detach(self) -> bool:
        port, self._port = self._port, None
        if port is None:
            return False
        port.probe.discard(self._hear)
        return True

    def _hear(self, token: object) -> None:
        now = perf_counter()
        if now > self._until:
            self.detach()
            return
        if self._modes and not all(map(_is_active, self._modes)):
            return
        self._seq += 1
        ticks, microstep = self._timeline.ticks, self._timeline.microstep
        if type(token) not in _PLAIN:
            if now < self._next_text:
                self._skipped = self._seq, ticks, microstep, token
                return
            allowed = now - MOST_TOKENS / _TEXTS_A_SECOND
            self._next_text = max(self._next_text, allowed) + 1 / _TEXTS_A_SECOND
            token = _Shown(token)
        self._skipped = None
        self._tokens.append((self._seq, ticks, microstep, token))

    def tokens(self, after: int) -> list[dict[str, Any]]:
        if (last := self._skipped) is not None:
            self._skipped = None
            self._tokens.append((*last[:3], _Shown(last[3])))
        after = 0 if after > self._seq else after  # it was counted on a channel that has gone
        seconds, found = self._timeline.resolution.seconds, []
        for seq, ticks, microstep, token in list(self._tokens):
            if seq > after:
                shown = token if isinstance(token, _Shown) else _Shown(token)
                when = {"seq": seq, "time": seconds(ticks), "microstep": max(microstep, 0)}
                found.append(when | {"text": shown.text, "number": shown.number})
        return found


def _is_remote(task: Task) -> bool:
    """The tasks on a level's border go with the level."""
    return (task.level.owner or task).stand_in is not None


def _is_active(task: Task) -> bool:
    machine = cast("Modal", task.level.composite).lowlevel
    entity = task.actor if task.inner is None else task.inner.level.composite
    if entity is None:  # the machine hands the token straight on
        return True
    active = () if machine.current is None else machine.refinements(machine.current)
    return any(entity is refinement for refinement in active)


class Taps:
    def __init__(self) -> None:
        self._taps: dict[Channel, Tap] = {}  # the one last asked for comes last

    def read(self, channel: Channel, after: int, live: bool) -> list[dict[str, Any]]:
        tap = self._taps.pop(channel) if channel in self._taps else Tap(channel)
        self._taps[channel] = tap
        if len(self._taps) > MOST_TAPS:
            self._taps.pop(next(iter(self._taps))).detach()
        tap.renew(live)
        return tap.tokens(after)

    def follow(self, channels: set[Channel]) -> None:
        """After a change, a channel may be gone, or have another writer."""
        for channel, tap in list(self._taps.items()):
            heard = tap.detach()
            if channel not in channels:
                del self._taps[channel]
            elif heard:
                tap.attach()

    def close(self) -> None:
        for tap in self._taps.values():
            tap.detach()
