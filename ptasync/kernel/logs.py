"""Log records that say which actor wrote them, and at what model time."""

from __future__ import annotations

import logging
from typing import Any

from ptasync.kernel.task import Task, current_task


class ActorLog(logging.LoggerAdapter[logging.Logger]):
    """Writes for one task or, without one, for whichever is running when a record is made."""

    def __init__(self, task: Task | None) -> None:
        super().__init__(logging.getLogger("ptasync"))
        self._task = task

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        if not self.isEnabledFor(level):
            return
        task = self._task or current_task()
        name, time = (None, None) if task is None else (task.name, task.timeline.seconds)
        if name is not None:
            # A name is text, and must not be taken for a part of the format.
            msg = f"{name.replace('%', '%%') if args else name} at {time}: {msg}"
        kwargs["extra"] = {**(kwargs.get("extra") or {}), "actor": name, "model_time": time}
        kwargs["stacklevel"] = kwargs.get("stacklevel", 1) + 1
        self.logger.log(level, msg, *args, **kwargs)


def logger() -> logging.LoggerAdapter[logging.Logger]:
    """The "ptasync" logger, with the actor's name and the model time added to each record.

    They begin the message, and are the record's `actor` and `model_time`: None outside an actor.
    """
    return ActorLog(current_task())
