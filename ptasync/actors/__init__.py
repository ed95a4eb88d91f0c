"""The actor library. No actor here knows a director."""

from ptasync.actors.arithmetic import Add, Scale
from ptasync.actors.checking import Expect
from ptasync.actors.continuous import ODE, Integrator
from ptasync.actors.functions import Apply, Filter, Map
from ptasync.actors.linear import StateSpace, TransferFunction
from ptasync.actors.logic import And, Not, Or
from ptasync.actors.multirate import DownSample, Repeat, UpSample
from ptasync.actors.noise import Bernoulli, Gaussian, Random, Uniform
from ptasync.actors.routing import Identity, Merge, Select, Switch, Take
from ptasync.actors.sampling import LevelCrossing, PeriodicSampler, Sampler, ZeroOrderHold
from ptasync.actors.sinks import Assert, Discard, Print, Recorder, Stop
from ptasync.actors.sources import Const, CurrentTime, Iterate, Ramp, Sequence, Timestamp
from ptasync.actors.synchronous import Current, Default, Delay, Pre, When
from ptasync.actors.timed import Clock, PoissonClock, Server, TimeDelay
from ptasync.actors.waveforms import Pulse, Sinusoid

__all__ = [
    "ODE",
    "Add",
    "And",
    "Apply",
    "Assert",
    "Bernoulli",
    "Clock",
    "Const",
    "Current",
    "CurrentTime",
    "Default",
    "Delay",
    "Discard",
    "DownSample",
    "Expect",
    "Filter",
    "Gaussian",
    "Identity",
    "Integrator",
    "Iterate",
    "LevelCrossing",
    "Map",
    "Merge",
    "Not",
    "Or",
    "PeriodicSampler",
    "PoissonClock",
    "Pre",
    "Print",
    "Pulse",
    "Ramp",
    "Random",
    "Recorder",
    "Repeat",
    "Sampler",
    "Scale",
    "Select",
    "Sequence",
    "Server",
    "Sinusoid",
    "StateSpace",
    "Stop",
    "Switch",
    "Take",
    "TimeDelay",
    "Timestamp",
    "TransferFunction",
    "Uniform",
    "UpSample",
    "When",
    "ZeroOrderHold",
]
