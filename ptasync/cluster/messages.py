"""What parts send each other: numbered messages, which may hold payloads of tokens and errors."""

from __future__ import annotations

import pickle
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import ray
import tblib
from ray import cloudpickle

from ptasync.kernel.errors import describe
from ptasync.lowlevel import Tag

STORED_BYTES = 100 * 1024
"""Arrays that come to this much in one payload go through the object store."""

Item: TypeAlias = tuple[Any, ...]
"""A kind, and the arguments of the receiver's method `_on_<kind>`."""


@dataclass(slots=True)
class Message:
    sender: int
    number: int  # of this sender's messages to this receiver: Ray may deliver them out of order
    now: Tag
    items: list[Item]

    def open(self) -> None:
        """Fetch and unpickle its payloads. This may block, so it is not for an event loop."""
        for item in self.items:
            for part in item:
                if isinstance(part, Payload):
                    part.open()


class Payload:
    """Payload at once, so that a failure has a culprit, and a later change of a token no effect."""

    def __init__(self, contents: Any, inline: bool = False) -> None:
        buffers: list[pickle.PickleBuffer] = []
        self._data = cloudpickle.dumps(contents, protocol=5, buffer_callback=buffers.append)
        raw = [buffer.raw() for buffer in buffers]
        self._buffers: Any
        self._writable = [not view.readonly for view in raw]
        # With no Ray running, `put` would start one with Ray's own defaults.
        if sum(map(len, raw)) >= STORED_BYTES and not inline and ray.is_initialized():
            self._buffers = ray.put([np.frombuffer(view, np.uint8) for view in raw])
        else:
            self._buffers = [bytes(view) for view in raw]
        self._contents: Any = None
        self._error: Exception | None = None

    def open(self) -> None:
        try:
            stored = not isinstance(self._buffers, list)
            buffers = ray.get(self._buffers) if stored else self._buffers
            pairs = zip(buffers, self._writable, strict=True)
            buffers = [bytearray(buffer) if writable else buffer for buffer, writable in pairs]
            self._contents = pickle.loads(self._data, buffers=buffers)
        except Exception as error:
            self._error = error
        self._data, self._buffers = b"", []

    def contents(self) -> Any:
        """Raises what went wrong as it was opened."""
        if self._error is not None:
            raise self._error
        return self._contents


def pickles(token: object) -> bool:
    try:
        Payload(token, inline=True)
    except Exception:
        return False
    return True


class Failure:
    """An exception with its traceback and its cause, neither of which pickle keeps."""

    def __init__(self, error: BaseException, depth: int = 8) -> None:
        self._text, self._data = describe(error), b""
        with suppress(Exception):
            self._data = cloudpickle.dumps(error)
        self._notes = list(getattr(error, "__notes__", ()))
        traceback = error.__traceback__
        self._frames = None if traceback is None else tblib.Traceback(traceback).to_dict()
        cause = error.__cause__
        self._cause = Failure(cause, depth - 1) if cause is not None and depth else None

    def restored(self) -> BaseException:
        """An exception that does not survive pickling comes as a RuntimeError with its text."""
        error: BaseException = RuntimeError(self._text)
        with suppress(Exception):
            if describe(copy := pickle.loads(self._data)) == self._text:
                error = copy
        if self._notes:
            error.__notes__ = self._notes
        if self._cause is not None:
            error.__cause__ = self._cause.restored()
        if self._frames is not None:
            error.__traceback__ = tblib.Traceback.from_dict(self._frames).as_traceback()
        return error
