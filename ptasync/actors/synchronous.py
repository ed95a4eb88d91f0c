"""Actors that remember from tick to tick, or that decide before all their inputs are known."""

from __future__ import annotations

from dataclasses import field
from typing import Generic

from ptasync.actors._parameters import INITIAL
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output, T


class Delay(Actor, Generic[T]):
    """output = `initial`, and from then on the input of the firing before, absent or not.

    It breaks a feedback loop under every director.
    """

    input = Input[T](feedthrough=False)
    output = Output[T]()
    initial: T = field(metadata=INITIAL)
    held: list[T] = field(default_factory=list, init=False)

    def initialize(self) -> None:
        self.lowlevel.task.always = True
        self.held = [self.initial]

    def fire(self) -> None:
        if self.held:
            self.output.set(self.held[0])

    def postfire(self) -> None:
        self.held = self.input.values


class Pre(Actor, Generic[T]):
    """a, b, c, ... becomes `initial`, a, b, ..., present just when the input is.

    It must know whether its input is present, so it breaks no loop: `Delay` does.
    """

    input = Input[T]()
    output = Output[T]()
    initial: T
    held: list[T] = field(default_factory=list, init=False)

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self.held[0] if self.held else self.initial)

    def postfire(self) -> None:
        self.held = self.input.values or self.held


class Current(Actor, Generic[T]):
    """output = the latest input that was present, at every instant from the first such on."""

    input = Input[T]()
    output = Output[T]()
    held: list[T] = field(default_factory=list, init=False)

    def initialize(self) -> None:
        self.lowlevel.task.always = True

    def fire(self) -> None:
        if latest := self.input.values or self.held:
            self.output.set(latest[0])

    def postfire(self) -> None:
        self.held = self.input.values or self.held


class When(Actor, Generic[T]):
    """output = input where `control` is present and true, and absent elsewhere."""

    input = Input[T]()
    control = Input[bool]()
    output = Output[T]()
    strict = False

    def fire(self) -> None:
        wanted = self.control.present and self.control.value
        if wanted and self.input.present:
            self.output.set(self.input.value)
        elif (self.control.known and not wanted) or (self.input.known and not self.input.present):
            self.output.clear()


class Default(Actor, Generic[T]):
    """output = input where that is present, whatever `fallback` is, and `fallback` elsewhere."""

    input = Input[T]()
    fallback = Input[T]()
    output = Output[T]()
    strict = False

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self.input.value)
        elif self.input.known and self.fallback.present:
            self.output.set(self.fallback.value)
