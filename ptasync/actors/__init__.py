"""The actor library. No actor here knows a director."""

from ptasync.actors.arithmetic import Add, Scale
from ptasync.actors.continuous import Integrator, LevelCrossing, ZeroOrderHold
from ptasync.actors.functions import Filter, Map
from ptasync.actors.routing import Merge, Take
from ptasync.actors.sinks import Discard, Recorder
from ptasync.actors.sources import Const, Iterate, Ramp
from ptasync.actors.synchronous import Delay
from ptasync.actors.timed import Clock, PoissonClock, Server, TimeDelay

__all__ = [
    "Add",
    "Clock",
    "Const",
    "Delay",
    "Discard",
    "Filter",
    "Integrator",
    "Iterate",
    "LevelCrossing",
    "Map",
    "Merge",
    "PoissonClock",
    "Ramp",
    "Recorder",
    "Scale",
    "Server",
    "Take",
    "TimeDelay",
    "ZeroOrderHold",
]
