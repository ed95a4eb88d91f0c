"""Evaluating guards and actions, and saying whose fault it is when they raise."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal, cast

from ptasync.directors.modal.logic import UNDECIDED, Logic, ModalPort
from ptasync.directors.modal.states import Transition, Variable
from ptasync.kernel.channel import read_only
from ptasync.kernel.errors import ActorError, NoValue
from ptasync.kernel.fields import fresh
from ptasync.kernel.task import CURSOR
from ptasync.lowlevel import Level, Port

if TYPE_CHECKING:
    from ptasync.directors.modal.machine import ModalInfo

Values = dict[Variable[Any] | str, Any]
Sent = tuple[Any, Any]  # an output, and its token


class Actions:
    """The language of guards and actions: Python functions, unless a subclass has another.

    They run as the level's entry, so `now()` and `rng()` in them are the machine's.
    """

    pure = True
    """Whether nothing changes if a transition whose outputs nobody reads is not tried."""

    def __init__(self, level: Level) -> None:
        self.level = level
        self.unknown: set[ModalPort] = set()  # the reaction keeps it up to date
        self._info = cast("ModalInfo", level.composite.lowlevel)
        self._logic = Logic(self.unknown)

    def start(self) -> None:
        self._info.error = None
        for variable in self._info.variables.values():
            variable.value = fresh(variable.initial)

    def holds(self, transition: Transition) -> bool | None:
        """The truth of the guard, or None if it is not known yet."""
        if not self.unknown or transition.when is None:
            return self.any_holds((transition,))
        verdict: bool | None = self.call(self._logic.truth, transition.when, transition, "guard")
        return verdict

    def any_holds(self, guarded: Iterable[Transition]) -> bool:
        """Whether one of the guards is true, while every port is known. Solvers ask very often."""
        cursor = CURSOR.get()
        before, cursor.task = cursor.task, self.level.entry
        try:
            for transition in guarded:
                try:
                    if transition.when is None or transition.when():
                        return True
                except NoValue:
                    pass
        except Exception as error:
            raise self._blame(transition, "guard", error) from error
        finally:
            cursor.task = before
        return False

    def outputs(self, transition: Transition, skip: Container[Port] = ()) -> Iterable[Sent]:
        """The token for each output that the transition writes, or UNDECIDED."""
        for output, given in transition.emit.items():
            if output not in skip:
                yield output, read_only(self._value(transition, given, "output action"))

    def assign(self, transition: Transition) -> Values:
        """Begin its set action. Return the variables and fields that are still to be set."""
        values = {}
        for key, given in transition.assign.items():
            values[key] = self._value(transition, given, "assignment")
        return values

    def assigns_from_ports(self, transition: Transition) -> bool:
        try:
            return any(value is UNDECIDED for value in self.assign(transition).values())
        except ActorError:  # it may need an earlier assignment. If not, a reaction reports it
            return True

    def reads(self, transition: Transition, part: Literal["guard", "actions"]) -> Iterable[Port]:
        """The ports that it may read."""
        return self.level.inputs

    @contextmanager
    def without_ports(self) -> Iterator[None]:
        """Evaluate as before the first reaction."""
        self.unknown.update(cast("Iterable[ModalPort]", self._info.ports.values()))
        try:
            yield
        finally:
            self.unknown.clear()

    def explain(self, failure: BaseException) -> None:
        """Show a refinement's failure to the error transitions."""
        self._info.error = (isinstance(failure, ActorError) and failure.__cause__) or failure

    def observe(self) -> None:
        """Guards are about to be tried, and the outputs hold only what refinements gave."""

    def end_instant(self, reacted: bool, ends_round: bool) -> None:
        """The transitions have been taken, if there were any."""

    async def do(self, transition: Transition, action: Callable[[], object]) -> None:
        cursor = CURSOR.get()
        before, cursor.task = cursor.task, self.level.entry
        try:
            if inspect.isawaitable(waiting := action()):
                await waiting
        except Exception as error:
            raise self._blame(transition, "action", error) from error
        finally:
            cursor.task = before

    def call(self, how: Callable[[Any], Any], code: Any, transition: Transition, what: str) -> Any:
        """Return `how(code)`. `what` names that part of the transition, should it fail."""
        cursor = CURSOR.get()
        before, cursor.task = cursor.task, self.level.entry
        try:
            return how(code)
        except Exception as error:
            raise self._blame(transition, what, error) from error
        finally:
            cursor.task = before

    def _blame(self, transition: Transition, what: str, error: Exception) -> ActorError:
        name, time = self.level.name, self.level.entry.model_time()
        kind = "it read an absent port" if isinstance(error, NoValue) else type(error).__name__
        message = f"{name!r} failed at time {time} in the {what} of {transition}: {kind}: {error}"
        return ActorError(message, name, time)

    def _value(self, transition: Transition, given: Any, what: str) -> Any:
        if not callable(given):
            return fresh(given)
        how = self._logic.result if self.unknown else operator.call
        return self.call(how, given, transition, what)
