"""The actors that a trial fires, through nested levels and current modes, in one straight line."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

from numpy import ndarray

from ptasync.actors.continuous import ODE, Integrator
from ptasync.directors.ct.scheduler import CTScheduler
from ptasync.directors.fixed_point.signals import Node
from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.directors.stepping import Stepper
from ptasync.fusion.code import Code
from ptasync.fusion.fitness import MOST_MEMBERS
from ptasync.fusion.handover import Unusual
from ptasync.fusion.line import formula_of
from ptasync.kernel import graph
from ptasync.kernel.channel import read_only
from ptasync.kernel.port import Input, Output
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Port, Scheduler, Task, Timeline


def _abandon(waiting: Any) -> Unusual:
    getattr(waiting, "close", lambda: None)()
    return Unusual()


NAMES = {"CURSOR": CURSOR, "Unusual": Unusual, "abandon": _abandon}
"""What the lines refer to, besides the model's objects and a `cursor`."""


class Unfit(Exception):
    """Says why there can be no circuit."""


def gives_its_state(task: Task) -> bool:
    return getattr(task.fire, "__func__", None) in (Integrator.fire, ODE.fire)


def configuration(tasks: Iterable[Task]) -> list[Hashable]:
    """All that a circuit depends on in the composites among `tasks`."""
    found: list[Hashable] = []
    for task in tasks:
        inner = task.inner
        found.append(task.outcome)
        if type(inner) is ModalScheduler:
            found += inner.current, *configuration(mode.task for mode in inner.active)
        elif type(inner) is CTScheduler:
            found += inner.signals, *configuration(inner.level.tasks)
    return found


