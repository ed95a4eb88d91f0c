"""Calling the user's guards and actions, and saying whose fault it is when they raise."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from ptasync.directors.modal.logic import Doubt
from ptasync.directors.modal.states import Transition
from ptasync.kernel.errors import ActorError, NoValue
from ptasync.kernel.fields import fresh
from ptasync.kernel.scheduler import Level
from ptasync.kernel.task import CURSOR


class Actions:
    """They run as the level's entry, so `now()` and `rng()` in them are the machine's."""

    def __init__(self, level: Level) -> None:
        self.doubt = Doubt()
        self._level = level

    def holds(self, transition: Transition) -> bool | None:
        """The truth of the guard, or None if it is not known yet."""
        if transition.when is None:
            return True
        verdict: bool | None = self._call(self.doubt.truth, transition.when, transition, "guard")
        return verdict

    def any_holds(self, guarded: Iterable[Transition]) -> bool:
        """Whether one of the guards is true, while no port is in doubt. Solvers ask very often."""
        cursor = CURSOR.get()
        before, cursor.task = cursor.task, self._level.entry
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

    def value(self, transition: Transition, given: Any, what: str) -> Any:
        """What an output or a variable is to get, or UNDECIDED."""
        if not callable(given):
            return fresh(given)
        return self._call(self.doubt.result, given, transition, what)

    async def do(self, transition: Transition) -> None:
        if transition.do is None:
            return
        cursor = CURSOR.get()
        before, cursor.task = cursor.task, self._level.entry
        try:
            if inspect.isawaitable(waiting := transition.do()):
                await waiting
        except Exception as error:
            raise self._blame(transition, "action", error) from error
        finally:
            cursor.task = before

    def _call(self, how: Callable[[Any], Any], code: Any, transition: Transition, what: str) -> Any:
        cursor = CURSOR.get()
        before, cursor.task = cursor.task, self._level.entry
        try:
            return how(code)
        except Exception as error:
            raise self._blame(transition, what, error) from error
        finally:
            cursor.task = before

    def _blame(self, transition: Transition, what: str, error: Exception) -> ActorError:
        name, time = self._level.name, self._level.entry.model_time()
        kind = "it read an absent port" if isinstance(error, NoValue) else type(error).__name__
        message = f"{name!r} failed at time {time} in the {what} of {transition}: {kind}: {error}"
        return ActorError(message, name, time)
