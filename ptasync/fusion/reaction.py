"""One kind of instant of a fixed-point level, written out with no agenda.

Which actors an instant can reach follows from those that it begins with. Without a loop among
them, their order is fixed, and all that is left to decide is which have a token.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Generator
from functools import cached_property
from typing import Any

from ptasync.directors.fixed_point.instant import Instant
from ptasync.directors.fixed_point.signals import Node, Wire, readers
from ptasync.fusion.code import Code
from ptasync.fusion.handover import Call, Unusual, tokens_of
from ptasync.kernel.errors import SET_IN_POSTFIRE
from ptasync.kernel.port import Input
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Abort

MOST_NODES = 256

_NAMES = {"Unusual": Unusual, "Abort": Abort, "SET_IN_POSTFIRE": SET_IN_POSTFIRE}


def objection(node: Node) -> str | None:
    if node.unit is not node:
        return "it is in a loop without a delay"
    return None if all(wire.plain for wire in node.wires) else "its tokens are copied"


def cone(instant: Instant, roots: Collection[Node]) -> list[Node] | None:
    """The nodes that may fire, in order, unless they are too many or one cannot be fused."""
    entry = instant.signals.entry
    found, pending = {entry, *roots}, [entry, *roots]
    while pending:
        node = pending.pop()
        if objection(node) is not None or len(found) > MOST_NODES + 1:
            return None
        for reader in readers(node):
            if reader not in found:
                found.add(reader)
                pending.append(reader)
    return sorted(found - {entry}, key=lambda node: node.rank)


class Reaction:
    """Signals stay in their ports, where nested levels, guards and the director look for them.

    `evaluate` returns None, or else the error at which it stopped firing. `step` evaluates and
    commits, with no coroutine to pay for. Any result but None must be given to `finish`.
    """

    def __init__(self, instant: Instant, roots: Collection[Node], fired: list[Node]) -> None:
        self.breaks = self.runs = 0
        self._instant, self._signals = instant, instant.signals
        self._roots, self._fired = set(roots), fired
        self._wires = [wire for node in (self._signals.entry, *fired) for wire in node.wires]
        self._reached = {port for wire in self._wires for port in wire.targets}
        touched = {*fired, *(reader for wire in self._wires for _, reader in wire.late)}
        self._touched = sorted(touched - {self._signals.exit}, key=lambda node: node.place)
        self._codes: dict[Callable[..., Any], Code] = {}
        self._steps: Generator[Any, None, None]
        for node in fired:
            node.task.fused = node.task.actor is not None and not node.task.is_process

    def pays(self) -> bool:
        """False once the unusual has turned out to be usual here."""
        return self.breaks <= 8 + self.runs // 8

    @cached_property
    def evaluate(self) -> Callable[..., Any]:
        return self._build("inputs", self._write_firings)

    @cached_property
    def commit(self) -> Callable[..., Any]:
        return self._build("", self._write_commit)

    @cached_property
    def step(self) -> Callable[[], Any]:
        code = self._code("def react(cursor, inputs=False):")
        with code.block("while True"):
            self._write_firings(code, "yield", "yield error; continue")
            self._write_commit(code, "yield")
            code.add(f"{code.name(self)}.runs += 1")
            code.add("yield")
        self._steps = code.build()(CURSOR.get())
        step: Callable[[], Any] = self._steps.__next__
        self._codes[step] = code
        return step

    async def finish(self, result: Any) -> BaseException | None:
        """Wait for all that a step waits for. Return the error at which it stopped firing."""
        while not (result is None or isinstance(result, BaseException)):
            failure = None
            try:
                await result
            except (Exception, Abort) as error:
                failure = error
            result = self.step() if failure is None else self._steps.throw(failure)
        return result

    def retract(self) -> None:
        for wire in self._wires:
            wire.tokens.clear()
            for port in wire.targets:
                port.present = False

    def record(self, function: Callable[..., Any], error: BaseException) -> list[Call]:
        """The firings that `function` made before it met `error`. Their signals are retracted."""
        count, blamed = self._codes[function].mark_of(error) or (0, False)
        record = [Call(node.task, "fire", tokens_of(node.task)) for node in self._fired[:count]]
        if blamed:
            record[-1].error = error
        self.retract()
        self.breaks += 1
        return record

    def _build(self, arguments: str, *writers: Callable[[Code], None]) -> Callable[..., Any]:
        code = self._code(f"async def react(cursor, {arguments}):")
        for write in writers:
            write(code)
        code.add("cursor.task = before")
        function = code.build()
        self._codes[function] = code
        return function

    def _code(self, header: str) -> Code:
        code = Code(header, instant=self._instant, raised=self._raised, **_NAMES)
        code.add("before = cursor.task")
        return code

    def _raised(self, node: Node, error: BaseException) -> None:
        touched = node.touched
        node.touched = True  # or it would be listed, for a retraction that is not to come
        self._instant.raised(node, error)
        node.touched = touched

    def _when(self, code: Code, node: Node, ports: Collection[Input[Any]]) -> str | None:
        if node.standing:
            return None
        if node in self._roots:
            return f"if not {code.name(node)}.retired"
        present = " or ".join(f"{code.name(p)}.present" for p in ports if p in self._reached)
        return f"if ({present}) and not {code.name(node)}.retired"

    def _write_firings(
        self, code: Code, wait: str = "await", give_up: str = "return error"
    ) -> None:
        entry = zip(self._instant.level.inputs, self._signals.entry.wires, strict=True)
        with code.block("try"):
            for port, wire in entry:
                outer = code.name(port)
                with code.block(f"if inputs and {outer}.present"):
                    code.add(f"if {outer}.batch is not None: raise Unusual")
                    code.add(f"{code.name(wire.tokens)}.append({outer}.token)")
                    self._write_carrying(code, wire, None)
                code.add(f"elif inputs and not {outer}.known: raise Unusual")
            for count, node in enumerate(self._fired, 1):
                with code.block(self._when(code, node, node.needs)):
                    self._write_call(code, node, node.fire, wait, (count, True))
                    for wire in node.wires:
                        with code.block(f"if {code.name(wire.tokens)}"):
                            self._write_carrying(code, wire, (count, False))
                        code.add(f"else: {code.name(wire.port)}.cleared = False")
        with code.block("except (Exception, Abort) as error"):
            code.add("cursor.task = before")
            code.add(give_up)

    @staticmethod
    def _write_carrying(code: Code, wire: Wire, mark: object) -> None:
        code.add(f"token, = {code.name(wire.tokens)}", mark)
        for port in wire.targets:
            code.add(f"{code.name(port)}.token = token; {code.name(port)}.present = True")

    @staticmethod
    def _write_call(code: Code, node: Node, step: object, wait: str, mark: object = None) -> None:
        code.add(f"cursor.task = {code.name(node.task)}")
        code.add(f"waiting = {code.name(step)}()", mark)
        code.add(f"if waiting is not None: {wait} instant.wait({code.name(node)}, waiting)", mark)

    def _write_commit(self, code: Code, wait: str = "await") -> None:
        for node in self._touched:
            name, task = code.name(node), code.name(node.task)
            with code.block(self._when(code, node, node.task.inputs)):
                code.add(f"{task}.firings += 1")
                if node.postfire is not None:
                    with code.block(f"if {task}.outcome is None"):
                        self._write_postfire(code, node, wait)
                ended = f"{task}.outcome is not None or ({name}.closing and not {task}.requests)"
                code.add(f"if {ended}: instant.retiring.append({name})")
        code.add("cursor.task = before")
        if any(node.postfire is not None for node in self._touched):
            code.add("if instant.failed: raise Abort")
        for wire in self._wires:
            tokens, port = code.name(wire.tokens), code.name(wire.port)
            with code.block(f"if {tokens}"):
                for channel in wire.links:
                    code.add(f"{code.name(channel)}.sent += 1")
                    code.add(f"{code.name(channel.target)}.present = False")
                with code.block(f"if {port}.probe"):
                    code.add(f"{port}.probe({tokens}[0])")
                code.add(f"{tokens}.clear()")

    def _write_postfire(self, code: Code, node: Node, wait: str) -> None:
        with code.block("try"):
            sizes = [f"len({code.name(wire.tokens)})" for wire in node.wires]
            if sizes:
                code.add(f"size = {' + '.join(sizes)}")
            self._write_call(code, node, node.postfire, wait)
            if sizes:
                code.add(f"if size != {' + '.join(sizes)}: raise RuntimeError(SET_IN_POSTFIRE)")
            for port in node.rated:
                code.add(f"if {code.name(port)}.rate != 1: {code.name(node)}.check_rates()")
        with code.block("except (Exception, Abort) as error"):
            code.add(f"raised({code.name(node)}, error)")
