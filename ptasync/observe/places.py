"""The line of the user's code at which a task waits, or is running."""

from __future__ import annotations

import gc
import inspect
import linecache
import sys
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Any, TypeAlias

from ptasync.kernel.fiber import HostFiber, InlineFiber
from ptasync.lowlevel import Task
from ptasync.observe.texts import LONGEST, cut, scrub

Place: TypeAlias = tuple[str, int]

_LOOPS = sys.stdlib_module_names | {"anyio", "trio", "outcome"}
_MACHINERY = tuple(
    f"ptasync.{package}." for package in ("kernel", "directors", "fusion", "runtime", "observe")
)
_BLOCK_FORMS = ("fire_block", "postfire_block")


def waiting_place(task: Task) -> Place | None:
    fiber: Any = task.fiber
    if fiber is None or not fiber.alive:
        return None
    if isinstance(fiber, InlineFiber):
        return suspended_place(fiber.coroutine)
    hosts: list[Any] = [*fiber.parked_tasks(), fiber.main] if isinstance(fiber, HostFiber) else []
    coroutines = (h.get_coro() if hasattr(h, "get_coro") else h.coro for h in hosts if h)
    return next(filter(None, map(suspended_place, coroutines)), None)


def suspended_place(coroutine: object) -> Place | None:
    return _choose(reversed(list(_awaiting(coroutine))))


def running_place(thread: int) -> Place | None:
    """Where a thread is inside an actor: the frames around the director's are not the actor's."""
    frame = sys._current_frames().get(thread)
    frames: list[FrameType] = []
    while frame is not None:
        if frames and is_machinery(frame) and (place := _choose(frames)):
            return place
        frames.append(frame)
        frame = frame.f_back
    # Around a task's outermost coroutine are the event loop, and the program that runs it.
    while frames and not frames[-1].f_code.co_flags & inspect.CO_COROUTINE:
        frames.pop()
    return _choose(frames)


def in_block_form(thread: int) -> Task | None:
    """The task whose block form a thread is in. No cursor points at it, as it has no one time."""
    frame = sys._current_frames().get(thread)
    while frame is not None:
        code = frame.f_code
        if code.co_name in _BLOCK_FORMS and code.co_argcount:
            actor = frame.f_locals.get(code.co_varnames[0])
            task = getattr(getattr(actor, "lowlevel", None), "task", None)
            if isinstance(task, Task):
                return task
        frame = frame.f_back
    return None


def is_machinery(frame: FrameType) -> bool:
    return _module(frame).startswith(_MACHINERY)


def show(place: Place | None) -> dict[str, Any] | None:
    if place is None:
        return None
    code = scrub(linecache.getline(*place).strip()[: 2 * LONGEST])
    return {"file": place[0], "line": place[1], "code": cut(code, LONGEST)}


def _awaiting(link: Any) -> Iterator[FrameType]:
    """The frames of a suspended coroutine, outermost first."""
    while link is not None:
        if hasattr(link, "cr_frame"):
            frame, link = link.cr_frame, link.cr_await
        elif inspect.isgenerator(link):
            frame, link = link.gi_frame, link.gi_yieldfrom
        elif inspect.isasyncgen(link):
            frame, link = link.ag_frame, link.ag_await
        else:  # one step of an async generator shows its generator only to the collector
            frame, link = None, next(filter(inspect.isasyncgen, gc.get_referents(link)), None)
        if frame is not None:
            yield frame


def _module(frame: FrameType) -> str:
    if frame.f_code.co_filename.endswith("<generated>"):
        return "ptasync.fusion.generated"
    return str(frame.f_globals.get("__name__"))


def _choose(frames: Iterable[FrameType]) -> Place | None:
    """The innermost of the user's own frames, or else the outermost of a library's."""
    found = None
    for frame in frames:
        module, file = _module(frame), frame.f_code.co_filename
        if module.startswith(_MACHINERY) or module.partition(".")[0] in _LOOPS:
            continue
        found = file, frame.f_lineno or frame.f_code.co_firstlineno
        if not (module.startswith("ptasync.") or "-packages" in file):
            break
    return found
