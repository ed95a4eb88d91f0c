"""What counts as a network fault, and how long a client waits after one."""

from __future__ import annotations

import os
import random

import anyio

from ptasync.kernel.logs import logger

FAULTS = (
    OSError,
    anyio.BrokenResourceError,
    anyio.BusyResourceError,
    anyio.ClosedResourceError,
    anyio.EndOfStream,
)
_JITTER = random.SystemRandom()  # leaves the program's seeded streams alone


class Refused(ConnectionError):
    """The peer understood, and said no: trying again is unlikely to help."""


def _root(error: BaseException) -> BaseException:
    while True:
        if isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        elif getattr(error, "errno", None) or isinstance(error, TimeoutError):
            return error
        elif error.__cause__ is not None:
            error = error.__cause__
        elif error.args and isinstance(error.args[0], BaseException):  # as httpcore wraps them
            error = error.args[0]
        else:
            return error


def describe(error: BaseException) -> str:
    error = _root(error)
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno)
    return str(error) or "the peer closed the connection"


class Backoff:
    """Delays that double from `first` to `most`, each shortened at random by up to a half."""

    def __init__(self, where: str, delays: tuple[float, float], retries: int | None) -> None:
        self._where, (self._first, self._most), self._retries = where, delays, retries
        self._delay = self._first
        self._has_worked = False
        self.failures = 0

    def succeeded(self) -> None:
        if self.failures:  # at the level of the fault, so that whoever saw it sees its end
            logger().warning("%s: reached again, at retry %d.", self._where, self.failures)
        self._has_worked, self.failures = True, 0

    def recovered(self) -> None:
        self.succeeded()
        self.reset_delay()

    def reset_delay(self) -> None:
        self._delay = self._first

    async def failed(self, error: BaseException, at_least: float = 0.0) -> None:
        """Log the fault and wait, or raise if it is time to give up."""
        why, root = describe(error), _root(error)
        # A refusal from the start is a mistake in the model. A later one may be the peer's.
        if not self._has_worked:
            if hasattr(root, "verify_code"):
                raise ConnectionError(
                    f"{self._where}: {why}. To trust a private authority, give its file as tls."
                ) from None
            if isinstance(root, Refused):
                raise ConnectionError(f"{self._where}: {why}.") from None
        self.failures += 1
        if self._retries is not None and self.failures > self._retries:
            raise ConnectionError(
                f"{self._where}: {why}. Gave up after {self._retries} retries."
            ) from None
        delay = max(self._delay * _JITTER.uniform(0.5, 1), min(at_least, 3600))
        self._delay = min(2 * self._delay, self._most)
        logger().warning("%s: %s. Trying again in %.2f s.", self._where, why, delay)
        await anyio.sleep(delay)
