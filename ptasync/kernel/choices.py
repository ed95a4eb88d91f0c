"""Where timing decides what a process sees, and a recording must therefore have its say."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ptasync.kernel.port import Input
    from ptasync.kernel.task import Task
    from ptasync.kernel.time import Request


class Choices:
    """Notes, or dictates, the outcomes for the tasks that it `covers`."""

    dictates = False
    """Whether outcomes come from a recording."""

    def note(self, task: Task, choice: Any) -> None:
        """Record a director's own choice, as plain data, under a task that stands for it."""
        raise NotImplementedError

    def recall(self, task: Task) -> tuple[int, int, Any] | None:
        """The tag and outcome of the next choice that was noted, if there is one."""
        raise NotImplementedError

    def covers(self, task: Task) -> bool:
        raise NotImplementedError

    def has_token(self, port: Input[Any]) -> bool:
        raise NotImplementedError

    async def first(
        self, task: Task, lanes: list[Input[Any]], alarm: Request | None
    ) -> Input[Any] | None:
        """Answer `pt.first`. `alarm` is its timeout, which must be withdrawn afterwards."""
        raise NotImplementedError


def has_token(port: Input[Any]) -> bool:
    """Whether a process that now receives from `port` will get a token without time passing."""
    choices = port._engine.choices
    if choices is None or not choices.covers(port._task):
        return bool(port._queue.buffer)
    return choices.has_token(port)
