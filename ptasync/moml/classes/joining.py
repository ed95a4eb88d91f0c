"""The base of the classes that fire only with a token on every input."""

from __future__ import annotations

from collections import deque
from dataclasses import field
from typing import Any

from ptasync.kernel.port import Input
from ptasync.moml.binding import Loaded
from ptasync.moml.objects import Object

MAX_WAITING = 2**20


def _under_de(source: Object) -> bool:
    for holder in source.upward():
        for extra in holder.properties.values():
            # A state machine's director hands on the kind of channel that surrounds it.
            if extra.kind_of.endswith("Director") and not extra.kind_of.endswith("FSMDirector"):
                return extra.kind_of.endswith(".DEDirector")
    return False


class Joining(Loaded):
    """Ptolemy II's DE channels keep a token that is not read, so there it waits for the others."""

    waiting: list[deque[Any]] = field(default_factory=list, init=False)

    def needs(self) -> list[Input[Any]]:
        """The lanes that must each have a token."""
        raise NotImplementedError

    def join(self, tokens: list[Any]) -> None:
        """Set the outputs."""
        raise NotImplementedError

    def initialize(self) -> None:
        self._needed = self.needs()
        self.waiting = [deque() for _ in self._needed] if _under_de(self.origin.source) else []

    def fire(self) -> None:
        if any(self.waiting):
            pairs = list(zip(self.waiting, self._needed, strict=True))
            if all(queue or lane.present for queue, lane in pairs):
                self.join([queue[0] if queue else lane.token for queue, lane in pairs])
        elif len(tokens := [n.token for n in self._needed if n.present]) == len(self._needed):
            self.join(tokens)

    def postfire(self) -> None:
        for queue, lane in zip(self.waiting, self._needed, strict=False):
            queue.extend(lane.values)
            if len(queue) > MAX_WAITING:
                raise OverflowError(
                    f"more than {MAX_WAITING} tokens wait at {lane.name!r} for the other inputs. "
                    "Send as many to each input."
                )
        if all(self.waiting):
            for queue in self.waiting:
                queue.popleft()
