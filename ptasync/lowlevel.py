"""The kernel's interface, for writing a director or a tool. docs/lowlevel.md describes it."""

from ptasync.kernel.actor import ActorInfo
from ptasync.kernel.channel import Channel, Signal
from ptasync.kernel.composite import CompositeInfo, CompositeInput, CompositeOutput
from ptasync.kernel.declaration import Traits, traits
from ptasync.kernel.director import Director
from ptasync.kernel.engine import Engine
from ptasync.kernel.errors import Abort
from ptasync.kernel.fiber import Fiber, Pool
from ptasync.kernel.operations import Interceptor
from ptasync.kernel.outside import Log, Mark, Outside
from ptasync.kernel.port import Port
from ptasync.kernel.probe import Probe, Probes
from ptasync.kernel.refit import Busy, Delta, Refit, UndoLog
from ptasync.kernel.rest import Rest, RunEnded
from ptasync.kernel.scheduler import Level, Reason, Saved, Scheduler
from ptasync.kernel.state import ModelState
from ptasync.kernel.task import Step, Task, TaskState, current_task
from ptasync.kernel.time import Request, Resolution, Tag, Timeline

__all__ = [
    "Abort",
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
    "Port",
    "Probe",
    "Probes",
    "Reason",
    "Refit",
    "Request",
    "Resolution",
    "Rest",
    "RunEnded",
    "Saved",
    "Scheduler",
    "Signal",
    "Step",
    "Tag",
    "Task",
    "TaskState",
    "Timeline",
    "Traits",
    "UndoLog",
    "current_task",
    "traits",
]
