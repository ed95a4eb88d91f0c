"""Whether a host process that has started subtasks is blocked as a whole."""

from __future__ import annotations

import asyncio
import gc
from collections import defaultdict
from contextvars import Context
from functools import cached_property
from inspect import isasyncgen
from typing import Any

import anyio

from ptasync.kernel.fiber import HostFiber, Pool
from ptasync.kernel.task import CURSOR, Task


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
        pending, seen = [id(fiber.main)], set()
        while pending:
            if (task := pending.pop()) in seen:
                continue
            seen.add(task)
            pending.extend(child.id for child in self._children[task])
            if task not in parked:
                joined = self._joined(task, fiber)
                if not joined:
                    return False
                pending.extend(joined)
        return True

    def strays_at_work(self, fiber: HostFiber) -> bool:
        """Whether a task that the process made with asyncio's own calls may yet use a port."""
        parked = set(map(id, fiber.parked_tasks()))
        others = self._native(fiber).keys() - parked
        return any(not self._joined(task, fiber) for task in others)

    def _joined(self, task: int, fiber: HostFiber) -> list[int]:
        """The tasks whose end a task waits for, if it waits for nothing else."""
        native = self._native(fiber)
        waiter = getattr(native.get(task), "_fut_waiter", None)
        awaited = getattr(waiter, "_children", [waiter])  # gather(), or a bare task
        manager = _exiting(self._tasks[task].coro)
        if isinstance(manager, asyncio.TaskGroup):
            awaited = list(vars(manager)["_tasks"])
        elif hasattr(manager, "start_soon") or type(manager).__name__ == "NurseryManager":
            return [child.id for child in self._children[task]]
        unfinished = [id(other) for other in awaited if other is not None and not other.done()]
        return unfinished if all(other in native for other in unfinished) else []

    def _native(self, fiber: HostFiber) -> dict[int, object]:
        return self._by_process[fiber.task] if isinstance(fiber.main, asyncio.Task) else {}

    @cached_property
    def _by_process(self) -> defaultdict[Task | None, dict[int, object]]:
        """asyncio keeps no tree, but a task inherits the context of the one that made it."""
        found: defaultdict[Task | None, dict[int, object]] = defaultdict(dict)
        for task in asyncio.all_tasks():
            # Task.get_context() came with Python 3.12.
            for context in gc.get_referents(task):
                if type(context) is Context and CURSOR in context:
                    found[context[CURSOR].task][id(task)] = task
        return found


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
        await anyio.sleep(0 if turns < 32 else min(0.001 * (turns - 31), 0.1))


def _exiting(coroutine: Any) -> object:
    """The innermost context manager at the end of whose `async with` block a coroutine waits."""
    manager = None
    while coroutine is not None:
        frame = getattr(coroutine, "cr_frame", None)
        if frame is not None and frame.f_code.co_name == "__aexit__":
            manager = frame.f_locals.get("self")
        if frame is None and not hasattr(coroutine, "ag_await"):
            # A step of an async generator, as in @asynccontextmanager, hides its generator.
            inside = gc.get_referents(coroutine)
            coroutine = next((held for held in inside if isasyncgen(held)), None)
        else:
            coroutine = coroutine.ag_await if frame is None else coroutine.cr_await
    return manager
