"""Ptolemy II's classes for records. The file adds a port for each field."""

from __future__ import annotations

from typing import Any

from ptasync.kernel.port import Input, Output
from ptasync.moml import values
from ptasync.moml.binding import Loaded
from ptasync.moml.classes.joining import Joining
from ptasync.moml.inference import Types
from ptasync.moml.objects import Object
from ptasync.moml.table import ptolemy
from ptasync.moml.values import UNKNOWN, Record, Type


def _label(owner: Object, port: str) -> str:
    """A port's name cannot hold a period, so a label that does is its display name."""
    declared = owner.ports.get(port)
    return (declared and declared.text("_displayName")) or port


def _record(token: Any) -> Record:
    if not isinstance(token, Record):
        raise TypeError(f"it needs a record, and got {values.to_text(token)}.")
    return token


def _added_fields(types: Types, own: str | None = None) -> dict[str, Type]:
    return {
        _label(types.scope.source, name): types[name]
        for name, terminal in types.terminals.items()
        if terminal.is_input and name != own and terminal.width()
    }


def _assembled_types(types: Types) -> None:
    types.at_least("output", values.record_of(_added_fields(types)))


@ptolemy("actor.lib.RecordAssembler", open=True, infer=_assembled_types)
class RecordAssembler(Joining):
    """A port that is not connected makes no field."""

    output = Output[Record]()

    def needs(self) -> list[Input[Any]]:
        inputs = {
            _label(self.origin.source, name): port[0]
            for name, port in self.origin.added.items()
            if isinstance(port, Input) and port.connected
        }
        self._labels = list(inputs)
        return list(inputs.values())

    def join(self, tokens: list[Any]) -> None:
        self.output.set(Record(dict(zip(self._labels, tokens, strict=True))))


def _updated_types(types: Types) -> None:
    # A record type loses fields as it rises, so nothing is said until the input's are known.
    if types["input"] != UNKNOWN:
        fields = {**values.fields_of(types["input"]), **_added_fields(types, "input")}
        types.at_least("output", values.record_of(fields))


@ptolemy("actor.lib.RecordUpdater", open=True, infer=_updated_types)
class RecordUpdater(RecordAssembler):
    input = Input[Any]()

    def needs(self) -> list[Input[Any]]:
        return [self.input, *super().needs()]

    def join(self, tokens: list[Any]) -> None:
        updates = dict(zip(self._labels, tokens[1:], strict=True))
        self.output.set(Record({**_record(tokens[0]), **updates}))


def _field_types(types: Types) -> None:
    fields = values.fields_of(types["input"])
    for name, terminal in types.terminals.items():
        if terminal.is_output:
            types.at_least(name, fields.get(_label(types.scope.source, name), UNKNOWN))


@ptolemy("actor.lib.RecordDisassembler", open=True, infer=_field_types)
class RecordDisassembler(Loaded):
    """A port whose field the record lacks has no token."""

    input = Input[Any]()

    def initialize(self) -> None:
        self._outputs = [
            (_label(self.origin.source, name), port)
            for name, port in self.origin.added.items()
            if isinstance(port, Output)
        ]

    def fire(self) -> None:
        if self.input.present:
            record = _record(self.input.value)
            for label, port in self._outputs:
                if label in record:
                    port.set(record[label])
