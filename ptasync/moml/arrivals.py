"""What happens at an entity's ports around each of its steps: port parameters, and defaults."""

from __future__ import annotations

from collections.abc import Awaitable, Sequence
from functools import partial
from typing import Any

from ptasync.kernel.port import Input, Output
from ptasync.lowlevel import Step, Task
from ptasync.moml.parameters import Parameter
from ptasync.moml.values import Array

Update = tuple[Input[Any], Parameter]


def update_before_steps(
    task: Task, updates: Sequence[Update], trigger: Input[Any] | None = None
) -> None:
    """A token at a port parameter becomes its value. An absent `trigger` skips the step."""
    task.fire = partial(_updated, task.fire, updates, trigger)
    task.postfire = partial(_updated, task.postfire, updates, trigger)


def _updated(
    step: Step, updates: Sequence[Update], trigger: Input[Any] | None
) -> Awaitable[None] | None:
    for port, parameter in updates:
        if port.present and port.token is not parameter._value:
            parameter.receive(port.token)
    return step() if trigger is None or trigger.present else None


class Persistence:
    """A port with a `defaultValue` is never absent: it repeats its last token, or the default."""

    def __init__(self, port: Any, default: Parameter, channel: int | None) -> None:
        self._port, self._default, self._channel = port, default, channel
        self._last: Any = None

    def restart(self) -> None:
        value, channel = self._default.value, self._channel
        if channel is not None and isinstance(value, Array):
            value = value[channel] if channel < len(value) else None
        self._last = value

    def attach(self, task: Task) -> None:
        if task.is_process:
            raise self._default.error("this actor waits for its tokens, and can use no default.")
        self.restart()
        if isinstance(self._port, Output):
            task.fire = partial(self._sending, task.fire)
            task.postfire = partial(self._keeping, task.postfire)
        else:
            task.fire = partial(self._reading, task.fire, False)
            task.postfire = partial(self._reading, task.postfire, True)

    def _reading(self, step: Step, commits: bool) -> Awaitable[None] | None:
        port = self._port
        if port.present and commits:
            self._last = port.values[-1]
        if port.present or not port.known or self._last is None:
            return step()
        # Directors read `present` too, and must go on seeing what really came.
        port.show([self._last] * max(port.rate, 1))
        return _then(step, partial(port.show, []))

    def _sending(self, step: Step) -> Awaitable[None] | None:
        def fill() -> None:
            if self._port.tokens:
                self._sent = self._port.tokens[-1]
            elif self._last is not None:
                self._port.tokens.append(self._last)

        self._sent = self._last
        return _then(step, fill)

    def _keeping(self, step: Step) -> Awaitable[None] | None:
        self._last = getattr(self, "_sent", self._last)
        return step()


def _then(step: Step, after: Step) -> Awaitable[None] | None:
    if (waiting := step()) is None:
        return after()

    async def finish() -> None:
        await waiting
        after()

    return finish()
