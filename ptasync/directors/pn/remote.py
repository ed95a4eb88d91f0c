"""What a network needs to know of its tasks in other processes."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ptasync.lowlevel import Task


class Remote:
    """These are the answers for a network that has no such tasks."""

    def outside(self) -> list[Task]:
        """The unfinished processes that wait on the world."""
        return []

    def at_rest(self) -> bool:
        return True

    def is_pressed(self) -> bool:
        """Whether the world holds a writer back, with one of the two in another process."""
        return False

    def owes_an_answer(self) -> bool:
        """Whether a process has yet to start, or to do as it was told."""
        return False

    def cease(self, task: Task) -> None:
        """Stop a source, for a drain."""

    def dismiss_timed_sources(self) -> bool:
        """Stop the sources inside composites, for a drain. True if that takes a while."""
        return False

    def waits(self) -> list[tuple[Task, int]]:
        """During a drain: the actors inside composites that wait for a time, and for how long."""
        return []
