"""What can go wrong, and the wording that errors share."""

from __future__ import annotations

import difflib
import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

_EXCERPT = 200  # characters

SET_IN_POSTFIRE = "an output was set in postfire(), where nothing reads it. Set it in fire()."


class Error(Exception):
    """The base of every error that ptasync reports about a model."""


class ModelError(Error):
    """The model was refused: it is wrongly built, or has no meaning."""


class ParameterError(ModelError, TypeError):
    """An actor was given the wrong arguments. It is a TypeError too, as for any callable."""


class CausalityError(ModelError):
    """Outputs depend on themselves within one instant."""


class DeadlockError(Error):
    """A cycle of actors each wait for a token from the next."""


class CapacityError(Error):
    """A channel would have to hold more tokens than it may."""


class ZenoError(Error):
    """Events repeat without model time passing."""


class ActorError(Error):
    """An actor raised an exception, which is this error's `__cause__`. `time` is the model's."""

    def __init__(self, message: str, actor: str = "", time: float = 0.0) -> None:
        super().__init__(message)
        self.actor = actor
        self.time = time


class EndOfStream(Exception):
    """No more tokens will come. An actor that raises it, or lets it pass, finishes cleanly."""


class NoValue(LookupError):
    """The value of a port that is absent or unknown was read."""


class Abort(BaseException):
    """Unwinds the directors after a failure that is already on record."""


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices`, or lists them."""
    names = sorted(choices)
    if close := difflib.get_close_matches(wrong, names, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"It has: {listing(names)}." if names else "It has none."


def listing(items: Sequence[str], separator: str = ", ", most: int = 12) -> str:
    """Join `items`, leaving out the middle of a long list."""
    if len(items) > most:
        items = [*items[: most - 2], f"({len(items) - most + 1} more)", items[-1]]
    return separator.join(items)


def excerpt(token: object) -> str:
    """One short line that shows a token, however large it is, and even if its repr fails."""
    brief = reprlib.Repr()
    brief.maxstring = brief.maxother = _EXCERPT
    brief.maxdict = brief.maxlist = brief.maxtuple = 12
    brief.maxlevel = 3
    try:
        text = brief.repr(token[: 2 * _EXCERPT] if isinstance(token, bytes) else token)
    except Exception:  # such as an integer with too many digits to print
        text = f"<{type(token).__name__}>"
    text = " ".join(text.splitlines())
    return text if len(text) <= _EXCERPT else text[: _EXCERPT - 3] + "..."


def describe(error: BaseException) -> str:
    """The type and the message of an exception, out of any groups of one."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return type(error).__name__ + (f": {error}" if str(error) else "")


def showing(tokens: Mapping[str, object]) -> str:
    """The end of a message that gives the tokens which an actor failed on, by port."""
    shown = [f"{port} = {excerpt(token)}" for port, token in tokens.items()]
    return f" (on {listing(shown, most=6)})" if shown else ""


def require_count(owner: str, name: str, value: object, least: int = 1) -> None:
    """Refuse `value` unless it is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ModelError(
            f"{owner}: {name} must be a whole number of at least {least}, not {value!r}."
        )


def require_time(owner: str, name: str, value: object, positive: bool = False) -> None:
    """Refuse `value` unless it is a finite number of seconds."""
    if not isinstance(value, Real) or not math.isfinite(value) or (positive and value <= 0):
        kind = "a positive" if positive else "a finite"
        raise ModelError(f"{owner}: {name} must be {kind} number of seconds, not {value!r}.")
