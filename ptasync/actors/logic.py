"""Boolean gates. They answer as soon as the inputs known so far decide, so loops may hold them."""

from __future__ import annotations

from typing import ClassVar

from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output


class _Gate(Actor):
    input = Input[bool](multi=True)
    output = Output[bool]()
    strict = False
    _decisive: ClassVar[bool]  # one lane with this value settles the output

    def fire(self) -> None:
        if self._decisive in map(bool, self.input.values):
            self.output.set(self._decisive)
        elif self.input.known and self.input.present:
            self.output.set(not self._decisive)


class And(_Gate):
    """output = whether all the present lanes are true. One false lane decides, whatever the rest.

    It is absent when every lane is.
    """

    _decisive: ClassVar[bool] = False


class Or(_Gate):
    """output = whether any present lane is true. One true lane decides, whatever the rest.

    It is absent when every lane is.
    """

    _decisive: ClassVar[bool] = True


class Not(Actor):
    """output = not input. It is absent, or unknown, as long as the input is."""

    input = Input[bool]()
    output = Output[bool]()

    def fire(self) -> None:
        if self.input.present:
            self.output.set(not self.input.value)
