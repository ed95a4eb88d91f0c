"""Mistakes in an actor's code that would lose its tokens without a word, or fail obscurely.

They are looked for in the compiled code, once for each class, so that a firing pays nothing.
This only brings an error forward, and words it: code that cannot be read this way runs, and a
model that is right never depends on what is found here.
"""

from __future__ import annotations

import difflib
import dis
import inspect
from collections.abc import Iterator, Mapping, Sequence
from types import FunctionType, ModuleType
from typing import Any, get_origin

from ptasync.kernel.errors import ModelError
from ptasync.kernel.port import Input, Output, Port

_STEPS = ("fire", "postfire", "run")
_LOADS = ("LOAD_FAST", "LOAD_DEREF")
_SUSPENDS = inspect.CO_COROUTINE | inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR


def refuse_mistakes(kind: type, base: type, ports: Mapping[str, Port]) -> None:
    """Raise for the first mistake in the actor class `kind`, whose hooks `base` leaves empty."""
    for mistake in _mistakes(kind, base, ports):
        raise ModelError(f"{kind.__name__}: {mistake}")


def _mistakes(kind: type, base: type, ports: Mapping[str, Port]) -> Iterator[str]:
    for name, value in vars(kind).items():
        if (get_origin(value) or value) is Input or (get_origin(value) or value) is Output:
            yield f"{name} is a type, not a port. Add parentheses: {name} = pt.Input[...]()."
    written = {
        hook: step
        for hook in _STEPS
        if (step := getattr(kind, hook, None)) is not getattr(base, hook, None)
    }
    if not written:
        methods = [name for name, value in vars(kind).items() if isinstance(value, FunctionType)]
        for hook in _STEPS:
            for near in difflib.get_close_matches(hook, methods, n=1, cutoff=0.75):
                yield f"it has no {hook}(), so it would do nothing. Is {near}() a misspelling?"
    for hook, step in written.items():
        function = getattr(step, "function", step)  # what `@process` was given
        if isinstance(function, FunctionType):
            code = _Code(function, ports, as_arguments=function is not step)
            for index, each in enumerate(code.steps):
                stored = each.opname == "STORE_ATTR" and each.argval == "lowlevel"
                if stored and code.is_self(index - 1):
                    yield f"{hook}() assigns `lowlevel`, which actors have. Choose another name."
            for search in (_misused_ports, _wrong_tokens, _unawaited_calls, _wrong_results):
                yield from search(code, hook)


class _Code:
    """A function's instructions. Its ports are attributes of `self`, or else its arguments."""

    def __init__(
        self, function: FunctionType, ports: Mapping[str, Port], as_arguments: bool = False
    ) -> None:
        self.function, self.ports, self.as_arguments = function, ports, as_arguments
        noise = ("PRECALL", "EXTENDED_ARG", "NOP")
        self.steps = [s for s in dis.get_instructions(function) if s.opname not in noise]

    def is_self(self, index: int) -> bool:
        step, me = self.steps[index], self.function.__code__.co_varnames[:1]
        return "_ATTR" not in step.opname and (_last_name(step),) == me

    def port_at(self, index: int) -> str | None:
        """The name of the port that an instruction loads or assigns."""
        step = self.steps[index]
        if self.as_arguments:
            ours = step.opname.startswith(_LOADS)
        else:
            ours = "_ATTR" in step.opname and self.is_self(index - 1)
        return _last_name(step) if ours and _last_name(step) in self.ports else None

    def calls_on_ports(self, *methods: str) -> dict[int, str]:
        """Where these methods of a port are called, and on which port."""
        found = {}
        for index, step in enumerate(self.steps):
            wanted = index > 0 and isinstance(step.argval, str) and step.argval in methods
            port = self.port_at(index - 1) if wanted else None
            if port is not None and (call := _call_of_method(self.steps, index)) is not None:
                found[call] = port
        return found


def _misused_ports(code: _Code, hook: str) -> Iterator[str]:
    steps = code.steps
    for index in range(2, len(steps)):
        if (name := code.port_at(index - 1)) is None:
            continue
        step, after = steps[index - 1 : index + 1]
        if step.opname == "STORE_ATTR":
            how = f"await self.{name}.send(value)" if hook == "run" else f"self.{name}.set(value)"
            yield f"{hook}() assigns to the port {name!r}. To produce a token, write {how}."
        elif hook == "run" and after.opname == "GET_ITER" and not code.ports[name].multi:
            yield f"a plain `for` over {name!r} gives no tokens. Write `async for`."
        elif after.argval not in ("send", "receive"):
            continue
        elif hook != "run" and not inspect.iscoroutinefunction(code.function):
            how = f"write self.{name}.set(value)" if after.argval == "send" else "read .value"
            yield f"only a process can {after.argval}. In fire(), {how}."
        elif hook == "run" and _after_call(steps, index) == "POP_TOP":
            yield _not_awaited(f"{name}.{after.argval}", f"{after.argval} nothing")


