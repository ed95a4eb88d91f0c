"""Gives processes and multirate actors the `fire` and `postfire` that clocked directors call."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from ptasync.directors.stepping.process import FinalStepper, ProcessStepper
from ptasync.directors.stepping.reactive import Gatherer, Stepper
from ptasync.kernel.fields import is_ours
from ptasync.kernel.port import Input
from ptasync.lowlevel import Task

__all__ = ["Gatherer", "ProcessStepper", "Stepper", "rates_to_watch", "stepper_for"]


def stepper_for(task: Task, late: Collection[Input[Any]] = (), final: bool = False) -> Stepper:
    """For a director that delivers one token at a time. `final`: it never repeats a firing."""
    if task.is_process:
        inline = task.actor is not None and task.actor.inline
        return (FinalStepper if final and inline else ProcessStepper)(task, late)
    if task.actor is not None and any(p.rate != 1 for p in task.inputs if p.connected):
        return Gatherer(task)
    return Stepper(task)


def rates_to_watch(task: Task) -> list[Input[Any]]:
    """The inputs of rate 1 whose rate its postfire may change unannounced. The library's do not."""
    if task.actor is None or is_ours(type(task.actor).postfire):
        return []
    return [port for port in task.inputs if port.connected and port.rate == 1]
