"""The inputs of loaded actors, which convert each token on delivery, as Ptolemy II's do."""

from __future__ import annotations

from typing import Any

from ptasync.kernel.port import Input, Port
from ptasync.moml.values import UNKNOWN, convert

_HELD: Any = Input.__dict__["token"]


class ConvertingInput(Input[Any]):
    """Converts to its `token_type`, which is set once the model's types have been inferred."""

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
    made.owner, made.name, made.token_type = port.owner, port.name, UNKNOWN
    return made