def _wrong_tokens(code: _Code, hook: str) -> Iterator[str]:
    """A port, or a `receive` that was not awaited, that is given to `set` or `send`."""
    steps, receives = code.steps, code.calls_on_ports("receive")
    for call in code.calls_on_ports("set", "send"):
        given = steps[call - 1]
        if (name := code.port_at(call - 1)) is not None and isinstance(code.ports[name], Input):
            how = f"await {name}.receive()" if hook == "run" else f"self.{name}.value"
            yield f"{name!r} is a port, not a token. Write `{how}`."
        sources = [call - 1]
        if given.opname.startswith(_LOADS):
            sources = [at - 1 for at, step in enumerate(steps) if _stores(step, _last_name(given))]
        if sources and all(source in receives for source in sources):
            yield _not_awaited(f"{receives[sources[0]]}.receive", "give no token")


def _unawaited_calls(code: _Code, hook: str) -> Iterator[str]:
    """A statement such as `pt.sleep(1)`."""
    steps = code.steps
    for index, step in enumerate(steps):
        call = _call_from(steps, index) if step.opname == "LOAD_GLOBAL" else None
        if call is None or steps[call + 1].opname != "POP_TOP":
            continue
        name, after = step.argval, steps[index + 1]
        called = code.function.__globals__.get(name)
        if after.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(called, ModuleType):
            name, called = f"{name}.{after.argval}", getattr(called, after.argval, None)
        if not (isinstance(called, FunctionType) and inspect.iscoroutinefunction(called)):
            continue
        if hook == "run" or inspect.iscoroutinefunction(code.function):
            yield _not_awaited(name, "do nothing")
        else:
            yield f"{name}() needs `await`, which {hook}() cannot. To wait, call self.fire_at()."


def _wrong_results(code: _Code, hook: str) -> Iterator[str]:
    """A plain function may return something to await, and nothing else."""
    if code.function.__code__.co_flags & _SUSPENDS:
        return
    results = [
        step if step.opname == "RETURN_CONST" else code.steps[index - 1]
        for index, step in enumerate(code.steps)
        if step.opname in ("RETURN_CONST", "RETURN_VALUE")
    ]
    results = [step for step in results if step.argrepr != "None"]
    tokens = [step for step in results if _is_data(step)]
    if hook == "run" and len(tokens) == len(results):
        yield "run() must be an `async def`."
    elif hook != "run" and tokens:
        yield f"{hook}() returns a value, which goes nowhere. In fire(), call .set() on an output."


def _is_data(step: dis.Instruction) -> bool:
    if step.opname == "BINARY_OP":
        return step.argrepr != "[]"
    if step.opname == "LOAD_ATTR":
        return step.argval in ("value", "values")
    return "_CONST" in step.opname or step.opname in ("COMPARE_OP", "LOAD_SMALL_INT")


def _not_awaited(name: str, effect: str) -> str:
    return f"{name}() is not awaited, so it would {effect}. Put `await` before it."


def _last_name(step: dis.Instruction) -> Any:
    """From Python 3.13 on, one instruction may name two variables."""
    if not any(part in step.opname for part in (*_LOADS, "_ATTR")):
        return None
    return step.argval[-1] if isinstance(step.argval, tuple) else step.argval


def _stores(step: dis.Instruction, name: str) -> bool:
    names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
    return step.opname.startswith(("STORE_FAST", "STORE_DEREF")) and name in names


def _after_call(steps: Sequence[dis.Instruction], index: int) -> str | None:
    """The operation that takes the result of calling the method that `steps[index]` loads."""
    call = _call_of_method(steps, index)
    return None if call is None else steps[call + 1].opname


def _call_of_method(steps: Sequence[dis.Instruction], index: int) -> int | None:
    load = steps[index]
    is_method = load.opname == "LOAD_METHOD" or "self" in load.argrepr.partition("|")[2]
    return _call_from(steps, index) if is_method else None


def _call_from(steps: Sequence[dis.Instruction], index: int) -> int | None:
    """The first call whose source text begins where that of `steps[index]` does."""
    if (start := _start(steps[index])) is not None:
        for at in range(index + 1, len(steps) - 1):
            if steps[at].opname.startswith("CALL") and _start(steps[at]) == start:
                return at
    return None


def _start(step: dis.Instruction) -> tuple[int | None, int] | None:
    where = step.positions
    return None if where is None or where.col_offset is None else (where.lineno, where.col_offset)
