"""The actor library. No actor here knows a director."""

from ptasync.actors.arithmetic import Add, Scale
from ptasync.actors.functions import Filter, Map
from ptasync.actors.routing import Merge, Take
from ptasync.actors.sinks import Discard, Recorder
from ptasync.actors.sources import Const, Iterate, Ramp

__all__ = [
    "Add",
    "Const",
    "Discard",
    "Filter",
    "Iterate",
    "Map",
    "Merge",
    "Ramp",
    "Recorder",
    "Scale",
    "Take",
]
