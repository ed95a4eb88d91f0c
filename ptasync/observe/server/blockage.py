"""What to show while the model's event loop is blocked, and so cannot be asked."""

from __future__ import annotations

import sys
import traceback
from typing import Any

from ptasync.kernel.actor import Actor


def finding(thread: int, seconds: float) -> dict[str, Any]:
    """Name the culprit from the stack of the loop's thread."""
    top = sys._current_frames().get(thread)
    frames = list(traceback.walk_stack(top)) if top is not None else []
    actors, depth = [], 8
    for index, (frame, _) in enumerate(frames):
        if issubclass(type(owner := frame.f_locals.get("self")), Actor):
            assert owner is not None
            actors, depth = [owner.full_name], index + 1
    stack = traceback.StackSummary.extract(reversed(frames[: min(depth, 30)]))
    who = repr(actors[0][:200]) if actors else "Code outside the actors"
    return {
        "kind": "hog",
        "text": f"{who} has blocked the event loop for at least {seconds:.0f} s, so nothing else "
        "runs and the figures are from before. Await, or move the work to a thread.",
        "actors": actors,
        "channels": [],
        "traceback": "".join(stack.format())[-8000:],
    }


def overlaid(snapshot: dict[str, Any], hog: dict[str, Any]) -> dict[str, Any]:
    """The last snapshot, with the hog as the task that runs."""
    tasks = dict(snapshot["tasks"])
    for name in tasks.keys() & hog["actors"]:
        tasks[name] = {**tasks[name], "state": "running", "busy": 1.0, "waiting_on": []}
    return {**snapshot, "status": "running", "tasks": tasks, "findings": [hog]}
