"""Whether a run that has lost a worker starts again from its last checkpoint."""

from __future__ import annotations

from collections import Counter

from ptasync.kernel.errors import Error
from ptasync.kernel.logs import logger
from ptasync.runtime.runner import Runner

MOST_TRIES = 3
"""Resumptions in a row in which the lost worker's actors were saved no further on."""


class WorkerLostError(Error):
    """The process of the `worker` that ran these `actors` has died, or cannot be reached."""

    def __init__(self, message: str, worker: str = "", actors: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.worker = worker
        self.actors = actors


class Recovery:
    """Only the lost actors' progress counts: others may get on while one crashes every time."""

    def __init__(self) -> None:
        self.run: Runner | None = None  # the latest attempt
        self._furthest: Counter[str] = Counter()
        self._tries: Counter[str] = Counter()

    def goes_on_after(self, error: Exception) -> bool:
        run, self.run = self.run, None
        errors = error.exceptions if isinstance(error, ExceptionGroup) else [error]
        # The other errors may come of the loss. If they do not, they will happen again.
        lost = next((e for e in errors if isinstance(e, WorkerLostError)), None)
        if lost is None or run is None or run.checkpointer is None:
            return False
        worker = lost.worker
        progress = sum(run.checkpointer.progress.get(name, 0) for name in lost.actors)
        if progress > self._furthest[worker]:
            self._furthest[worker], self._tries[worker] = progress, 0
        if self._tries[worker] == MOST_TRIES:
            lost.add_note(
                f"The run was resumed {MOST_TRIES} times and got no further. If the cause is not "
                "in the model, run it again: it goes on from its last checkpoint."
            )
            return False
        self._tries[worker] += 1
        logger().warning("%s. Resuming from the last checkpoint.", str(lost).rstrip("."))
        return True
