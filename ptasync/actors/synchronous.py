"""Actors that remember from tick to tick, or that decide before all their inputs are known."""

from __future__ import annotations

from dataclasses import field
from typing import Generic

from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output, T


class Delay(Actor, Generic[T]):
    """output = `initial`, and from then on the input of the firing before, absent or not.

    It breaks a feedback loop under every director.
    """

    input = Input[T](feedthrough=False)
    output = Output[T]()
    initial: T
    held: list[T] = field(default_factory=list, init=False)

    def initialize(self) -> None:
        self._task.always = True
        self.held = [self.initial]

    def fire(self) -> None:
        if self.held:
            self.output.set(self.held[0])

    def postfire(self) -> None:
        self.held = self.input.values
