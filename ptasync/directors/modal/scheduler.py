"""A machine during a run: its current state, the transitions it takes, and its deadline."""

from __future__ import annotations

from collections.abc import Awaitable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast

from ptasync.directors.continuous import HasParts, Part, parts_of, solving_level
from ptasync.directors.modal.actions import Actions, Values
from ptasync.directors.modal.changing import ModalRefit
from ptasync.directors.modal.mode import Mode, load_error, save_error
from ptasync.directors.modal.policy import Policy
from ptasync.directors.modal.reaction import Reaction, finished
from ptasync.directors.modal.states import State, Transition, Variable
from ptasync.directors.modal.watch import GuardWatcher
from ptasync.directors.outside.route import EventRules
from ptasync.directors.zeno import ZenoGuard
from ptasync.kernel.actor import Actor
from ptasync.kernel.errors import ActorError, ModelError, suggest
from ptasync.kernel.port import Input
from ptasync.lowlevel import Level, Refit, Saved, Scheduler, Tag, Task

if TYPE_CHECKING:
    from ptasync.directors.modal.machine import Modal


class ModalScheduler(Scheduler, HasParts, EventRules):
    """F is the `Reaction`, P takes its transitions, and D and T are the active modes'."""

    runs_processes = runs_outside_actors = True
    strict = False

    def __init__(self, level: Level, policy: Policy, actions: Actions) -> None:
        super().__init__(level)
        self.machine = cast("Modal", level.composite)
        self.policy, self.actions = policy, actions
        self.saved = () if policy == Policy() else None  # rounds and late outputs are not stored
        machine, tasks = self.machine.lowlevel, {task.name: task for task in level.tasks}
        states, children = list(machine.states.values()), machine.children
        transitions = [transition for state in states for transition in state.transitions]
        sites: list[State | Transition] = [*states, *transitions]
        self.modes = {name: Mode(tasks[c.lowlevel.path], policy) for name, c in children.items()}
        self._modes_of = {
            site: [self.modes[r.lowlevel.name] for r in machine.refinements(site)] for site in sites
        }
        for state in states:
            for mode in self._modes_of[state]:
                mode.refine(state)
        self.solved = solving_level(level) is not None
        self.continuous = any(task.inner and task.inner.continuous for task in level.tasks)
        self.reaction = Reaction(level, policy, actions, self._modes_of)
        self.watcher = GuardWatcher(self)
        keys = (key for transition in transitions for key in transition.assign)
        self.fields = {key: self._field(key) for key in keys if isinstance(key, str)}
        self._rates = {port: port.rate for port in machine.ports.values()}
        self._fed = any(port.connected for port in level.inputs)
        self._zeno = ZenoGuard(self)
        self._began = 0
        self._moved = True  # by the last reaction
        self._open()  # the schedule around it needs the rates and the tokens that it starts with
        policy.export_rates(self.active)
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
        return self.modes[path.partition(".")[0]], actor, name

    async def start(self) -> None:
        policy, timeline, owner = self.policy, self.timeline, self.level.owner
        timeline.polled = owner is None or owner.timeline.polled
        self._began, self._moved, self.level.entry.due = timeline.ticks, True, False
        self.actions.start()
        taken = self._open()
        self.machine.lowlevel.current = self.current
        for mode in self.modes.values():
            if isinstance(mode.task.inner, HasParts):
                mode.task.inner.guards = [*self.watcher.parts(*mode.states), *self.guards]
            await mode.start()
        for mode in self.active:
            mode.enter()
        policy.after_start(self.active)
        if not policy.opens_first and (taken := self.reaction.open(self.current)):
            await self._take(taken)
        self._prepare_next()
        self._ask_again(taken, starting=True)
        if owner is not None:
            owner.always = any(map(self._is_source, self.machine.lowlevel.states.values()))

    def _open(self) -> list[Transition]:
        """Go to the initial state, and on from there if that is to come first."""
        self.current = self.machine.lowlevel.first_state()
        self.active: Sequence[Mode] = self._modes_of[self.current]
        self._ended = False  # it has entered a final state
        taken = self.reaction.open(self.current) if self.policy.opens_first else []
        for transition in taken:
            self._cross(transition)
        return taken

    def _is_source(self, state: State) -> bool:
        """Whether the machine has outputs at every instant while it is in `state`."""
        if self.policy.is_source is not None:
            return self.policy.is_source
        if modes := self._modes_of[state]:
            return any(mode.task.always for mode in modes)
        return not self._fed and bool(state.transitions)

    def fire(self) -> Awaitable[None]:
        if self.level.entry.requests:
            self.timeline.take_due()
        return self.reaction.fire(self.current, self._awake())

    def _awake(self) -> bool | None:
        """Where time is driven by events, a machine reacts only to those that concern it."""
        owner, inputs, timeline = self.level.owner, self.level.inputs, self.timeline
        if owner is None or timeline.polled or self.solved or timeline.trial:
            return True
        woken = self.policy.always_awake or owner.due or any(port.present for port in inputs)
        if woken or self._is_source(self.current):
            return True
        return False if all(port.known for port in inputs) else None

    async def postfire(self) -> None:
        reaction, at_the_top = self.reaction, self.level.owner is None
        if reaction.demand is not None and reaction.demand.wanted:
            reaction.demand.ask()
            return
        for output in self.level.outputs if at_the_top else ():
            for token in output.tokens:
                output.probe(token)
        if taken := await reaction.conclude(self.current):
            await self._take(taken)
        reaction.end_instant()
        self.iterations += 1
        self._moved, self.level.entry.due = bool(taken), False
        self._prepare_next()
        if taken:
            self._ask_again(taken)
        if at_the_top and self.timeline.microstep > self._zeno.alert:
            self._check_progress()

    async def _take(self, taken: list[Transition]) -> None:
        for transition in taken:
            # Worked out before the reset, so that a state can be carried from mode to mode.
            values = self._cross(transition)
            for mode in () if self.policy.stepwise and transition is not taken[-1] else self.active:
                if mode.failures or not transition.history:
                    await self._reset(mode, values)
            for key, value in values.items():
                if isinstance(key, Variable):
                    key.value = value
                else:
                    mode, actor, name = self.fields[key]
                    setattr(actor, name, value)
                    mode.fresh = False
            if transition.do is not None:
                await self.actions.do(transition, transition.do)
        for mode in self.active:
            mode.enter()
            mode.replan()

    def _cross(self, transition: Transition) -> Values:
        if self._ended:
            return {}
        values = self.actions.assign(transition)
        self._move_to(transition.target)
        self._ended = transition.target.final
        return values

    def _move_to(self, state: State) -> None:
        self.current = self.machine.lowlevel.current = state
        self.active = self._modes_of[state]

    async def _reset(self, mode: Mode, values: Values) -> None:
        """The mode's actors see the transition's assignments already in `initialize`."""
        fields = ((self.fields[k], v) for k, v in values.items() if isinstance(k, str))
        ours = [(actor, name, value) for (home, actor, name), value in fields if home is mode]
        if mode.fresh and self.policy.rewinds and not (ours or mode.failures):
            return
        given = [(actor, actor.lowlevel.given) for actor, _, _ in ours]
        try:
            for actor, name, value in ours:
                actor.lowlevel.given = actor.lowlevel.given | {name: value}
            await mode.reset()
        finally:
            for actor, before in given:
                actor.lowlevel.given = before

    def _prepare_next(self) -> None:
        """Say what the next reaction needs, and whether there is one."""
        state, policy, reaction = self.current, self.policy, self.reaction
        self.eager = reaction.waiting
        if self.active:
            policy.export_rates(self.active)
            for mode in self.active:
                self.eager |= mode.has_work_left
        if reaction.demand is not None:
            reaction.demand.ask()
        if reaction.late and (policy.reacts_again != "always" or self.timeline.polled):
            reaction.late = {}
        stuck = state.final or (not (state.transitions or self.eager) and finished(self.active))
        self.finished = (self._ended and not reaction.late) or (stuck and policy.ends_when_stuck)

    def _ask_again(self, taken: list[Transition], starting: bool = False) -> None:
        """Ask for the next microstep, if the state that has just been entered is to have it."""
        how, timeline = self.policy.reacts_again, self.timeline
        if how != "if needed":
            if ((starting and self._is_ready()) or taken) and how == "always":
                timeline.request(self.level.entry, timeline.ticks, timeline.floor)
            return
        if self.solved and not starting:  # a new mode's signals must be seen before time goes on
            self.eager |= any(t.moves or self.fields.keys() & t.assign.keys() for t in taken)
        if self.reaction.chooser.exits[self.current].termination and finished(self.active):
            self.eager |= starting or any(t.moves for t in taken)  # no refinement will ask

    def _is_ready(self) -> bool:
        """Whether a guard holds before any port is known. Each is tried: it may set a timer."""
        try:
            with self.actions.without_ports():
                return True in [self.actions.holds(t) for t in self.current.transitions]
        except ActorError:  # a reaction will report it, if it still fails then
            return False

    def _may_change(self) -> bool:
        """Whether another reaction could change anything, with no input."""
        for task in (mode.task for mode in self.active if mode.task.outcome is None):
            inner = task.inner if self.policy.reacts_again == "if needed" else None
            if inner._may_change() if isinstance(inner, ModalScheduler) else task.always:
                return True
        return self._moved

    def _check_progress(self) -> None:
        """An untimed machine counts its reactions in microsteps, and may go on for ever."""
        timed = self.deadline() is not None
        if timed or (self.until is not None and self.level.director.iterations is None):
            self.eager = self.eager or (not timed and self._may_change())
            self._zeno.check([self.level.entry])

    def deadline(self) -> Tag | None:
        first = self.timeline.earliest() if self.level.entry.requests else None
        for mode in self.active:
            if (tag := mode.deadline()) is not None and (first is None or tag < first):
                first = tag
        return first

    def next_instant(self) -> Tag | None:
        now = self.timeline.ticks, 0
        if self.eager or not self.iterations:
            return now
        return self.deadline() or (now if self._moved or self._may_change() else None)

    def reenter(self) -> None:
        self.follow_owner()
        for mode in self.active:
            mode.follow()
            mode.replan()
        self.request_deadline()

    def end_input(self, port: Input[Any]) -> None:
        if self.policy.passes_on_ends:
            for mode in self.modes.values():
                mode.end_input(port)
            self.eager = self.eager or any(mode.has_work_left for mode in self.active)

    def parts(self) -> Iterable[Part]:
        inside = [part for mode in self.active for part in parts_of(mode.task)]
        return inside + self.watcher.parts(self.current)

    def hear_only(self, outputs: Collection[object]) -> None:
        """Learn from a solver which of the machine's outputs its trials depend on."""
        self.reaction.hear_only(outputs)

    def lag_of(self, task: Task) -> int | None:
        return next((mode.lag for mode in self.active if mode.task is task), None)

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
                "modes": {name: mode.save() for name, mode in self.modes.items()},
                "began": self._began,
                "restless": self._may_change(),
                "owed": self.reaction.waiting,
                "dice": {state.name: draw for state, draw in self.reaction.chooser.draws.items()},
                "error": None if machine.error is None else save_error(machine.error),
                "rates": {name: port.rate for name, port in machine.ports.items()},
            }
        )

    def load(self, saved: Saved) -> None:
        machine = self.machine.lowlevel
        for name, mode in self.modes.items():
            mode.load(saved["modes"][name])
            mode.began = saved["began"]
        super().load(saved)
        self.load_results(saved)
        self._began, self._moved, self._ended = saved["began"], saved["restless"], False
        self.reaction.waiting = saved["owed"]
        self.reaction.chooser.draws = {machine.states[n]: d for n, d in saved["dice"].items()}
        machine.error = saved["error"] and load_error(*saved["error"])
        for name, port in machine.ports.items():
            port.rate = saved["rates"].get(name, port.rate)

    async def revive(self, saved: Saved) -> bool:
        modes = self.modes.items()
        return any([await mode.stepper.revive(saved["modes"][name]) for name, mode in modes])

    def refit(self) -> Refit:
        return ModalRefit(self)

    async def close(self) -> None:
        await super().close()
        for port, rate in self._rates.items():
            port.rate = rate
