"""The least types that the ports can have, and the conversions that follow from them."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable

from ptasync.moml.parameters import Scope
from ptasync.moml.values import UNKNOWN, Type, array_of, element_of, lub, type_of
from ptasync.moml.wiring import Terminal

_MOST_RISES = 20  # a type such as an array of itself would rise for ever


class Types:
    """One entity's view of inference. A rule reads port types, and raises those of outputs.

    It is called again whenever an input's type rises, and may see UNKNOWN at first.
    """

    def __init__(self, solver: Inference, terminals: dict[str, Terminal], scope: Scope) -> None:
        self.scope = scope
        self.terminals = terminals
        self._solver = solver

    def __getitem__(self, port: str) -> Type:
        return self._solver.types[self.terminals[port]]

    def parameter(self, name: str) -> Type:
        """The type of a parameter's value, and of what its port may bring."""
        value = self.scope[name]
        given = UNKNOWN if value is None else type_of(value)
        return lub(given, self[name]) if name in self.terminals else given

    def at_least(self, port: str, *bounds: Type) -> None:
        for bound in bounds:
            self._solver.raise_to(self.terminals[port], bound)

    def by_default(self) -> None:
        """Each output is at least every input, leaving out ports with declared types."""
        free = {n: t for n, t in self.terminals.items() if t not in self._solver.declared}
        skipped = {"trigger", *self.scope.source.properties}
        inputs = [self[name] for name, t in free.items() if t.is_input and name not in skipped]
        for name, terminal in free.items():
            if terminal.is_output:
                self.at_least(name, *inputs)


Rule = Callable[[Types], None]


def like(*parameters: str) -> Rule:
    """The rule that the output is at least each of these parameters."""
    return lambda types: types.at_least("output", *map(types.parameter, parameters))


def like_input(*parameters: str) -> Rule:
    """The rule that the output is at least the input, and each of these parameters."""
    return lambda types: types.at_least("output", types["input"], *map(types.parameter, parameters))


def like_elements(parameter: str) -> Rule:
    return lambda types: types.at_least("output", element_of(types.parameter(parameter)))


def element_of_input(types: Types) -> None:
    types.at_least("output", element_of(types["input"]))


def array_of_input(types: Types) -> None:
    if types["input"] != UNKNOWN:
        types.at_least("output", array_of(types["input"]))


class Inference:
    def __init__(self) -> None:
        self.types: defaultdict[Terminal, Type] = defaultdict(lambda: UNKNOWN)
        self.declared: set[Terminal] = set()
        self._flows: defaultdict[Terminal, dict[Terminal, None]] = defaultdict(dict)
        self._rules: defaultdict[Terminal, list[Callable[[], None]]] = defaultdict(list)
        self._first: list[Callable[[], None]] = []
        self._risen: deque[Terminal] = deque()
        self._rises: defaultdict[Terminal, int] = defaultdict(int)

    def declare(self, terminal: Terminal, kind: Type) -> None:
        if kind != UNKNOWN:
            self.types[terminal] = kind
            self.declared.add(terminal)
            self._risen.append(terminal)

    def flow(self, writer: Terminal, reader: Terminal) -> None:
        self._flows[writer][reader] = None

    def rule(self, terminals: dict[str, Terminal], scope: Scope, rule: Rule) -> None:
        view = Types(self, terminals, scope)
        self._first.append(lambda: rule(view))
        for terminal in terminals.values():
            self._rules[terminal].append(self._first[-1])

    def raise_to(self, terminal: Terminal, bound: Type) -> None:
        if terminal not in self.declared and self._rises[terminal] < _MOST_RISES:
            joined = lub(self.types[terminal], bound)
            if joined != self.types[terminal]:
                self.types[terminal] = joined
                self._rises[terminal] += 1
                self._risen.append(terminal)

    def solve(self) -> None:
        for rule in self._first:
            rule()
        while self._risen:
            terminal = self._risen.popleft()
            for reader in self._flows[terminal]:
                self.raise_to(reader, self.types[terminal])
            for rule in self._rules[terminal]:
                rule()
