"""Networks of actors: async tasks joined by bounded channels, under directors that nest."""

from typing import TYPE_CHECKING

from ptasync import actors, io
from ptasync.kernel.actor import Actor
from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import (
    ActorError,
    CapacityError,
    CausalityError,
    DeadlockError,
    EndOfStream,
    Error,
    ModelError,
    NoValue,
    ParameterError,
    ZenoError,
)
from ptasync.kernel.lazy import on_first_use
from ptasync.kernel.port import Input, Output
from ptasync.kernel.process import process
from ptasync.pictures import draw, plot

if TYPE_CHECKING:
    from ptasync import lowlevel, testing
    from ptasync.cluster.remote import remote
    from ptasync.cluster.sweeps.sweep import sweep
    from ptasync.cluster.sweeps.table import SweepTable
    from ptasync.directors.csp import CSP
    from ptasync.directors.csp.meetings import Chosen, choose, meet, offer
    from ptasync.directors.ct import CT
    from ptasync.directors.dde import DDE
    from ptasync.directors.ddf import DDF
    from ptasync.directors.de import DE
    from ptasync.directors.dt import DT
    from ptasync.directors.modal import Modal, State, Variable
    from ptasync.directors.pn import PN
    from ptasync.directors.sdf import SDF
    from ptasync.directors.sr import SR
    from ptasync.kernel.context import due, first, microstep, now, rng, safe_point, sleep, stop
    from ptasync.kernel.logs import logger
    from ptasync.kernel.pace import OverrunError
    from ptasync.loading import load
    from ptasync.observe.inspector import Inspector
    from ptasync.runtime.blocking import run
    from ptasync.runtime.change import Change, change
    from ptasync.runtime.checkpoint import CheckpointError, Checkpoints
    from ptasync.runtime.listener import Listener
    from ptasync.runtime.recovery import WorkerLostError
    from ptasync.runtime.replay.recording import ReplayError
    from ptasync.runtime.run import Run, start
    from ptasync.runtime.snapshot import ChannelSnapshot, Result, Snapshot, TaskSnapshot
    from ptasync.runtime.starting import check
    from ptasync.runtime.supervise import supervise
    from ptasync.runtime.supervision import DeadLetter, Supervision
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "loading": ["load"],
            "lowlevel": [],
            "testing": [],
            "cluster.remote": ["remote"],
            "cluster.sweeps.sweep": ["sweep"],
            "cluster.sweeps.table": ["SweepTable"],
            "directors.csp": ["CSP"],
            "directors.ct": ["CT"],
            "directors.dde": ["DDE"],
            "directors.de": ["DE"],
            "directors.ddf": ["DDF"],
            "directors.dt": ["DT"],
            "directors.modal": ["Modal", "State", "Variable"],
            "directors.pn": ["PN"],
            "directors.sdf": ["SDF"],
            "directors.sr": ["SR"],
            "kernel.context": [
                "due",
                "first",
                "microstep",
                "now",
                "rng",
                "safe_point",
                "sleep",
                "stop",
            ],
            "kernel.logs": ["logger"],
            "directors.csp.meetings": ["Chosen", "choose", "meet", "offer"],
            "kernel.pace": ["OverrunError"],
            "observe.inspector": ["Inspector"],
            "runtime.blocking": ["run"],
            "runtime.change": ["Change", "change"],
            "runtime.checkpoint": ["CheckpointError", "Checkpoints"],
            "runtime.listener": ["Listener"],
            "runtime.replay.recording": ["ReplayError"],
            "runtime.recovery": ["WorkerLostError"],
            "runtime.run": ["Run", "start"],
            "runtime.starting": ["check"],
            "runtime.snapshot": ["ChannelSnapshot", "Result", "Snapshot", "TaskSnapshot"],
            "runtime.supervision": ["DeadLetter", "Supervision"],
            "runtime.supervise": ["supervise"],
        },
    )

__all__ = [
    "CSP",
    "CT",
    "DDE",
    "DDF",
    "DE",
    "DT",
    "PN",
    "SDF",
    "SR",
    "Actor",
    "ActorError",
    "CapacityError",
    "CausalityError",
    "Change",
    "ChannelSnapshot",
    "CheckpointError",
    "Checkpoints",
    "Chosen",
    "Composite",
    "DeadLetter",
    "DeadlockError",
    "EndOfStream",
    "Error",
    "Input",
    "Inspector",
    "Listener",
    "Modal",
    "ModelError",
    "NoValue",
    "Output",
    "OverrunError",
    "ParameterError",
    "ReplayError",
    "Result",
    "Run",
    "Snapshot",
    "State",
    "Supervision",
    "SweepTable",
    "TaskSnapshot",
    "Variable",
    "WorkerLostError",
    "ZenoError",
    "actors",
    "change",
    "check",
    "choose",
    "draw",
    "due",
    "first",
    "io",
    "load",
    "logger",
    "lowlevel",
    "meet",
    "microstep",
    "now",
    "offer",
    "plot",
    "process",
    "remote",
    "rng",
    "run",
    "safe_point",
    "sleep",
    "start",
    "stop",
    "supervise",
    "sweep",
    "testing",
]
