"""The state of a machine between two reactions, and of its modes with their frozen times."""

from __future__ import annotations

import builtins

from ptasync.directors import saving
from ptasync.directors.modal.mode import Mode
from ptasync.directors.modal.scheduler import ModalScheduler
from ptasync.directors.saving import LevelState, Saved
from ptasync.kernel.errors import Error

_OF_A_MODE = ("_fired", "_lag", "_opened", "_spoke", "finished", "fresh")


class ModalState(LevelState[ModalScheduler]):
    def outcome(self) -> Saved:
        machine = self.scheduler.machine
        variables = {name: variable.value for name, variable in machine._variables.items()}
        return {"state": self.scheduler.current.name, "variables": variables}

    def load_outcome(self, saved: Saved) -> None:
        machine = self.scheduler.machine
        self.scheduler._move_to(machine._states[saved["state"]])
        for name, variable in machine._variables.items():
            variable.value = saved["variables"][name]

    def save(self) -> Saved:
        scheduler, reaction = self.scheduler, self.scheduler._reaction
        error = scheduler.machine._error
        return (
            super().save()
            | self.outcome()
            | {
                "modes": {state.name: _save_mode(mode) for state, mode in scheduler.modes.items()},
                "began": scheduler._began,
                "restless": scheduler.restless,
                "owed": reaction.owed,
                "dice": {state.name: thrown for state, thrown in reaction._chooser._dice.items()},
                "error": None if error is None else _save_error(error),
                "rates": {name: port.rate for name, port in scheduler.machine._ports.items()},
            }
        )

    def load(self, saved: Saved) -> None:
        scheduler, reaction = self.scheduler, self.scheduler._reaction
        machine = scheduler.machine
        for state, mode in scheduler.modes.items():
            _load_mode(mode, saved["modes"][state.name])
        super().load(saved)
        self.load_outcome(saved)
        scheduler._began, scheduler.restless = saved["began"], saved["restless"]
        reaction.owed = saved["owed"]
        reaction._chooser._dice = {machine._states[n]: d for n, d in saved["dice"].items()}
        machine._error = saved["error"] and _load_error(*saved["error"])
        for name, port in machine._ports.items():
            port.rate = saved["rates"].get(name, port.rate)

    async def revive(self, saved: Saved) -> bool:
        asked = False
        for state, mode in self.scheduler.modes.items():
            asked |= await saving.revive_stepper(mode._stepper, saved["modes"][state.name])
        return asked


def _save_mode(mode: Mode) -> Saved:
    return (
        saving.pick(mode, _OF_A_MODE)
        | saving.save_stepper(mode._stepper)
        | {
            "timeline": saving.save_timeline(mode.timeline),
            "ended": [port.name for port in mode._ended],
            "first_tokens": {port.name: tokens for port, tokens in mode._first_tokens.items()},
            "failures": [_save_error(failure.__cause__ or failure) for failure in mode.failures],
        }
    )


def _load_mode(mode: Mode, saved: Saved) -> None:
    task, first = mode.task, saved["first_tokens"]
    saving.put(mode, _OF_A_MODE, saved)
    saving.load_stepper(mode._stepper, saved)
    saving.load_timeline(mode.timeline, saved["timeline"])
    mode._ended = [port for port in task.inputs if port.name in saved["ended"]]
    mode._first_tokens = {p: saving.tokens(first[p.name]) for p in task.outputs if p.name in first}
    mode.failures = [_load_error(*failure) for failure in saved["failures"]]


def _save_error(error: BaseException) -> tuple[str, str]:
    kind = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
    return kind.__name__, str(error)


def _load_error(name: str, message: str) -> BaseException:
    """Only built-in classes are made again: another's constructor would be code."""
    kind = getattr(builtins, name, None)
    try:
        return (
            kind(message)
            if isinstance(kind, type) and issubclass(kind, Exception)
            else Error(message)
        )
    except TypeError:
        return Error(message)
