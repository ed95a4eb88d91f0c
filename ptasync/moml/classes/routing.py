"""Switches, selects, multiplexors, commutators and merges."""

from __future__ import annotations

from dataclasses import field
from typing import Any

from ptasync.actors import routing
from ptasync.kernel.actor import Actor
from ptasync.kernel.context import first
from ptasync.kernel.port import Input, Output
from ptasync.moml.binding import Loaded
from ptasync.moml.inference import Types
from ptasync.moml.table import define, parameter, ptolemy
from ptasync.moml.values import Int, equal, less, lub


def pass_on(inputs: Input[Any], outputs: Output[Any]) -> None:
    """Each channel's token, to the output channel of the same number."""
    for source, target in zip(inputs, outputs, strict=False):
        if source.present:
            target.set(source.value)


define("actor.lib.Multiplexor", actor=routing.Multiplexer, rename={"select": "control"})


@ptolemy("actor.lib.BooleanMultiplexor", declared={"select": "boolean"})
class BooleanMultiplexor(Actor):
    """The latest `select` holds, and before the first nothing passes."""

    true_input = Input[Any]()
    false_input = Input[Any]()
    select = Input[Any]()
    output = Output[Any]()
    setting: bool | None = field(default=None, init=False)
    strict = False

    def _choice(self) -> bool | None:
        return bool(self.select.value) if self.select.present else self.setting

    def fire(self) -> None:
        if self.select.known:
            choice = self._choice()
            chosen = self.true_input if choice else self.false_input
            if choice is not None and chosen.present:
                self.output.set(chosen.value)
            elif choice is None or chosen.known:
                self.output.clear()

    def postfire(self) -> None:
        self.setting = self._choice()


@ptolemy("actor.lib.Switch")
class Switch(routing.Demultiplexer[Any]):
    """Starts at channel 0. A token for a channel that is not there is dropped."""

    def fire(self) -> None:
        index = (self.control.value if self.control.present else self.setting) or 0
        if self.input.present and 0 <= index < len(self.output):
            self.output[index].set(self.input.value)


@ptolemy(
    "actor.lib.BooleanSwitch",
    declared={"control": "boolean"},
    same_width=[("input", "trueOutput"), ("input", "falseOutput")],
)
class BooleanSwitch(Actor):
    """Steers every channel. The latest `control` holds, and before the first it is false."""

    input = Input[Any](multi=True)
    control = Input[Any]()
    true_output = Output[Any](multi=True)
    false_output = Output[Any](multi=True)
    setting: bool = field(default=False, init=False)

    def _choice(self) -> bool:
        return bool(self.control.value) if self.control.present else self.setting

    def fire(self) -> None:
        pass_on(self.input, self.true_output if self._choice() else self.false_output)

    def postfire(self) -> None:
        self.setting = self._choice()


@ptolemy(
    "actor.lib.BooleanSelect",
    declared={"control": "boolean"},
    same_width=[("output", "trueInput"), ("output", "falseInput")],
)
class BooleanSelect(Actor):
    """Each control token takes a token from every channel of one input. The other's wait."""

    true_input = Input[Any](multi=True)
    false_input = Input[Any](multi=True)
    control = Input[Any]()
    output = Output[Any](multi=True)
    inline = True
    _sets_rates = True

    async def run(self) -> None:
        async for choice in self.control:
            for index, lane in enumerate(self.true_input if choice else self.false_input):
                token = await lane.receive()
                if index < len(self.output):
                    await self.output[index].send(token)


class _InTurn(Loaded):
    size: int = parameter("1", name="blockSize")
    _sets_rates = True

    def changed(self, name: str) -> None:
        super().preinitialize()
        for port in self.lowlevel.ports.values():
            for lane in port:
                lane.rate = port.rate
        for output in self.lowlevel.task.outputs:
            if output.queues is not output.channels:  # a clocked director's room for one firing
                for outbox in output.queues:
                    outbox.capacity = max(output.rate, 1)


@ptolemy("actor.lib.Commutator")
class Commutator(_InTurn, routing.Commutator[Any]):
    """Follows changes of `blockSize`."""


@ptolemy("actor.lib.Distributor")
class Distributor(_InTurn, routing.Distributor[Any]):
    """Follows changes of `blockSize`."""


def _one_type(types: Types) -> None:
    common = lub(types["inputA"], types["inputB"])
    for port in ("inputA", "inputB", "output"):
        types.at_least(port, common)


@ptolemy("actor.lib.OrderedMerge", declared={"selectedA": "boolean"}, infer=_one_type)
class OrderedMerge(Actor):
    """Of equals, the one that has waited goes first. It stops when either input does."""

    input_a = Input[Any]()
    input_b = Input[Any]()
    output = Output[Any]()
    selected_a = Output[Any]()
    eliminate_duplicates: bool = parameter("false")
    inline = True
    _sets_rates = True

    async def run(self) -> None:
        reading, resting = self.input_b, self.input_a
        waiting, previous = await resting.receive(), None
        while True:
            token, origin = await reading.receive(), reading
            if not less(token, waiting):
                token, waiting, origin = waiting, token, resting
                reading, resting = resting, reading
            if not (self.eliminate_duplicates and previous is not None and equal(token, previous)):
                await self.output.send(token)
                await self.selected_a.send(origin is self.input_a)
            previous = token


@ptolemy("domains.pn.kernel.NondeterministicMerge", declared={"channel": "int"})
class NondeterministicMerge(routing.Merge[Any]):
    """`channel` tells where each token came from."""

    channel = Output[Any]()

    async def run(self) -> None:
        while len(self.input):
            await first(self.input)
            for index, lane in enumerate(self.input):
                if lane.task.operations.has_token(lane):
                    await self.output.send(await lane.receive())
                    await self.channel.send(Int(index))
