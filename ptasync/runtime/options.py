"""The options of one run, checked once and handed on whole."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, get_args

from ptasync.kernel.errors import ModelError
from ptasync.kernel.pace import Overrun
from ptasync.kernel.time import Seconds

if TYPE_CHECKING:
    from ptasync.runtime.checkpoint import Checkpoints
    from ptasync.runtime.inspection import Inspection
    from ptasync.runtime.listener import Listener


@dataclass(frozen=True, kw_only=True)
class Options:
    """`pt.run` says what each means."""

    until: Seconds | None = None
    iterations: int | None = None
    realtime: bool | float = False
    overrun: Overrun = "catch_up"
    max_lag: float = 0.1
    checkpoint: str | PathLike[str] | Checkpoints | None = None
    record_inputs: str | PathLike[str] | None = None
    replay: str | PathLike[str] | None = None
    seed: int | None = None
    fuse: bool = True
    cluster: str | bool = True
    listeners: Iterable[Listener] = ()
    inspect: bool | int | Inspection = False
    paused: bool = False

    def __post_init__(self) -> None:
        realtime, overrun, cluster = self.realtime, self.overrun, self.cluster
        if realtime is not False and not _is_positive(realtime):
            raise ModelError(f"realtime is True, False or a speed above zero, not {realtime!r}.")
        if overrun not in get_args(Overrun):
            raise ModelError(f"overrun is 'catch_up', 'slip' or 'raise', not {overrun!r}.")
        if overrun != "catch_up" and not realtime:
            raise ModelError(
                f"overrun={overrun!r} needs a clock to fall behind. Add realtime=True."
            )
        if not _is_positive(self.max_lag):
            raise ModelError(f"max_lag must be a positive number of seconds, not {self.max_lag!r}.")
        if not (isinstance(cluster, bool) or (isinstance(cluster, str) and cluster.strip())):
            raise ModelError(
                f"cluster is True, False or the address of a Ray cluster, not {cluster!r}."
            )


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf
