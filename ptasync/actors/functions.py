"""Actors that apply a Python function to each token."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import field
from functools import partial
from types import CoroutineType
from typing import TYPE_CHECKING, Any, Generic, NoReturn, overload

from typing_extensions import TypeVar

from ptasync.actors.threads import ActorThread
from ptasync.kernel.actor import Actor
from ptasync.kernel.channel import read_only
from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output, T

U = TypeVar("U", default=Any)


class _Applies(Actor):
    """How Map and Filter call a function that a firing must wait for."""

    def _prepare(self, f: Any, thread: bool) -> None:
        if not callable(f):
            raise TypeError(f"it needs a function, and {f!r} is not one.")
        is_async = inspect.iscoroutinefunction(f) or inspect.iscoroutinefunction(type(f).__call__)
        if is_async and thread:
            raise TypeError("an async function does not block, so leave out thread=True.")
        self.lowlevel.task.suspends = is_async or thread
        self._thread: ActorThread | None = None
        self._waits: Callable[[Any], Awaitable[Any]] | None = f if is_async else None
        if thread:
            self._waits = partial(self._in_a_thread, f)

    async def _in_a_thread(self, f: Any, token: Any) -> Any:
        if self._thread is None:
            self._thread = ActorThread(self.lowlevel.task.name)
        result = await self._thread.call(f, token)
        return _refuse(result) if type(result) is CoroutineType else result

    def wrapup(self) -> None:
        if self._thread is not None:
            self._thread.retire()


def _refuse(coroutine: Any) -> NoReturn:
    coroutine.close()
    raise TypeError(
        "its function is not async, but returned a coroutine. "
        "Give it an `async def` function, or a functools.partial of one."
    )


def as_token(result: Any) -> Any:
    """What `Map` sends for a result of its plain function."""
    return _refuse(result) if type(result) is CoroutineType else read_only(result)


class Map(_Applies, Generic[T, U]):
    """output = f(input). `f` may be async. With `thread`, a blocking `f` runs in a thread."""

    input = Input[T]()
    output = Output[U]()
    f: Callable[[T], Awaitable[U]] | Callable[[T], U] = field(metadata={"shared": True})
    thread: bool = field(default=False, kw_only=True)

    if TYPE_CHECKING:  # from the union alone, an async function's result would be inferred as Any

        @overload
        def __init__(self, f: Callable[[T], Awaitable[U]], *, thread: bool = False) -> None: ...
        @overload
        def __init__(self, f: Callable[[T], U], *, thread: bool = False) -> None: ...
        def __init__(self, f: Any, *, thread: bool = False) -> None: ...

    def preinitialize(self) -> None:
        self._prepare(self.f, self.thread)

    def fire(self) -> Awaitable[None] | None:
        if self.input.present:
            if self._waits is not None:
                return self._fire_later(self._waits(self.input.value))
            result: Any = self.f(self.input.token)
            if type(result) is CoroutineType:
                _refuse(result)
            self.output.set(result)
        return None

    async def _fire_later(self, result: Awaitable[U]) -> None:
        self.output.set(await result)

    def fire_formula(self) -> str:
        return "{f}({0})"


class Filter(_Applies, Generic[T]):
    """Passes the tokens for which `f` is true. `f` and `thread` are as for `Map`."""

    input = Input[T]()
    output = Output[T]()
    f: Callable[[T], object] = field(metadata={"shared": True})
    thread: bool = field(default=False, kw_only=True)

    def preinitialize(self) -> None:
        self._prepare(self.f, self.thread)

    def fire(self) -> Awaitable[None] | None:
        if self.input.present:
            if self._waits is not None:
                return self._fire_later(self._waits(self.input.value))
            verdict = self.f(self.input.token)
            if type(verdict) is CoroutineType:
                _refuse(verdict)
            if verdict:
                self.output.set(self.input.token)
        return None

    async def _fire_later(self, verdict: Awaitable[object]) -> None:
        if await verdict:
            self.output.set(self.input.value)


class Apply(Actor, Generic[U]):
    """output = f(a, b, ...), where each parameter of `f` is an input port of the same name.

    The output is absent unless all the inputs are present. A parameter with a default is an
    optional port, and has that value when the port is absent or not connected.
    """

    output = Output[U]()
    f: Callable[..., U] = field(metadata={"shared": True})

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Input[Any]: ...

    def __post_init__(self) -> None:
        for name, parameter in _parameters(self.f).items():
            if name != "name" and (name == "run" or hasattr(self, name)):
                raise ModelError(f"Apply cannot have a port named {name!r}. Rename that parameter.")
            optional = parameter.default is not parameter.empty
            setattr(self, name, self.lowlevel.add_port(name, Input[Any](optional=optional)))

    def preinitialize(self) -> None:
        inputs = [port for port in self.lowlevel.ports.values() if isinstance(port, Input)]
        parameters = _parameters(self.f)  # it may have been given another since it was made
        optional = {name: each.default is not each.empty for name, each in parameters.items()}
        if optional != {port.name: port.optional for port in inputs}:
            raise ValueError(
                f"its ports are made for a function of ({', '.join(p.name for p in inputs)}), "
                "and the new f has other parameters or other optional ones. Make a new Apply."
            )
        self._by_position: list[tuple[Input[Any], Any]] = []
        self._by_keyword: list[Input[Any]] = []
        for name, parameter in parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY:
                self._by_keyword.append(getattr(self, name))
            else:
                self._by_position.append((getattr(self, name), parameter.default))
        self._required = [port for port in inputs if not port.optional]
        self._any_of = [] if self._required else [port for port in inputs if port.connected]

    def fire(self) -> None:
        for port in self._required:
            if not port.present:
                return
        if self._any_of and not any(port.present for port in self._any_of):
            return
        values = [port.token if port.present else default for port, default in self._by_position]
        if self._by_keyword:
            named = {port.name: port.token for port in self._by_keyword if port.present}
            self.output.set(self.f(*values, **named))
        else:
            self.output.set(self.f(*values))

    def fire_formula(self) -> str | None:
        ports = [port for port, _ in self._by_position]
        if self._by_keyword or ports != [
            port for port in self.lowlevel.task.inputs if port.connected
        ]:
            return None
        return f"{{f}}({', '.join(f'{{{number}}}' for number in range(len(ports)))})"


def _parameters(f: Any) -> Mapping[str, inspect.Parameter]:
    if not callable(f):
        raise ModelError(f"Apply needs a function, and {f!r} is not one.")
    if inspect.iscoroutinefunction(f) or inspect.iscoroutinefunction(type(f).__call__):
        raise ModelError("Apply cannot wait for an async function. Use Map, or write a process.")
    try:
        parameters = inspect.signature(f).parameters
        if not any(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in parameters.values()):
            return parameters
    except ValueError:  # some built-in functions have no signature
        pass
    raise ModelError(
        f"Apply names its ports after its function's parameters, and {f!r} has no fixed ones. "
        "Wrap it: lambda a, b: f(a, b)."
    )
