"""What goes along with a run from its start to its end, such as checkpoints or a recording."""

from __future__ import annotations

from ptasync.lowlevel import Reason


class Extension:
    """It is made before anything runs, may then refuse the model, and must open nothing yet."""

    only_watches = False
    """True if the model may be changed under it."""

    async def prepare(self) -> None:
        """Runs in the director's task, before any actor is initialized."""

    async def begin(self) -> None:
        """Runs in the director's task, after `initialize` and before the first instant."""

    def halt(self) -> None:
        """The run is about to be cancelled, and its tasks still wait where they did."""

    async def end(self, reason: Reason | None) -> None:
        """Runs after every `wrapup`, shielded, however the run ends. None means a failure."""
