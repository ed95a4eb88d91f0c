"""The actor library. No actor here knows a director."""

from ptasync.actors.accumulation import Accumulator, Average
from ptasync.actors.arithmetic import Add, Limiter, Maximum, Minimum, Multiply, Quantizer, Scale
from ptasync.actors.arrays import (
    Concatenate,
    FindPeaks,
    GetItem,
    LookupTable,
    SetItem,
    Stack,
    Unstack,
)
from ptasync.actors.checking import Expect
from ptasync.actors.concurrency import ConcurrentMap
from ptasync.actors.continuous import ODE, Integrator
from ptasync.actors.events import (
    BoundedServer,
    Inhibit,
    Queue,
    Register,
    SingleEvent,
    TimeGap,
    Timer,
    VariableDelay,
    WaitingTime,
)
from ptasync.actors.filters import FFT, FIR, IIR, InverseFFT, Resample
from ptasync.actors.functions import Apply, Filter, Map
from ptasync.actors.interpolation import FirstOrderHold, PiecewiseLinear
from ptasync.actors.keyed import Join, KeyedState
from ptasync.actors.linear import StateSpace, TransferFunction
from ptasync.actors.logic import And, Compare, IsPresent, Not, Or, Xor
from ptasync.actors.multirate import Batch, DownSample, Repeat, Unbatch, UpSample
from ptasync.actors.noise import Bernoulli, Gaussian, Random, Uniform
from ptasync.actors.pacing import Chunk, Debounce, Throttle
from ptasync.actors.records import Assemble, Disassemble, Format
from ptasync.actors.rendezvous import Barrier, Buffer, RendezvousMerge, ResourcePool
from ptasync.actors.routing import (
    Commutator,
    Demultiplexer,
    Distributor,
    Identity,
    Merge,
    Multiplexer,
    OrderedMerge,
    Select,
    Switch,
    Take,
)
from ptasync.actors.sampling import LevelCrossing, PeriodicSampler, Sampler, ZeroOrderHold
from ptasync.actors.sinks import Assert, Discard, Recorder, Stop
from ptasync.actors.sources import Const, CurrentTime, Iterate, Ramp, Sequence, Timestamp
from ptasync.actors.synchronous import Current, Default, Delay, Pre, When
from ptasync.actors.timed import Clock, PoissonClock, Server, TimeDelay
from ptasync.actors.waveforms import Pulse, Sinusoid
from ptasync.actors.windows import CountWindow, SessionWindow, TimeWindow

__all__ = [
    "FFT",
    "FIR",
    "IIR",
    "ODE",
    "Accumulator",
    "Add",
    "And",
    "Apply",
    "Assemble",
    "Assert",
    "Average",
    "Barrier",
    "Batch",
    "Bernoulli",
    "BoundedServer",
    "Buffer",
    "Chunk",
    "Clock",
    "Commutator",
    "Compare",
    "Concatenate",
    "ConcurrentMap",
    "Const",
    "CountWindow",
    "Current",
    "CurrentTime",
    "Debounce",
    "Default",
    "Delay",
    "Demultiplexer",
    "Disassemble",
    "Discard",
    "Distributor",
    "DownSample",
    "Expect",
    "Filter",
    "FindPeaks",
    "FirstOrderHold",
    "Format",
    "Gaussian",
    "GetItem",
    "Identity",
    "Inhibit",
    "Integrator",
    "InverseFFT",
    "IsPresent",
    "Iterate",
    "Join",
    "KeyedState",
    "LevelCrossing",
    "Limiter",
    "LookupTable",
    "Map",
    "Maximum",
    "Merge",
    "Minimum",
    "Multiplexer",
    "Multiply",
    "Not",
    "Or",
    "OrderedMerge",
    "PeriodicSampler",
    "PiecewiseLinear",
    "PoissonClock",
    "Pre",
    "Pulse",
    "Quantizer",
    "Queue",
    "Ramp",
    "Random",
    "Recorder",
    "Register",
    "RendezvousMerge",
    "Repeat",
    "Resample",
    "ResourcePool",
    "Sampler",
    "Scale",
    "Select",
    "Sequence",
    "Server",
    "SessionWindow",
    "SetItem",
    "SingleEvent",
    "Sinusoid",
    "Stack",
    "StateSpace",
    "Stop",
    "Switch",
    "Take",
    "Throttle",
    "TimeDelay",
    "TimeGap",
    "TimeWindow",
    "Timer",
    "Timestamp",
    "TransferFunction",
    "Unbatch",
    "Uniform",
    "Unstack",
    "UpSample",
    "VariableDelay",
    "WaitingTime",
    "When",
    "Xor",
    "ZeroOrderHold",
]
