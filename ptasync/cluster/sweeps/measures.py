"""What a row says about its run."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy

from ptasync.actors.sinks import Recorder
from ptasync.cluster.sweeps.grid import GridError
from ptasync.io.files import in_model
from ptasync.io.plain import plain
from ptasync.kernel.composite import Composite
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Output
from ptasync.runtime.listener import Listener
from ptasync.runtime.snapshot import Result

Measure = Callable[[Composite, Result], object]
_DEEPEST = 50


class _Summary:
    def __init__(self) -> None:
        self._count = 0
        self._last: object = None
        self._total: float | None = 0.0  # None once a token is no number

    def add(self, token: Any) -> None:
        self._count += 1
        self._last = token
        if self._total is not None:
            try:
                is_number = isinstance(token, float | int | numbers.Real | Decimal | numpy.bool_)
                self._total = self._total + float(token) if is_number else None
            except OverflowError:
                self._total = None

    def columns(self, name: str) -> dict[str, object]:
        mean = self._total / self._count if self._count and self._total is not None else None
        return {f"{name}.count": self._count, f"{name}.last": self._last, f"{name}.mean": mean}


class Ports(Listener):
    """Summarises the tokens of outputs as they pass, and keeps only the last."""

    def __init__(self, model: Composite, ports: Sequence[str]) -> None:
        self.ports = ports
        self._summaries = {lane.full_name: _Summary() for name in ports for lane in model[name]}

    def on_token(self, port: str, time: float, microstep: int, value: Any) -> None:
        if port not in self._summaries:
            self._summaries[port] = _Summary()
        self._summaries[port].add(value)

    def columns(self) -> dict[str, object]:
        return {
            k: v for name, each in self._summaries.items() for k, v in each.columns(name).items()
        }


def check_ports(model: Composite, record: Sequence[str]) -> None:
    for name in record:
        try:
            found = model[name]
        except ModelError as error:
            raise GridError(f"cannot record {name}: {error}") from None
        if not isinstance(found, Output):
            raise GridError(f"cannot record {name}: it is not an output port. Write actor.output.")


def of_recorders(model: Composite, result: Result) -> dict[str, object]:
    columns: dict[str, object] = {}
    for recorder in sorted(in_model(model, Recorder), key=lambda actor: actor.lowlevel.label):
        summary = _Summary()
        for token in recorder.values:
            summary.add(token)
        columns |= summary.columns(recorder.lowlevel.label)
    return columns


def as_columns(measured: object) -> dict[str, Any]:
    named = measured if isinstance(measured, Mapping) else {"value": measured}
    return {str(name): _data(value) for name, value in named.items()}


def _data(value: Any, depth: int = 0) -> Any:
    """Like `plain`, but numbers stay numbers. A journal then gives the same row as a run."""
    if isinstance(value, numpy.ndarray | numpy.number) and value.dtype.kind in "fiu":
        value = value.tolist()
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, int):
        return float(value)
    if depth < _DEEPEST and type(value) in (list, tuple):
        return [_data(item, depth + 1) for item in value]
    if depth < _DEEPEST and type(value) is dict:
        return {str(key): _data(item, depth + 1) for key, item in value.items()}
    return plain(value)
