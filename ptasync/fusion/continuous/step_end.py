"""The instant at the end of a step that meets no event, as generated code."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from ptasync.actors.continuous import Jumping
from ptasync.directors.continuous import Dynamic
from ptasync.directors.fixed_point.instant import Instant
from ptasync.directors.fixed_point.signals import Node
from ptasync.directors.stepping import Stepper
from ptasync.fusion.code import Code
from ptasync.fusion.continuous.circuit import Circuit, gives_its_state
from ptasync.fusion.fitness import MOST_MEMBERS
from ptasync.fusion.line import formula_of
from ptasync.fusion.reaction import Reaction


class CompiledStepEnd(Reaction):
    """What follows from the states by formulas needs no ports."""

    def __init__(self, instant: Instant, nodes: list[Node], dynamics: list[Dynamic]) -> None:
        pure: dict[Node, None] = {}
        for node in nodes:
            writers = (instant.signals.writer(port).node for port in node.needs)
            if len(pure) < MOST_MEMBERS and _is_pure(node) and all(w in pure for w in writers):
                pure[node] = None
        fired = [n for n in nodes if n not in pure and (n.wires or _has_a_firing(n))]
        super().__init__(instant, nodes, fired)
        self._touched = [node for node in nodes if node not in pure or _may_jump(node)]
        self._quiet = [node.task for node in pure if not _may_jump(node)]
        self._channels = [channel for node in pure for channel in node.task.channels_out()]
        self._circuit = circuit = Circuit(pure)
        inputs = [port for node in self._touched for port in node.task.inputs]
        circuit.connect(inputs)
        self._shown = [port for port in inputs if circuit.variable(port)]
        self._states = {part: f"s{index}" for index, part in enumerate(dynamics)}
        for node in nodes:
            node.task.fused = not node.task.is_process

    @cached_property
    def take(self) -> Callable[..., Any]:
        writers = self._write_formulas, self._write_firings, self._write_commit, self._write_hiding
        return self._build("y, inputs=False", *writers)

    async def finish(self, error: BaseException) -> None:
        instant: Any = self._instant
        await instant.take_over(self, self.take, error, inputs=False)
        await instant.commit()

    def retract(self) -> None:
        super().retract()
        self._circuit.hide()

    def count(self, instants: int) -> None:
        self.runs += instants
        for task in self._quiet:
            task.firings += instants
        for channel in self._channels:
            channel.sent += instants

    def _write_formulas(self, code: Code) -> None:
        code.add(f"{', '.join(self._states.values())}, = y")
        for part, variable in self._states.items():
            code.add(f"{code.name(part)}.state = {variable}")
        with code.block("try"):
            self._circuit.write_presence(code, self._shown)
            self._circuit.write(code, self._states, self._shown)
        code.add("except Exception as error: return error")

    def _write_hiding(self, code: Code) -> None:
        for port in self._shown:
            code.add(f"{code.name(port)}.present = False")


def _is_pure(node: Node) -> bool:
    task = node.task
    if task.is_process or task.suspends or type(node.stepper) is not Stepper:
        return False
    if any(port.probe for port in task.outputs):
        return False
    return gives_its_state(task) or "{f}" not in (formula_of(task) or "{f}")


def _has_a_firing(node: Node) -> bool:
    return type(node.stepper) is not Stepper or node.task.overrides("fire")


def _may_jump(node: Node) -> bool:
    actor = node.task.actor
    if getattr(node.postfire, "__func__", None) is Jumping.postfire and isinstance(actor, Jumping):
        return actor.reset.connected or actor.impulse.connected
    return node.postfire is not None
