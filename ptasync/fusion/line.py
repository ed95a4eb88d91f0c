"""Straight-line code for some actors' firings, with tokens in variables in place of channels."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from types import CoroutineType
from typing import Any, NamedTuple

from numpy import ndarray

from ptasync.actors.functions import Map, as_token
from ptasync.fusion.code import Code
from ptasync.fusion.fitness import own_form
from ptasync.fusion.handover import Call, Hook, Unusual, tokens_of
from ptasync.kernel.channel import NO_TOKEN, read_only
from ptasync.kernel.errors import SET_IN_POSTFIRE
from ptasync.kernel.fields import is_ours
from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Task

_MOST_OPERANDS = 128  # Python's compiler recurses over a long sum


def check_result(token: Any, harmless: type | None) -> tuple[Any, type | None]:
    """Look at a function's result as `Map` does. Return that, and a type that needs no look."""
    if type(token) in (ndarray, CoroutineType):
        return as_token(token), harmless
    return token, type(token)


NAMES = {
    "NO_TOKEN": NO_TOKEN,
    "Unusual": Unusual,
    "ndarray": ndarray,
    "read_only": read_only,
    "check_result": check_result,
}
"""What the lines refer to, besides the model's objects and a `cursor`."""


class Mark(NamedTuple):
    """A line's step, and whether what it raises is the actor's, or a test's, or is to be redone."""

    step: int
    blame: str


class Line:
    """Writes steps one by one. A port that is not `sure` of a token may hold NO_TOKEN."""

    def __init__(self, code: Code, sure: Collection[Output[Any]]) -> None:
        self.code = code
        self.variables: dict[Input[Any] | Output[Any], str] = {}
        self.shown: list[Input[Any]] = []  # to be present for as long as the code runs
        self.steps: list[tuple[Task, Hook]] = []
        self._sure = set(sure)

    def variable(self, port: Input[Any] | Output[Any]) -> str:
        """An input without a variable of its own has its writer's."""
        if isinstance(port, Input) and port not in self.variables:
            assert port.channel is not None
            return self.variable(port.channel.source)
        return self.variables.setdefault(port, f"v{len(self.variables)}")

    def is_sure(self, port: Output[Any]) -> bool:
        return port in self._sure

    def fire(self, task: Task) -> None:
        inputs = [port for port in task.inputs if port.connected]
        if (formula := formula_of(task)) is not None:
            self._evaluate(task, formula, inputs)
            return
        code = self.code
        for port in inputs:
            if port.feedthrough:
                self.shown.append(port)
                code.add(f"{code.name(port)}.token = {self.variable(port)}")
        if not (task.outputs or task.overrides("fire")):
            return
        test = self._call(task, "fire")
        for output in task.outputs:
            tokens, token = code.name(output.tokens), self.variable(output)
            if output in self._sure:
                code.add(f"{token}, = {tokens}", test)
            else:
                code.add(f"if len({tokens}) > 1: raise Unusual", test)
                code.add(f"{token} = {tokens}[0] if {tokens} else NO_TOKEN")
                code.add(f"{code.name(output)}.cleared = False")
        if not task.overrides("postfire"):
            self.forget_outputs(task)

    def forget_outputs(self, task: Task) -> None:
        for output in task.outputs:
            self.code.add(f"{self.code.name(output.tokens)}.clear()")

    def postfire(self, task: Task) -> None:
        if not task.overrides("postfire"):
            return
        code = self.code
        late = [port for port in task.inputs if port.connected and not port.feedthrough]
        for port in late:
            code.add(f"{code.name(port)}.token = {self.variable(port)}")
            code.add(f"{code.name(port)}.present = True")
        test = self._call(task, "postfire")
        for output in task.outputs:
            count = "1" if output in self._sure else f"({self.variable(output)} is not NO_TOKEN)"
            code.add(f"if len({code.name(output.tokens)}) != {count}: raise Unusual", test)
        self.forget_outputs(task)
        for port in late:
            code.add(f"{code.name(port)}.present = False")

    def _call(self, task: Task, hook: Hook) -> Mark:
        code, step = self.code, len(self.steps)
        self.steps.append((task, hook))
        code.add(f"cursor.task = {code.name(task)}")
        code.add(f"waiting = {code.name(getattr(task, hook))}()", Mark(step, "actor"))
        code.add("if waiting is not None: raise Unusual", Mark(step, "waiting"))
        return Mark(step, "test")

    def _evaluate(self, task: Task, formula: str, inputs: list[Input[Any]]) -> None:
        """Arithmetic has no side effects, so the actor itself can be left to fail."""
        code, calls = self.code, "{f}" in formula
        mark = Mark(len(self.steps), "actor" if calls else "redo")
        self.steps.append((task, "fire"))
        (output,) = task.outputs
        self._sure.add(output)
        actor, token = code.name(task.actor), self.variable(output)
        function = f"f{mark.step}"
        if calls:
            code.add(f"cursor.task = {code.name(task)}")
            code.start_with(f"{function} = {actor}.f")  # a transition may have assigned it
        expression = formula.format(*map(self.variable, inputs), self=actor, f=function)
        code.add(f"{token} = {expression}", mark)
        if calls and isinstance(task.actor, Map):
            kind = f"k{mark.step}"
            code.start_with(f"{kind} = None")
            look = f"{token}, {kind} = check_result({token}, {kind})"
            code.add(f"if {token}.__class__ is not {kind}: {look}", mark)
        else:
            code.add(f"if {token}.__class__ is ndarray: {token} = read_only({token})")

    def record(self, error: BaseException, frame: Mapping[str, Any]) -> list[Call]:
        """The steps of a pass that `error` has cut short, the one that it came from last."""
        mark = self.code.mark_of(error)
        if mark is None or (mark.blame != "actor" and not isinstance(error, Exception)):
            raise error  # such as Ctrl-C
        record = [Call(task, hook) for task, hook in self.steps[: mark.step]]
        for made in record:
            for port in made.task.outputs if made.hook == "fire" else ():
                token = frame[self.variables[port]]
                made.tokens[port] = [] if token is NO_TOKEN else [token]
        task, hook = self.steps[mark.step]
        if mark.blame != "redo":
            last = Call(task, hook, tokens_of(task) if hook == "fire" else {})
            if mark.blame == "actor":
                last.error = error
            elif mark.blame == "waiting":
                last.waiting = frame["waiting"]
            elif hook == "postfire":
                last.error, last.outputs_after = RuntimeError(SET_IN_POSTFIRE), tokens_of(task)
            record.append(last)
        return record


def formula_of(task: Task) -> str | None:
    """A library actor's one output as an expression, given a token at each connected input.

    `{0}`, `{1}`, ... are those tokens, `{self}` is the actor, and `{f}` its field of that name.
    """
    method: Any = None if task.overrides("postfire") else own_form(task, "fire_formula")
    fits = len(task.outputs) == 1 and len(task.inputs) <= _MOST_OPERANDS
    formula: str | None = method() if is_ours(method) and fits else None
    return formula
