"""`@process`: an actor written as one async function."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeAlias, overload

from ptasync.kernel.actor import Actor
from ptasync.kernel.declaration import declared_port
from ptasync.kernel.errors import ModelError
from ptasync.kernel.fields import Field, fresh

Body: TypeAlias = Callable[..., Awaitable[object]]


class FunctionActor(Actor):
    """The base of the classes that `process` makes."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


Factory: TypeAlias = Callable[..., FunctionActor]


@overload
def process(function: Body, /) -> Factory: ...
@overload
def process(*, inline: bool = False, outside: bool = False) -> Callable[[Body], Factory]: ...
def process(
    function: Body | None = None, /, *, inline: bool = False, outside: bool = False
) -> Factory | Callable[[Body], Factory]:
    """Turn an async function into an actor class.

    Arguments annotated `Input` or `Output` are its ports, and the others its parameters. A port
    with options is written as a default: `input: Input[int] = Input(multi=True)`.
    """
    if function is None:
        return lambda function: _actor_class(function, inline, outside)
    return _actor_class(function, inline, outside)


def _actor_class(function: Body, inline: bool, outside: bool) -> type[FunctionActor]:
    title = getattr(getattr(function, "func", function), "__name__", repr(function))
    if not inspect.iscoroutinefunction(function):
        raise ModelError(
            f"@process needs an `async def` function that does not yield, and {title} is not one. "
            "For a generator, use actors.Iterate."
        )
    arguments = _signature(function).parameters

    def run(self: Actor) -> Awaitable[object]:
        return function(**{name: getattr(self, name) for name in arguments})

    vars(run)["function"] = function
    namespace = {"run": run, "inline": inline, "outside": outside, "__doc__": function.__doc__}
    namespace["__module__"] = getattr(function, "__module__", __name__)
    namespace["__qualname__"] = getattr(function, "__qualname__", title)
    made: type[FunctionActor] = type(title, (FunctionActor,), namespace)
    names = getattr(inspect.unwrap(getattr(function, "func", function)), "__globals__", {})
    for name, argument in arguments.items():
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise ModelError(f"every argument of the process {title} must be nameable: {argument}")
        port = declared_port(argument.annotation, argument.default, names)
        made.__declaration__.declare(name, port or _parameter(argument))
    return made


def _signature(function: Body) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except NameError:  # from Python 3.14 on, an annotation may name what does not exist yet
        if sys.version_info >= (3, 14):
            import annotationlib

            return inspect.signature(function, annotation_format=annotationlib.Format.STRING)
        raise


def _parameter(argument: inspect.Parameter) -> Field:
    # As with any function, the caller's object arrives as it is.
    default = None if argument.default is argument.empty else lambda: fresh(argument.default)
    positional = argument.kind is not argument.KEYWORD_ONLY
    return Field(default, positional=positional, shared=True, renewed=True)
