"""Arithmetic on anything that has Python's operators: numbers, arrays, fractions."""

from __future__ import annotations

from typing import Any

from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output


class Scale(Actor):
    """output = factor * input."""

    input = Input[Any]()
    output = Output[Any]()
    factor: Any

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self.factor * self.input.value)


class Add(Actor):
    """output = the sum of the present lanes of `input`, less those of `minus`."""

    input = Input[Any](multi=True, optional=True)
    minus = Input[Any](multi=True, optional=True)
    output = Output[Any]()

    def preinitialize(self) -> None:
        if not (self.input.connected or self.minus.connected):
            raise ValueError("neither `input` nor `minus` is connected. Connect an output to one.")

    def fire(self) -> None:
        total = None
        for lane in self.input._lanes:
            if lane.present:
                total = lane._value if total is None else total + lane._value
        for lane in self.minus._lanes:
            if lane.present:
                total = -lane._value if total is None else total - lane._value
        if total is not None:
            self.output.set(total)
