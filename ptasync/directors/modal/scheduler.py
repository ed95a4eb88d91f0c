"""A machine during a run: its current state, the transitions it takes, and its deadline."""

from __future__ import annotations

from collections.abc import Awaitable, Collection, Iterable
from typing import TYPE_CHECKING, Any, cast

from ptasync.directors.continuous import HasParts, Part, parts_of, solving_level
from ptasync.directors.modal.actions import Actions
from ptasync.directors.modal.changing import ModalRefit
from ptasync.directors.modal.mode import Mode, load_error, save_error
from ptasync.directors.modal.reaction import Reaction
from ptasync.directors.modal.states import State, Transition, Variable
from ptasync.directors.modal.watch import GuardWatcher
from ptasync.directors.outside.route import EventRules
from ptasync.directors.zeno import ZenoGuard
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import ModelError, suggest
from ptasync.kernel.fields import fresh
from ptasync.kernel.port import Input
from ptasync.kernel.refit import Refit
from ptasync.kernel.scheduler import Level, Saved, Scheduler
from ptasync.kernel.task import Task
from ptasync.kernel.time import Tag

if TYPE_CHECKING:
    from ptasync.directors.modal.machine import Modal


class ModalScheduler(Scheduler, HasParts, EventRules):
    """F is the `Reaction`, P takes its transitions, and D and T are the current mode's."""

    strict = False
    saved = ("restless",)

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self.machine = machine = cast("Modal", level.composite)
        states, tasks = machine.lowlevel.states.values(), {task.name: task for task in level.tasks}
        self.modes = {
            state: Mode(tasks[state.refinement.lowlevel.path], state.transitions)
            for state in states
            if state.refinement is not None
        }
        self.current = machine.lowlevel.first_state()
        self.mode = self.modes.get(self.current)
        self.solved = solving_level(level) is not None
        self.continuous = any(task.inner and task.inner.continuous for task in level.tasks)
        self.restless = True  # whether another reaction could change anything, with no input
        self._actions = Actions(level)
        self.reaction = Reaction(level, self._actions)
        self.watcher = GuardWatcher(self, self._actions)
        keys = (key for state in states for t in state.transitions for key in t.assign)
        self._fields = {key: self._field(key) for key in keys if isinstance(key, str)}
        self._rates = {port: port.rate for port in machine.lowlevel.ports.values()}
        self._fed = any(port.connected for port in level.inputs)
        self._zeno = ZenoGuard(self)
        self._began = 0
        if self.mode is not None:
            self.mode.lend_rates()
        if level.owner is None:  # no task outside owns the outputs, and listeners need one
            for output in level.outputs:
                output.task = level.entry

    def _field(self, path: str) -> tuple[Mode, Any, str]:
        where, _, name = path.rpartition(".")
        actor = self.machine[where] if where else None
        fields = actor.lowlevel.fields if isinstance(actor, Actor) else {}
        if name not in fields:
            hint = suggest(name, fields) if where else "Give a variable, or 'state.actor.field'."
            raise ModelError(f"{self.level.name!r} cannot assign {path!r}: no such field. {hint}")
        return self.modes[self.machine.lowlevel.states[path.partition(".")[0]]], actor, name

    async def start(self) -> None:
        machine, timeline, owner = self.machine, self.timeline, self.level.owner
        timeline.polled = owner is None or owner.timeline.polled
        for variable in machine.lowlevel.variables.values():
            variable.value = fresh(variable.initial)
        self._began, self.restless, machine.lowlevel.error = timeline.ticks, True, None
        for state, mode in self.modes.items():
            if isinstance(mode.task.inner, HasParts):
                mode.task.inner.guards = [*self.watcher.parts(state), *self.guards]
            await mode.start(self._began)
        self._move_to(machine.lowlevel.first_state())
        if self.mode is not None:
            self.mode.enter()
        if taken := self.reaction.opening(self.current):
            await self._take(taken)
        self._take_stock(entered=True)
        if owner is not None:
            owner.always = any(self._is_source(state) for state in machine.lowlevel.states.values())

    def _is_source(self, state: State) -> bool:
        """Whether the machine has outputs at every instant while it is in `state`."""
        if state in self.modes:
            return self.modes[state].task.always
        return not self._fed and bool(state.transitions)

    def fire(self) -> Awaitable[None]:
        return self.reaction.fire(self.current, self.mode, self._awake())

    def _awake(self) -> bool | None:
        """Where time is driven by events, a machine reacts only to those that concern it."""
        owner, inputs = self.level.owner, self.level.inputs
        if owner is None or self.timeline.polled or self.solved or self.timeline.trial:
            return True
        if owner.due or self._is_source(self.current) or any(port.present for port in inputs):
            return True
        return False if all(port.known for port in inputs) else None

    async def postfire(self) -> None:
        at_the_top = self.level.owner is None
        for output in self.level.outputs if at_the_top else ():
            for token in output.tokens:
                output.probe(token)
        if self.mode is not None:
            await self.mode.postfire()
        if taken := self.reaction.conclude(self.current, self.mode):
            await self._take(taken)
        self.iterations += 1
        self._take_stock(entered=any(transition.moves for transition in taken))
        self.restless = bool(taken) or self._mode_is_restless()
        # Under a solver, a new mode's signals must be seen before time goes on.
        if self.solved and any(t.moves or self._fields.keys() & t.assign.keys() for t in taken):
            self.eager = True
        if at_the_top and self.timeline.microstep > self._zeno.alert:
            self._check_progress()

    def _take_stock(self, entered: bool) -> None:
        state, mode = self.current, self.mode
        if mode is not None:
            mode.lend_rates()
        spent = mode is not None and mode.finished
        self.eager = self.reaction.owed or (mode is not None and mode.has_leftovers)
        self.finished = state.final or (spent and not (state.transitions or self.eager))
        if entered and spent:  # it will ask for no reaction, and its termination needs one
            self.eager = self.eager or any(t.on == "termination" for t in state.transitions)

    def _mode_is_restless(self) -> bool:
        if self.mode is None or (task := self.mode.task).outcome is not None:
            return False
        return task.inner.restless if isinstance(task.inner, ModalScheduler) else task.always

    def _check_progress(self) -> None:
        """An untimed machine counts its reactions in microsteps, and may go on for ever."""
        timed = self.deadline() is not None
        if timed or (self.until is not None and self.level.director.iterations is None):
            self.eager = self.eager or (self.restless and not timed)
            self._zeno.check([self.level.entry])

    async def _take(self, taken: list[Transition]) -> None:
        for transition in taken:
            # Worked out before the reset, so that a state can be carried from mode to mode.
            values = {
                key: self._actions.value(transition, given, "assignment")
                for key, given in transition.assign.items()
            }
            self._move_to(transition.target)
            if (mode := self.mode) is not None and (mode.failures or not transition.history):
                await self._reset(mode, values)
            for key, value in values.items():
                self._assign(key, value)
            await self._actions.do(transition)
        if self.mode is not None:
            self.mode.enter()
            self.mode.disturb()

    async def _reset(self, mode: Mode, values: dict[Variable[Any] | str, Any]) -> None:
        """The mode's actors see the transition's assignments already in `initialize`."""
        fields = ((self._fields[k], v) for k, v in values.items() if isinstance(k, str))
        ours = [(actor, name, value) for (home, actor, name), value in fields if home is mode]
        if mode.fresh and not (ours or mode.failures):
            return
        given = [(actor, actor.lowlevel.given) for actor, _, _ in ours]
        try:
            for actor, name, value in ours:
                actor.lowlevel.given = actor.lowlevel.given | {name: value}
            await mode.reset(self._reset_time())
        finally:
            for actor, before in given:
                actor.lowlevel.given = before

    def _move_to(self, state: State) -> None:
        self.current = self.machine.lowlevel.current = state
        self.mode = self.modes.get(state)

    def _reset_time(self) -> int:
        """The local time at which a mode that is reset begins."""
        return self._began

    def _assign(self, key: Variable[Any] | str, value: Any) -> None:
        if isinstance(key, Variable):
            key.value = value
        else:
            mode, actor, name = self._fields[key]
            setattr(actor, name, value)
            mode.fresh = False

    def deadline(self) -> Tag | None:
        return None if self.mode is None else self.mode.deadline()

    def next_instant(self) -> Tag | None:
        now = self.timeline.ticks, 0
        if self.eager or not self.iterations:
            return now
        return self.deadline() or (now if self.restless else None)

    def reenter(self) -> None:
        self.follow_owner()
        if self.mode is not None:
            self.mode.follow()
            self.mode.disturb()
        self.request_deadline()

    def end_input(self, port: Input[Any]) -> None:
        for mode in self.modes.values():
            mode.end_input(port)
        self.eager = self.eager or (self.mode is not None and self.mode.has_leftovers)

    def parts(self) -> Iterable[Part]:
        inside = parts_of(self.mode.task) if self.mode else ()
        return [*inside, *self.watcher.parts(self.current)]

    def hear_only(self, outputs: Collection[object]) -> None:
        """Learn from a solver which of the machine's outputs its trials depend on."""
        self.reaction.hear_only(outputs)

    def lag_of(self, task: Task) -> int | None:
        return self.mode.lag if self.mode is not None and self.mode.task is task else None

    def save_results(self) -> Saved:
        variables = self.machine.lowlevel.variables
        return {"state": self.current.name, "variables": {n: v.value for n, v in variables.items()}}

    def load_results(self, saved: Saved) -> None:
        self._move_to(self.machine.lowlevel.states[saved["state"]])
        for name, variable in self.machine.lowlevel.variables.items():
            variable.value = saved["variables"][name]

    def save(self) -> Saved:
        machine = self.machine.lowlevel
        return (
            super().save()
            | self.save_results()
            | {
                "modes": {state.name: mode.save() for state, mode in self.modes.items()},
                "began": self._began,
                "owed": self.reaction.owed,
                "dice": {
                    state.name: thrown for state, thrown in self.reaction.chooser.dice.items()
                },
                "error": None if machine.error is None else save_error(machine.error),
                "rates": {name: port.rate for name, port in machine.ports.items()},
            }
        )

    def load(self, saved: Saved) -> None:
        machine = self.machine.lowlevel
        for state, mode in self.modes.items():
            mode.load(saved["modes"][state.name])
        super().load(saved)
        self.load_results(saved)
        self._began, self.reaction.owed = saved["began"], saved["owed"]
        self.reaction.chooser.dice = {machine.states[n]: d for n, d in saved["dice"].items()}
        machine.error = saved["error"] and load_error(*saved["error"])
        for name, port in machine.ports.items():
            port.rate = saved["rates"].get(name, port.rate)

    async def revive(self, saved: Saved) -> bool:
        modes = self.modes.items()
        return any([await mode.stepper.revive(saved["modes"][s.name]) for s, mode in modes])

    def refit(self) -> Refit:
        return ModalRefit(self)

    async def close(self) -> None:
        await super().close()
        for port, rate in self._rates.items():
            port.rate = rate
