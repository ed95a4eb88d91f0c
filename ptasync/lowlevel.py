"""The kernel's interface, for writing a director or a tool. docs/lowlevel.md describes it."""

from ptasync.kernel.actor import ActorInfo
from ptasync.kernel.channel import Channel, Signal
from ptasync.kernel.composite import CompositeInfo, CompositeInput, CompositeOutput
from ptasync.kernel.declaration import Traits, traits
from ptasync.kernel.director import Director
from ptasync.kernel.engine import Engine
from ptasync.kernel.fiber import Fiber, Pool
from ptasync.kernel.operations import Interceptor
from ptasync.kernel.outside import Log, Mark, Outside
from ptasync.kernel.probe import Probe, Probes
from ptasync.kernel.refit import Busy, Delta, Refit, UndoLog
from ptasync.kernel.rest import Rest, RunEnded
from ptasync.kernel.scheduler import Level, Scheduler
from ptasync.kernel.state import ModelState
from ptasync.kernel.task import Task, current_task
from ptasync.kernel.time import Resolution, Timeline

__all__ = [
    "ActorInfo",
    "Busy",
    "Channel",
    "CompositeInfo",
    "CompositeInput",
    "CompositeOutput",
    "Delta",
    "Director",
    "Engine",
    "Fiber",
    "Interceptor",
    "Level",
    "Log",
    "Mark",
    "ModelState",
    "Outside",
    "Pool",
    "Probe",
    "Probes",
    "Refit",
    "Resolution",
    "Rest",
    "RunEnded",
    "Scheduler",
    "Signal",
    "Task",
    "Timeline",
    "Traits",
    "UndoLog",
    "current_task",
    "traits",
]
