"""Whether a host process that has started subtasks is blocked as a whole."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import anyio

from ptasync.kernel.fiber import HostFiber, Pool


class Subtasks:
    """The event loop's task tree, as it is now."""

    def __init__(self) -> None:
        self._children: defaultdict[int | None, list[anyio.TaskInfo]] = defaultdict(list)
        self._tasks: dict[int, anyio.TaskInfo] = {}
        for info in anyio.get_running_tasks():
            self._tasks[info.id] = info
            self._children[info.parent_id].append(info)

    def any_under(self, fiber: HostFiber) -> bool:
        return bool(self._children[id(fiber.main)])

    def all_parked(self, fiber: HostFiber) -> bool:
        """Whether each of the process's tasks waits on a port, or only for its children."""
        parked = set(map(id, fiber.parked_tasks()))
        pending = [id(fiber.main)]
        while pending:
            task = pending.pop()
            children = self._children[task]
            if task not in parked and not (children and _joining(self._tasks[task].coro)):
                return False
            pending.extend(child.id for child in children)
        return True


async def settle(pool: Pool) -> None:
    """Drain the pool, and wait for subtasks that are still at work beside parked ones."""
    turns = 0
    while True:
        await pool.drain()
        if not pool.forked:
            return
        tree = Subtasks()
        # Tasks made with asyncio.create_task are not in the tree: those get a few turns.
        if all(tree.all_parked(f) or (turns > 8 and not tree.any_under(f)) for f in pool.forked):
            return
        turns += 1
        await anyio.sleep(0 if turns < 32 else 0.002)


def _joining(coroutine: Any) -> bool:
    """Whether a coroutine waits at the end of a task group's `async with` block."""
    while code := getattr(coroutine, "cr_code", None):
        if code.co_name == "__aexit__":
            return True
        coroutine = coroutine.cr_await
    return False
