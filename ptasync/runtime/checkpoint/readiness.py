"""Brings the actors of one process to where their fields and logs say all about them."""

from __future__ import annotations

import anyio

from ptasync.kernel.elaboration import Elaboration
from ptasync.kernel.errors import describe
from ptasync.kernel.task import CURSOR, Cursor
from ptasync.lowlevel import Task
from ptasync.runtime.checkpoint.capture import tasks_here
from ptasync.runtime.checkpoint.process_log import ProcessLog
from ptasync.runtime.checkpoint.store import CheckpointError


class Readiness:
    def __init__(self, elaboration: Elaboration, pickle: bool) -> None:
        self._elaboration, self._pickle = elaboration, pickle
        self._logs: dict[Task, ProcessLog] = {}

    def attach(self) -> None:
        for task in tasks_here(self._elaboration):
            if task.is_process:
                self._logs[task] = ProcessLog(task, self._pickle)
                task.intercept(self._logs[task])

    def late(self) -> list[str]:
        """The processes that cannot be saved where they are."""
        return [log.task.name for log in self._logs.values() if not log.ready]

    async def reach(self) -> None:
        """Call the hooks, and again if a process has moved on while they were waited for."""
        hooked = [log for log in self._logs.values() if log.hook is not None]
        while True:
            while self.late():
                await anyio.sleep(0.002)
            before = [log.moves for log in hooked]
            for task in tasks_here(self._elaboration):
                log = self._logs.get(task)
                if log is None or log.in_its_fields:
                    await _call_hook(task)
            if not self.late() and before == [log.moves for log in hooked]:
                return


async def _call_hook(task: Task) -> None:
    if (hook := getattr(task.actor, "before_checkpoint", None)) is None:
        return
    token = CURSOR.set(Cursor(task))
    try:
        if (waiting := hook()) is not None:
            await waiting
    except Exception as error:
        raise CheckpointError(
            f"no checkpoint was saved: before_checkpoint() of {task.name!r} raised "
            f"{describe(error)}"
        ) from error
    finally:
        CURSOR.reset(token)
