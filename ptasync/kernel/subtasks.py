"""Whether a host process that has started subtasks is blocked as a whole."""

from __future__ import annotations

import asyncio
import gc
from collections import defaultdict
from collections.abc import Iterator
from contextvars import Context
from functools import cached_property
from inspect import isasyncgen
from typing import Any

import anyio

from ptasync.kernel.backend import cancel_scopes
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

    def may_time_out(self, fibers: list[HostFiber]) -> bool:
        """Whether a timeout may end a wait of one of them, or they have yet to say."""
        if any(map(self._under_native_timeout, fibers)):
            return True
        return bool({fiber.under_timeout() for fiber in fibers} - {False})

    def _under_native_timeout(self, fiber: HostFiber) -> bool:
        """Whether one of the process's tasks waits within an `asyncio.timeout()` that is set."""
        coroutines = (self._tasks[task].coro for task in self._native(fiber) if task in self._tasks)
        scopes = (scope for coroutine in coroutines for scope in cancel_scopes(coroutine))
        return any(isinstance(s, asyncio.Timeout) and s.when() is not None for s in scopes)

    def _joined(self, task: int, fiber: HostFiber) -> list[int]:
        """The tasks whose end a task waits for, if it waits for nothing else."""
        native = self._native(fiber)
        manager, waiter = _waiting_in(self._tasks[task].coro)
        if isinstance(manager, asyncio.TaskGroup):
            awaited = list(_futures_in(manager))
        elif hasattr(manager, "start_soon") or type(manager).__name__ == "NurseryManager":
            return [child.id for child in self._children[task]]
        else:  # gather(), or a bare task
            awaited = [] if waiter is None else list(_futures_in(waiter)) or [waiter]
        unfinished = [id(other) for other in awaited if not other.done()]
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


def _futures_in(holder: object) -> Iterator[Any]:
    """The futures that a task group or a gathering future keeps in a list or a set."""
    held = gc.get_referents(holder)
    held += [value for each in held if type(each) is dict for value in each.values()]
    return (i for each in held if type(each) in (list, set) for i in each if asyncio.isfuture(i))


def _waiting_in(coroutine: Any) -> tuple[object, Any]:
    """The innermost context manager at whose exit a coroutine waits, and the future it awaits."""
    manager = future = None
    while coroutine is not None:
        frame = getattr(coroutine, "cr_frame", None)
        if frame is not None and frame.f_code.co_name == "__aexit__":
            manager = frame.f_locals.get("self")
        if frame is None and not hasattr(coroutine, "ag_await"):
            # A step of an async generator hides the generator, and a future's iterator the future.
            inside = gc.get_referents(coroutine)
            future = next(filter(asyncio.isfuture, inside), None)
            coroutine = next(filter(isasyncgen, inside), None)
        else:
            coroutine = coroutine.ag_await if frame is None else coroutine.cr_await
    return manager, future
