"""A modal model's reaction: preemptive transitions, the refinement, then the others."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any, cast

from ptasync.directors.modal.choice import Chooser, Undecided
from ptasync.directors.modal.logic import ModalOutput, Unknown
from ptasync.directors.modal.machine import Modal, State, Transition, Variable
from ptasync.directors.modal.mode import Mode
from ptasync.directors.zeno import ZenoGuard
from ptasync.kernel.channel import Channel, read_only
from ptasync.kernel.continuous import Part, Watcher, parts_of, solving_level
from ptasync.kernel.director import Level, Scheduler
from ptasync.kernel.errors import Abort, ActorError, Error, ModelError, NoValue, suggest
from ptasync.kernel.fields import fresh
from ptasync.kernel.port import Input
from ptasync.kernel.task import CURSOR
from ptasync.kernel.time import Tag


class ModalScheduler(Scheduler, Watcher):
    """To a solver it is a watcher too: a step ends where a guard on a signal becomes true."""

    strict = False

    def __init__(self, level: Level) -> None:
        super().__init__(level)
        self.machine = machine = cast("Modal", level.composite)
        self._outputs = cast("list[ModalOutput]", level.outputs)
        self._self = level.owner or level.entry  # whose code guards and actions are
        self._modes: dict[State, Mode] = {}
        tasks = {task.name: task for task in level.tasks}
        for state in machine._states.values():
            if state.refinement is not None:
                catches = any(t.on == "error" for t in state._transitions)
                self._modes[state] = Mode(tasks[state.refinement._path()], catches)
        self._fields = {
            key: self._field(key)
            for state in machine._states.values()
            for transition in state._transitions
            for key in transition.assign
            if isinstance(key, str)
        }
        self._kinds = {state: _by_kind(state) for state in machine._states.values()}
        self._solved = solving_level(level) is not None
        inners = [mode.task.inner for mode in self._modes.values() if mode.task.inner]
        self.continuous = any(inner.continuous for inner in inners)
        for inner in inners:
            inner.guards = [self]
        self._unknown = Unknown()
        self._chooser = Chooser(self._enabled, self._roll, self._where)
        self._zeno = ZenoGuard(self)
        self._state = machine._first()
        self._doubting = False
        self._dice: float | None = None
        self._taken: list[Transition] = []
        self._fired = False
        self._restless = True  # at the top: whether another reaction could change anything
        self._began = 0
        self._take_rates()

    def _field(self, path: str) -> tuple[Any, str]:
        where, _, name = path.rpartition(".")
        actor = self.machine[where] if where else None
        if name not in getattr(actor, "_fields", ()):
            hint = suggest(name, getattr(actor, "_fields", ()))
            raise ModelError(f"{self.level.name!r} cannot assign {path!r}: no such field. {hint}")
        return actor, name

    def _take_rates(self) -> None:
        """Under a dataflow director the machine has the rates of its current refinement."""
        if (mode := self._modes.get(self._state)) is not None:
            for outer, channel in mode._inputs:
                outer.rate = channel.target.rate
            for channel, output in mode.outputs:
                output.rate = channel.source.rate

    async def start(self) -> None:
        machine, timeline, owner = self.machine, self.timeline, self.level.owner
        if owner is not None:
            timeline.polled, timeline.floor = owner.timeline.polled, owner.timeline.floor
        for variable in machine._variables.values():
            variable.value = fresh(variable.initial)
        self._began, self._restless, self._dice, machine._error = timeline.ticks, True, None, None
        for mode in self._modes.values():
            await mode.reset(self._began)
        self._state = machine._current = machine._first()
        if (first := self._modes.get(self._state)) is not None:
            first.enter()
        await self._pass_through_initial_state()
        self._take_rates()
        self.finished = self._state.final
        if owner is not None:
            tasks = [mode.task for mode in self._modes.values()]
            fed = any(port.connected for port in self.level.inputs)
            owner.always = any(task.always for task in tasks) or not (fed or tasks)

    async def _pass_through_initial_state(self) -> None:
        """Take the immediate transitions that need neither an input nor an output."""
        inputs = self.level.inputs
        known = [port.known for port in inputs]
        for port in inputs:
            port.known = False
        taken: list[Transition] = []
        self._doubt_outputs(self._outputs)
        try:
            with self._unknown.standing_in(inputs):
                if (first := self._chooser.pick_immediate(self._state)) is not None:
                    taken = self._chooser.chain(first)
        except Undecided:
            pass
        finally:
            self._doubt_outputs(())
            for port, was in zip(inputs, known, strict=True):
                port.known = was
        if taken and not any(transition.emit for transition in taken):
            await self._take(taken)

    async def fire(self) -> None:
        mode, (preemptive, ordinary, on_error, _) = (
            self._modes.get(self._state),
            self._kinds[self._state],
        )
        unknown = [port for port in self.level.inputs if not port.known]
        self._taken, self._fired = [], False
        for output in self._outputs:
            output._tokens.clear()
            output._cleared = False
        # Outputs that the refinement may still write.
        open_outputs = [output for _, output in mode.outputs] if mode else []
        if preemptive and self._decide(preemptive, [*preemptive, *ordinary], unknown, open_outputs):
            return
        if mode is not None:
            lazy = not (self.timeline.polled or self._solved or self.level.owner is None)
            self._fired = await mode.fire(lazy)
            open_outputs = self._copy_outputs(mode)
            if mode.failures:
                self._explain(mode)
                if not self._decide(on_error, on_error, unknown, open_outputs):
                    self._give_up(mode)
                return
        if not self._decide(ordinary, ordinary, unknown, open_outputs):
            self._close_outputs(open_outputs)

    def _copy_outputs(self, mode: Mode) -> list[ModalOutput]:
        still_open = []
        for channel, output in mode.outputs:
            source = channel.source
            output._tokens[:] = source._tokens
            output._continuous = source._continuous
            if not (source._tokens or source._cleared):
                still_open.append(output)
        return still_open

    def _decide(
        self,
        transitions: list[Transition],
        rivals: list[Transition],
        unknown: list[Any],
        open_outputs: list[ModalOutput],
    ) -> bool:
        """Choose among `transitions`, and set the outputs. False if none is enabled."""
        if not transitions:
            return False
        preempting = transitions[0].preemptive
        if not unknown:
            return self._choose(transitions, [] if preempting else open_outputs)
        self._doubting = True
        try:
            with self._unknown.standing_in(unknown):
                try:
                    self._doubt_outputs(() if preempting else open_outputs)
                    return self._choose(transitions, [] if preempting else open_outputs)
                except Undecided:
                    self._taken = []
                    if preempting:
                        self._doubt_outputs(self._outputs)
                    doubtful = self._chooser.may_emit(rivals)
                    for output in doubtful:
                        output._tokens.clear()
                    self._close_outputs([*open_outputs, *doubtful])
                    return True
        finally:
            self._doubting = False
            self._doubt_outputs(())

    def _choose(self, transitions: list[Transition], open_outputs: list[ModalOutput]) -> bool:
        if (first := self._chooser.pick(transitions)) is None:
            return False
        self._taken = self._chooser.chain(first)
        still_open: set[Any] = set(open_outputs)
        for transition in self._taken:
            for output, action in transition.emit.items():
                value = self._run(transition, action, "output action")
                output._tokens[:] = [] if value is self._unknown else [read_only(value)]
                output._continuous = False
                still_open = (
                    still_open | {output} if value is self._unknown else still_open - {output}
                )
        self._close_outputs(still_open)
        return True

    def _close_outputs(self, still_open: Iterable[Any]) -> None:
        for output in self._outputs:
            output._cleared = True
        for output in still_open:
            output._cleared = False

    def _doubt_outputs(self, outputs: Iterable[ModalOutput]) -> None:
        doubted = set(outputs)
        self._doubting = self._doubting or bool(doubted)
        for output in self._outputs:
            output._doubt = self._unknown if output in doubted else None

    def _enabled(self, transition: Transition) -> bool | None:
        if transition.when is None:
            return True
        try:
            return self._as_machine(self._unknown.truth, transition.when)  # type: ignore[no-any-return]
        except Exception as error:
            raise self._blame(transition, "guard", error) from error

    def _run(self, transition: Transition, action: Any, what: str) -> Any:
        if not callable(action):
            return fresh(action)
        try:
            return self._as_machine(self._unknown.result, action)
        except Exception as error:
            raise self._blame(transition, what, error) from error

    def _as_machine(self, how: Callable[[Any], Any], code: Any) -> Any:
        cursor = CURSOR.get()
        before, cursor.task = cursor.task, self.level.entry
        try:
            return how(code)
        finally:
            cursor.task = before

    def _blame(self, transition: Transition, what: str, error: Exception) -> Error:
        name, time = self.level.name, self.timeline.seconds
        kind = "it read an absent port" if isinstance(error, NoValue) else type(error).__name__
        return ActorError(
            f"{name!r} failed at time {time} in the {what} of {transition}: {kind}: {error}",
            name,
            time,
        )

    def _roll(self) -> float:
        if self._dice is None:
            self._dice = self._self.random.random()
        return self._dice

    def _where(self) -> str:
        return f"{self.level.name!r} at time {self.timeline.seconds}"

    def _explain(self, mode: Mode) -> None:
        first = mode.failures[0]
        self.machine._error = first.__cause__ if isinstance(first, ActorError) else first

    def _give_up(self, mode: Mode) -> None:
        for failure in mode.failures:
            self.level.entry.report(failure)
        raise Abort

    async def postfire(self) -> None:
        state, taken = self._state, self._taken
        mode = self._modes.get(state)
        _, _, on_error, on_termination = self._kinds[state]
        if mode is not None and self._fired and not mode.failures:
            await mode.postfire()
            if mode.failures:  # too late for outputs
                self._explain(mode)
                if (rescue := self._chooser.pick(on_error)) is None:
                    self._give_up(mode)
                else:
                    taken = self._chooser.chain(rescue)
        if not taken and mode is not None and mode.task.outcome == "done":
            ending = self._chooser.pick(on_termination)
            taken = [] if ending is None else self._chooser.chain(ending)
        if taken:
            await self._take(taken)
        self._taken, self._dice = [], None
        self.iterations += 1
        self.finished = self._state.final
        mode = self._modes.get(self._state)
        running = mode is not None and mode.task.outcome is None and mode.task.always
        self._restless = bool(taken) or running
        # Under a solver, a new mode's signals must be seen before time goes on.
        self.eager = (self._solved and bool(taken) and self._changes(taken, state)) or (
            mode is not None and self.timeline.polled and _has_leftovers(mode)
        )
        if self.timeline.microstep > self._zeno.alert and self.deadline() is not None:
            self._zeno.check([self._self])

    @staticmethod
    def _changes(taken: list[Transition], state: State) -> bool:
        return taken[-1].target is not state or state.refinement is not None

    async def _take(self, taken: list[Transition]) -> None:
        if (mode := self._modes.get(self._state)) is not None:
            mode.leave()
        for transition in taken:
            values = {
                k: self._run(transition, v, "assignment") for k, v in transition.assign.items()
            }
            self._state = self.machine._current = transition.target
            mode = self._modes.get(transition.target)
            if mode is not None and (mode.failures or not (transition.history or mode.fresh)):
                await mode.reset(self._reset_time())
            for key, value in values.items():
                if isinstance(key, Variable):
                    key.value = value
                else:
                    setattr(*self._fields[key], value)
            if transition.do is not None:
                waiting = self._run(transition, transition.do, "action")
                if inspect.isawaitable(waiting):
                    await self._finish_action(transition, waiting)
        if mode is not None:
            mode.enter()
            mode.disturb()
        self._take_rates()

    def _reset_time(self) -> int:
        return self._began

    async def _finish_action(self, transition: Transition, waiting: Any) -> None:
        cursor = CURSOR.get()
        before, cursor.task = cursor.task, self.level.entry
        try:
            await waiting
        except Exception as error:
            raise self._blame(transition, "action", error) from error
        finally:
            cursor.task = before

    def deadline(self) -> Tag | None:
        mode = self._modes.get(self._state)
        return None if mode is None else mode.deadline()

    def next_instant(self) -> Tag | None:
        tag = self.deadline()
        return (self.timeline.ticks, 0) if self._restless and not (tag and self.iterations) else tag

    def reenter(self) -> None:
        if (mode := self._modes.get(self._state)) is not None:
            self.follow_owner()
            mode.leave()
            mode.disturb()
            self.request_deadline()

    def end_input(self, port: Input[Any]) -> None:
        for mode in self._modes.values():
            for outer, channel in mode._inputs:
                if outer is port and mode.task.outcome is None:
                    mode.stepper.end_input(channel.target)

    def size(self, channel: Channel) -> int:
        return int(channel.target.present)

    def parts(self) -> Iterable[Part]:
        mode = self._modes.get(self._state)
        watching = [self] if self._watched() else []
        return [*(parts_of(mode.task) if mode else ()), *watching]

    def _watched(self) -> list[Transition]:
        state = self._state
        guarded = (t for t in state._transitions if t.when is not None and t.on is None)
        return [t for t in guarded if t.target is not state or t.assign or t.do]

    def _gap(self) -> float | None:
        """Positive while a guard that changes something is true."""
        mode, inputs = self._modes.get(self._state), self.level.inputs
        if self._solved or mode is None or mode.task.inner is None:
            return 1.0 if any(map(self._enabled, self._watched())) else -1.0
        # The refinement is solving on its own, between the machine's firings: show its trial.
        inner, timeline = mode.task.inner, self.timeline
        inner.let_out()
        saved = (
            [p.present for p in inputs],
            [list(o._tokens) for o in self._outputs],
            timeline.ticks,
        )
        try:
            for port in inputs:
                port.present = False
            for output in self._outputs:
                output._tokens.clear()
            self._copy_outputs(mode)
            timeline.ticks += inner.timeline.ticks + inner.lag - mode.timeline.ticks
            return 1.0 if any(map(self._enabled, self._watched())) else -1.0
        finally:
            for port, present in zip(inputs, saved[0], strict=True):
                port.present = present
            for output, tokens in zip(self._outputs, saved[1], strict=True):
                output._tokens[:] = tokens
            timeline.ticks = saved[2]

    def _locates(self, rising: bool) -> bool:
        return rising

    def _label(self) -> str:
        return self.level.name


def _has_leftovers(mode: Mode) -> bool:
    inner = mode.task.inner
    return mode.stepper.busy or (inner is not None and inner.eager)


def _by_kind(state: State) -> tuple[list[Transition], ...]:
    """Preemptive, ordinary, error and termination transitions."""
    plain = [t for t in state._transitions if t.on is None]
    return (
        [t for t in plain if t.preemptive],
        [t for t in plain if not t.preemptive],
        [t for t in state._transitions if t.on == "error"],
        [t for t in state._transitions if t.on == "termination"],
    )
