"""The list of edits that a user asks for."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, TypeVar

from ptasync.kernel.channel import Drop
from ptasync.kernel.composite import Composite, Source, Target, main_port
from ptasync.kernel.entity import Entity
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output
from ptasync.runtime.change.editor import Editor

E = TypeVar("E", bound=Entity)
T = TypeVar("T")

_CLOSING = threading.Lock()
"""An edit from another thread is in time, or is refused."""


class Change:
    """Edits to a running model. At the end of its block they are all made, or none is.

    Wherever it takes an actor or a port, a dotted path from the top of the model does as well.
    Afterwards it is `made`, or has the `error` that refused it. `discarded` counts the queued
    tokens that it was allowed to throw away, and did.
    """

    def __init__(self) -> None:
        self.made = False
        self.error: Exception | None = None
        self.discarded = 0
        self._edits: list[Callable[[Editor], None]] = []
        self._open = True

    def add(self, actor: E, name: str | None = None, *, to: Composite | str | None = None) -> E:
        """Add an actor or a composite, and return it.

        It goes into `to`: by default the top of the model, or beside the actor that asks.
        """
        self._note(lambda editor: editor.add(actor, name, to))
        return actor

    def remove(
        self, actor: Entity | str, *, forward: Input[Any] | str | None = None, discard: bool = False
    ) -> None:
        """Take out an actor or a composite, with its connections.

        Tokens that wait for it join the queue of the input `forward`. Any others that would be
        lost with it refuse the change, unless `discard` allows that.
        """
        self._note(lambda editor: editor.remove(actor, forward, discard))

    def replace(self, old: Entity | str, new: E, *, discard: bool = False) -> E:
        """Give `new` the name, connections and waiting tokens of `old`, and return it.

        Ports are matched by name. `discard` allows the loss of what `old` is working on.
        """
        self._note(lambda editor: editor.replace(old, new, discard))
        return new

    def connect(
        self,
        output: Source[T] | str,
        input: Target[T] | str,
        capacity: int | None = None,
        initial: Iterable[T] = (),
        *,
        copy: bool = False,
        drop: Drop | None = None,
    ) -> None:
        """As `Composite.connect`. An input that has a writer is rewired, and keeps its queue."""
        if isinstance(initial, Iterable) and not isinstance(initial, str | bytes):
            initial = tuple(initial)  # the change may have to be tried more than once
        options = {"capacity": capacity, "initial": initial, "copy": copy, "drop": drop}
        self._note(lambda editor: editor.connect(output, input, options))

    def chain(self, *actors: Entity | str) -> None:
        """Connect each actor's `output` to the next one's `input`, or to its only input.

        Actors that are in no composite yet are added, as by `add`.
        """

        def edit(editor: Editor) -> None:
            for actor in actors:
                if (
                    isinstance(actor, Entity)
                    and actor.lowlevel.parent is None
                    and not editor.holds(actor)
                ):
                    editor.add(actor, None, None)
            for writer, reader in pairwise(map(editor.find, actors)):
                output = main_port(writer, "output", Output)
                editor.connect(output, main_port(reader, "input", Input), {})

        self._note(edit)

    def disconnect(self, input: Target[Any] | str, *, discard: bool = False) -> None:
        """Take an input's connection away. Tokens that wait there refuse it, unless `discard`."""
        self._note(lambda editor: editor.disconnect(input, discard))

    def set(self, actor: Entity | str, /, **values: Any) -> None:
        """Give fields of an actor new values, which its `preinitialize` then checks."""
        self._note(lambda editor: editor.set(actor, values))

    def _note(self, edit: Callable[[Editor], None]) -> None:
        with _CLOSING:
            if not self._open:
                raise ModelError("this change's block has ended. Begin another change.")
            self._edits.append(edit)

    def _close(self) -> None:
        with _CLOSING:
            self._open = False
