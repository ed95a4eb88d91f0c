"""The inputs of loaded actors, which convert each token on delivery, as Ptolemy II's do."""

from __future__ import annotations

from typing import Any

from ptasync.kernel.port import Input
from ptasync.lowlevel import Port
from ptasync.moml.values import convert

_HELD: Any = Input.__dict__["token"]


class ConvertingInput(Input[Any]):
    """Converts to its `token_type`, which is the Python type until inference replaces it."""

    __slots__ = ()

    def _get(self) -> Any:
        return _HELD.__get__(self)

    def _set(self, value: Any) -> None:
        _HELD.__set__(self, value if value is None else convert(value, self.token_type))

    token = property(_get, _set)

    def show(self, tokens: list[Any]) -> None:
        super().show([convert(token, self.token_type) for token in tokens])

    async def receive(self) -> Any:
        return convert(await super().receive(), self.token_type)

    async def __anext__(self) -> Any:
        return convert(await super().__anext__(), self.token_type)


def converting(port: Port) -> Port:
    """To take the place of a single input that is not connected yet. Others stay as they are."""
    if not isinstance(port, Input) or port.multi:
        return port
    made = ConvertingInput(optional=port.optional, rate=port.rate, feedthrough=port.feedthrough)
    made.owner, made.name, made.token_type = port.owner, port.name, port.token_type
    return made


def changes(port: Input[Any], sample: Any) -> bool:
    """Whether the port converts tokens like this one. Fused code passes them by unconverted."""
    return any(type(convert(sample, lane.token_type)) is not type(sample) for lane in port)