class Circuit:
    """Assumes that the outputs which had a token in the last trial always have, and no others.

    Firing changes nothing in a trial, so after any exception the director simply makes it again.
    """

    def __init__(self, nodes: Iterable[Node]) -> None:
        self.machines: list[ModalScheduler] = []
        self._found: list[Task] = []
        self._feeds: dict[Port, Port] = {}
        self._clocks: dict[Timeline, tuple[Timeline, object, str]] = {}  # what it lags behind
        self._touched: dict[Port, None] = {}
        for node in nodes:
            self._include(node.task, node.stepper)
        self.tasks = self._in_order()
        self._variables: dict[Port, str] = {}  # of the outputs that have a token
        self._formulas: dict[Task, str] = {}
        self.called: list[Task] = []  # those whose own code runs
        for task in self.tasks:
            self._choose_code(task)

    def _include(self, task: Task, stepper: Stepper) -> None:
        self.connect(task.inputs)
        if task.outcome is not None or task.is_process:  # a process is silent in trials
            return
        inner = task.inner
        if type(stepper) is not Stepper:
            raise Unfit(f"{task.name} has a rate other than 1")
        if any(channel.copies for channel in (*task.channels_in(), *task.channels_out())):
            raise Unfit(f"the tokens of {task.name} are copied")
        if inner is not None:
            self._open(task, inner)
        elif task.suspends:
            raise Unfit(f"the firing of {task.name} awaits")
        elif len(self._found) >= 2 * MOST_MEMBERS:
            raise Unfit(f"they fire more than {2 * MOST_MEMBERS} actors")
        else:
            self._found.append(task)

    def _open(self, task: Task, inner: Scheduler) -> None:
        level = inner.level
        if task.fire != inner.fire_nested or inner.until is not None:
            raise Unfit(f"{task.name} is supervised, or has a stop time")
        if inner.clock is not None:
            raise Unfit(f"{task.name} has a clock of its own")
        self._clocks[level.timeline] = task.timeline, inner, "lag"
        self._feeds |= {port.inside: port for port in level.inputs}
        if type(inner) is CTScheduler:
            self._feeds |= {port: port.inside for port in level.outputs}
            self.connect(level.exit.inputs)
            for node in inner.signals.ordered:
                self._include(node.task, node.stepper)
        elif type(inner) is not ModalScheduler:
            raise Unfit(f"{task.name} has a director other than CT")
        elif inner.reaction.emits_in_trials(inner.current):
            raise Unfit(f"what a transition of {task.name} emits may reach the solver")
        else:
            self.machines.append(inner)
            for mode in inner.active:
                self._clocks[mode.timeline] = level.timeline, mode, "lag"
                self._feeds |= {port: channel.source for channel, port in mode.outputs}
                self._include(mode.task, mode.stepper)

    def connect(self, inputs: Iterable[Input[Any]]) -> None:
        self._feeds |= {port: port.channel.source for port in inputs if port.channel is not None}

    def _origin(self, port: Port) -> Port:
        for _ in range(len(self._feeds)):  # boundaries alone can make a loop
            if port not in self._feeds:
                break
            port = self._feeds[port]
        return port

    def _in_order(self) -> list[Task]:
        writer: dict[Port, Task] = {port: task for task in self._found for port in task.outputs}
        writers: dict[Task, list[Task]] = {}
        for task in self._found:
            origins = map(self._origin, _needs(task))
            writers[task] = [writer[port] for port in origins if port in writer]
        groups = graph.components(self._found, writers.__getitem__)
        for first, *others in groups:
            if others or first in writers[first]:
                raise Unfit(f"{first.name} is in a loop without a delay")
        return [task for (task,) in groups]

    def _choose_code(self, task: Task) -> None:
        formula, outputs = formula_of(task), task.outputs
        if gives_its_state(task):
            self._formulas[task] = "{self}.state"
        elif formula is not None and all(self.variable(p) for p in task.inputs if p.connected):
            self._formulas[task] = formula
        else:
            outputs = [p for p in outputs if p.tokens or any(c.target.present for c in p.channels)]
        if "{f}" in self._formulas.get(task, "{f}") and task.overrides("fire"):
            self.called.append(task)
        for port in outputs:
            self._variables[port] = f"v{len(self._variables)}"

    def variable(self, port: Port) -> str | None:
        """What holds the port's token, if it has one."""
        return self._variables.get(self._origin(port))

    def visible_to_guards(self) -> list[Port]:
        """A guard is any function, so it may read the outputs of the actors too."""
        levels = (machine.level for machine in self.machines)
        ports: list[Port] = [port for level in levels for port in (*level.inputs, *level.outputs)]
        return ports and [*ports, *(port for task in self.tasks for port in task.outputs)]

    def write_presence(self, code: Code, shown: Iterable[Port]) -> None:
        """Once, before any `write` with these ports."""
        called = (task for task in self.called if task not in self._formulas)
        for port in dict.fromkeys([*shown, *(p for task in called for p in task.inputs)]):
            if isinstance(port, Input) and port.connected:
                self._touched[port] = None
                code.add(f"{code.name(port)}.present = {self.variable(port) is not None}")

    def write_time(self, code: Code, top: Timeline, readers: Iterable[Timeline]) -> None:
        """Bring the clocks that someone may read to the trial at `at` and `fraction`."""
        written: set[Timeline] = set()

        def write(timeline: Timeline) -> None:
            if timeline in written:
                return
            written.add(timeline)
            name, ticks = code.name(timeline), "at"
            if timeline is not top:
                outer, holder, lag = self._clocks[timeline]
                write(outer)
                ticks = f"{code.name(outer)}.ticks - {code.name(holder)}.{lag}"
            code.add(f"{name}.ticks = {ticks}; {name}.fraction = fraction")
            code.add(f"{name}.microstep = microstep; {name}.trial = True")

        for timeline in readers:
            write(timeline)

    def write(self, code: Code, states: Mapping[Any, str], shown: Collection[Port]) -> None:
        """Fire every actor, with `states` in variables. Then put tokens in the ports `shown`."""
        safe = set(states.values())

        def token(port: Port) -> str:
            """For the eyes of an actor's own code."""
            variable = self.variable(port) or ""
            if variable not in safe:
                safe.add(variable)
                sealed = f"{variable} = {code.name(read_only)}({variable})"
                code.add(f"if {variable}.__class__ is {code.name(ndarray)}: {sealed}")
            return variable

        def show(ports: Iterable[Port]) -> None:
            for port in ports:
                self._touched[port] = None
                if isinstance(port, Output):
                    tokens = f"{token(port)}," if self.variable(port) else "()"
                    code.add(f"{code.name(port.tokens)}[:] = {tokens}")
                elif self.variable(port):
                    code.add(f"{code.name(port)}.token = {token(port)}")

        for task in self.tasks:
            actor = code.name(task.actor)
            if task in self.called:
                code.add(f"cursor.task = {code.name(task)}")
            if (formula := self._formulas.get(task)) is not None:
                read = token if task in self.called else self.variable
                inputs = [read(port) for port in task.inputs if port.connected]
                value = formula.format(*inputs, self=actor, f=f"{actor}.f")
                result = self._variables[task.outputs[0]]
                if gives_its_state(task) and task.actor in states:
                    value = states[task.actor]
                    safe.add(result)
                code.add(f"{result} = {value}")
            elif task in self.called:
                show(_needs(task))
                self._write_call(code, task)
                safe.update(self._variables[p] for p in task.outputs if p in self._variables)
        show(shown)

    def _write_call(self, code: Code, task: Task) -> None:
        for port in task.outputs:
            self._touched[port] = None
            code.add(f"{code.name(port.tokens)}.clear()")
        code.add(f"if (waiting := {code.name(task.fire)}()) is not None: raise abandon(waiting)")
        for port in task.outputs:
            if port in self._variables:
                code.add(f"{self._variables[port]}, = {code.name(port.tokens)}")
            elif port.channels:
                code.add(f"if {code.name(port.tokens)}: raise Unusual")

    def hide(self) -> None:
        """Make every signal that the generated code has set absent again."""
        for port in self._touched:
            if isinstance(port, Input):
                port.present = False
            elif isinstance(port, Output):
                port.tokens.clear()
                port.cleared = False


def _needs(task: Task) -> list[Input[Any]]:
    fires = task.overrides("fire")
    return [port for port in task.inputs if fires and port.connected and port.feedthrough]
