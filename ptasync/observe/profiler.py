"""Time spent by each actor, sampled from a thread: hot paths pay nothing, and a stall is seen."""

from __future__ import annotations

import asyncio
import gc
import random
import sys
import threading
from contextlib import suppress
from contextvars import Context
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Engine, Task
from ptasync.observe.places import Place, in_block_form, running_place

HOG_SECONDS = 0.25
"""For one actor to keep the event loop from turning."""
_PERIOD = 0.02  # on average: a fixed one could fall in step with the model
_BETWEEN_BEATS = 0.05
_SWITCH = 0.0005


@dataclass(frozen=True)
class Hog:
    seconds: float
    seen: float  # by perf_counter
    place: Place | None


class _Switching:
    """Shortens the interpreter's switch interval while any profiler runs.

    A thread gets the GIL when the loop gives it up to poll, unless that interval runs out first.
    At the usual 5 ms, most samples would find the loop polling, however busy it was.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before = 0.0

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._before = sys.getswitchinterval()
                sys.setswitchinterval(min(self._before, _SWITCH))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                sys.setswitchinterval(self._before)


_switching = _Switching()


class _TrioSteps:
    """A trio instrument. Trio tells only the loop's own thread which task is running."""

    task: Any = None

    def before_task_step(self, task: object) -> None:
        self.task = task

    def after_task_step(self, task: object) -> None:
        self.task = None


class Profiler:
    """Made in the event loop's thread. Only its own thread writes `seconds` and `hogs`."""

    def __init__(self, engine: Engine) -> None:
        self.seconds: dict[str, float] = {}  # a composite's include those of its actors
        self.hogs: dict[str, Hog] = {}
        self.loop_thread = threading.get_ident()
        self._engine = engine
        self._steps: Any = None
        self._stall: dict[str, float] | None = None  # who has run since a call was sent to the loop
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._sample, name="ptasync profiler", daemon=True)

    def start(self) -> None:
        if self._engine.backend.loop is None:
            from trio import lowlevel

            self._steps = _TrioSteps()
            lowlevel.add_instrument(self._steps)
        self._thread.start()

    def stop(self) -> None:
        self._over.set()
        if self._thread.is_alive():
            self._thread.join()
        if (steps := self._steps) is not None:
            from trio import lowlevel

            self._steps = None
            with suppress(RuntimeError, KeyError, AttributeError):  # the loop is not here any more
                lowlevel.remove_instrument(steps)

    def running(self) -> Task | None:
        """The actor whose code the event loop is in. Any thread may ask."""
        context: Context | None
        if (loop := self._engine.backend.loop) is None:
            context = getattr(getattr(self._steps, "task", None), "context", None)
        else:  # Task.get_context() came with Python 3.12
            held = gc.get_referents(asyncio.current_task(loop))
            context = next((one for one in held if type(one) is Context), None)
        cursor = None if context is None else context.get(CURSOR)
        task = None if cursor is None else cursor.task or in_block_form(self.loop_thread)
        return task if task is not None and task.engine is self._engine else None

    def _sample(self) -> None:
        jitter, last, asked = random.Random(), perf_counter(), 0.0
        with _switching:
            while not self._over.wait(_PERIOD * jitter.uniform(0.5, 1.5)):
                task, now = self.running(), perf_counter()
                elapsed, last = now - last, now
                if task is None:
                    continue
                self._charge(task, elapsed)
                stall = self._stall
                # A call that keeps the GIL shows as one sample that is very late.
                held = elapsed if stall is None else stall.get(task.name, 0.0) + elapsed
                if held >= HOG_SECONDS:
                    self.hogs[task.name] = Hog(held, now, self._place(task))
                if stall is not None:
                    stall[task.name] = held
                elif now - asked > _BETWEEN_BEATS:
                    asked, self._stall = now, {}
                    try:
                        self._engine.backend.call_from_thread(self._turned)
                    except RuntimeError:  # the loop has closed
                        return

    def _place(self, task: Task) -> Place | None:
        place = running_place(self.loop_thread)
        if place is None and task.name in self.hogs:
            return self.hogs[task.name].place
        return place

    def _charge(self, task: Task | None, elapsed: float) -> None:
        names = set()  # a machine's guards run under the machine's own name
        while task is not None:
            names.add(task.name)
            task = task.level.owner
        for name in names:
            self.seconds[name] = self.seconds.get(name, 0.0) + elapsed

    def _turned(self) -> None:
        self._stall = None
