"""What to show while the model's event loop is blocked, and so cannot be asked."""

from __future__ import annotations

import sys
import traceback
from types import FrameType
from typing import Any

from ptasync.lowlevel import Task
from ptasync.observe.places import is_machinery
from ptasync.observe.texts import scrub

_MOST_FRAMES = 12


def finding(task: Task | None, thread: int, seconds: float) -> dict[str, Any]:
    """Name the task that runs, and show the stack of the loop's thread."""
    top = sys._current_frames().get(thread)
    frames: list[tuple[FrameType, int]] = []
    for frame, line in traceback.walk_stack(top) if top is not None else ():
        in_loop = str(frame.f_globals.get("__name__")).startswith(("asyncio.", "trio."))
        if frames and (in_loop or is_machinery(frame)):
            break
        frames.append((frame, line))
    stack = traceback.StackSummary.extract(reversed(frames[:_MOST_FRAMES]))
    actors = [] if task is None else [task.name]
    who = repr(actors[0][:200]) if actors else "Code outside the actors"
    return {
        "kind": "hog",
        "text": f"{who} has blocked the event loop for at least {seconds:.0f} s, so nothing else "
        "runs and the figures are from before. Await, or move the work to a thread.",
        "actors": actors,
        "channels": [],
        "traceback": scrub("".join(stack.format())[-8000:]),
    }


def overlaid(snapshot: dict[str, Any], hog: dict[str, Any]) -> dict[str, Any]:
    """The last snapshot, with the hog as the task that runs."""
    tasks = dict(snapshot["tasks"])
    for name in tasks.keys() & hog["actors"]:
        tasks[name] = {**tasks[name], "state": "running", "busy": 1.0, "waiting_on": []}
    others = (found for found in snapshot["findings"] if found["kind"] != "hog")
    return {**snapshot, "status": "running", "tasks": tasks, "findings": [hog, *others]}
