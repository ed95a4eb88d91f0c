"""Parameters: expressions in nested scopes, evaluated on demand, and changeable while running."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ptasync.kernel.errors import ModelError
from ptasync.moml import expression, reflection, values
from ptasync.moml.expression.library.constants import CONSTANTS
from ptasync.moml.expression.library.registry import FUNCTIONS, IMPURE
from ptasync.moml.objects import Object

_STALE: Any = object()
_SHARED = "actor.parameters.SharedParameter"
# Shared in every class that has them, whether or not the file mentions them there.
_ALWAYS_SHARED = frozenset({"seed", "resetOnEachRun", "trainingMode", "timeResolution"})


class Parameter:
    """An empty expression has the value None. `plain` text is never evaluated or substituted."""

    def __init__(self, scope: Scope, source: Object, is_text: bool) -> None:
        self.scope = scope
        self.source = source
        self.name = source.name
        self.text = source.value or ""
        self.plain = "Attribute" in source.kind_of
        self.plain &= not source.kind_of.endswith("ColorAttribute")
        texts = source.kind_of.endswith(("StringParameter", "FileParameter"))
        self.is_text = is_text or self.plain or texts or "stringMode" in source.properties
        self._value = _STALE
        self._assigned = False
        self._kept = _STALE
        self._evaluating = False
        self._draws = False
        self._dependents: dict[Parameter, None] = {}
        self._watchers: list[Callable[[], None]] = []
        scope._scopes.found.clear()  # it may hide another

    @property
    def value(self) -> Any:
        if self._value is _STALE:
            self._value = self._evaluate()
        return self._value

    def set(self, value: Any) -> None:
        """Give it a value in place of its expression, for the rest of the run."""
        self._kept = value
        self.receive(value)

    def receive(self, value: Any) -> None:
        """Take a token from its port. That lasts only until the next `reset`."""
        self._assigned = True
        self._change(value)

    def reset(self) -> None:
        if self._assigned and self._value is not self._kept:
            self._assigned = self._kept is not _STALE
            self._change(self._kept)

    def watch(self, changed: Callable[[], None]) -> None:
        self._watchers.append(changed)

    def error(self, message: str) -> ModelError:
        return self.source.place.error(f"{self.source.full_name}: {message}")

    def _change(self, value: Any) -> None:
        self._value = value
        changed = {self: None}
        pending = [self]
        for parameter in pending:
            for dependent in parameter._dependents:
                if dependent not in changed and not dependent._assigned:
                    dependent._value, changed[dependent] = _STALE, None
                    pending.append(dependent)
        for parameter in changed:
            for watcher in parameter._watchers:
                watcher()

    def _lookup(self, name: str) -> Any:
        # Constants such as NONE or Auto are kept inside the parameter that they are for.
        inside = self.scope._scopes.of(self.source) if self.source.properties else self.scope
        found = inside.find(name, self)
        if found is None:
            return self.scope.model_object(name, self)
        found._dependents[self] = None
        return found.value

    def _evaluate(self) -> Any:
        if self._evaluating:
            raise self.error("its value depends on itself.")
        self._evaluating = True
        try:
            if self.is_text:
                return self.text if self.plain else expression.substitute(self.text, self._lookup)
            if not self.text.strip():
                return None
            compiled = expression.compile_expression(self.text)
            self._draws = not compiled.names.isdisjoint(IMPURE)
            value = compiled.evaluate(self._lookup)
            declared = self.source.text("_type")
            return values.convert(value, expression.parse_type(declared)) if declared else value
        except expression.ExpressionError as error:
            raise self.error(str(error)) from None
        except RecursionError:
            raise self.error("it depends on too long a chain of other parameters.") from None
        finally:
            self._evaluating = False


class Scope:
    """The parameters of one object. Those of its containers are visible unless hidden."""

    def __init__(self, source: Object, scopes: Scopes) -> None:
        self.source = source
        self._scopes = scopes
        self._parameters: dict[str, Parameter] = {}

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._parameters.values())

    def declare(self, name: str, default: str, is_text: bool = False) -> Parameter:
        """Add a parameter that the object's class has, whether or not the file mentions it."""
        source = self.source.ensure("property", name)
        if "Parameter" not in source.kind_of and not (is_text and source.kind_of):
            source.kind_of = "data.expr.Parameter"
        if source.value is None:
            shared = self._scopes.shared.get((name, ""))
            source.value = default if shared is None else shared.value
        known = self._parameters.get(name)
        if known is None or known.plain or known.is_text != is_text:
            self._parameters[name] = Parameter(self, source, is_text)
        return self._parameters[name]

    def own(self, name: str) -> Parameter | None:
        source = self.source.properties.get(name)
        if name in self._parameters or source is None:
            return self._parameters.get(name)
        if source.value is not None or source.kind_of.endswith("StringParameter"):
            self._parameters[name] = Parameter(self, source, False)
        return self._parameters.get(name)

    def __getitem__(self, name: str) -> Any:
        """The value of one of the object's own parameters, or None."""
        found = self.own(name)
        return None if found is None else found.value

    def find(self, name: str, asking: Parameter | None = None) -> Parameter | None:
        """`a::b` is the parameter `b` of the nearest entity or attribute `a`."""
        known, key = self._scopes.found, (self, name, asking)
        if key not in known:
            known[key] = self._search(name, asking)
        return known[key]

    def _search(self, name: str, asking: Parameter | None) -> Parameter | None:
        path, _, name = name.replace("::", ".").rpartition(".")
        for holder in _enclosing(self.source):
            if path:
                owners = (holder.descend(path, kind) for kind in holder.members)
                for owner in filter(None, owners):
                    if (found := self._scopes.of(owner).own(name)) is not None:
                        return found
                continue
            extenders = (p for p in holder.properties.values() if "ScopeExtend" in p.kind_of)
            for place in (holder, *extenders):
                found = self._scopes.of(place).own(name)
                if found is not None and found is not asking and not found.plain:
                    return found
        return None

    def lookup(self, name: str) -> Any:
        """For `Expression.evaluate`."""
        if (found := self.find(name)) is None:
            return self.model_object(name)
        return found.value

    def model_object(self, name: str, asking: Parameter | None = None) -> Any:
        """An actor called `sin` or `PI` hides neither the function nor the constant."""

        def value_of(owner: Object, member: str) -> Any:
            if (found := self._scopes.of(owner).own(member)) is None:
                raise KeyError(member)
            if asking is not None:
                found._dependents[asking] = None
            return found.value

        if name in CONSTANTS or name in FUNCTIONS:
            raise KeyError(name)
        return reflection.Mirror(value_of, self._scopes.terminals).named(name, self.source)


class Scopes:
    """All the scopes of one loaded model."""

    def __init__(self) -> None:
        self.shared: dict[tuple[str, str], Object] = {}  # by name and class of container
        self.found: dict[tuple[Scope, str, Parameter | None], Parameter | None] = {}
        self.terminals: Mapping[Object, Any] = {}  # the ports, for expressions that name them
        self._scopes: dict[Object, Scope] = {}

    def share(self, source: Object) -> None:
        """If it is a shared parameter, let it speak for the others."""
        if (key := _sharing(source)) is not None:
            self.shared[key] = source

    def spread(self, top: Object) -> None:
        """Give shared parameters one expression: the last in the file, or what `share` chose."""
        sources = [p for e in top.walk() for p in e.properties.values()]
        sources += [inner for p in sources for inner in p.properties.values()]
        groups = [(key, p) for p in sources if (key := _sharing(p)) is not None]
        for key, source in sorted(groups, key=lambda pair: -pair[1].place.line):
            if source.kind_of == _SHARED:
                self.shared.setdefault(key, source)
        for key, source in groups:
            if key in self.shared:
                source.value, source.place = self.shared[key].value, self.shared[key].place

    def of(self, source: Object) -> Scope:
        if source not in self._scopes:
            self._scopes[source] = Scope(source, self)
        return self._scopes[source]

    def reset(self) -> None:
        """Undo what a run has assigned, and let the next one draw its own random values."""
        for scope in list(self._scopes.values()):
            for parameter in list(scope):
                parameter._kept = _STALE
                parameter.reset()
                if parameter._draws:
                    parameter._change(_STALE)


def _enclosing(source: Object) -> Iterator[Object]:
    """A refinement counts as being inside its state, though the file has it beside the machine."""
    for holder in source.upward():
        yield holder
        siblings = holder.parent.members["entity"] if holder.parent else {}
        if holder.kind == "entity" and (machine := siblings.get("_Controller")) is not None:
            for state in machine.entities.values():
                if holder.name in map(str.strip, (state.text("refinementName") or "").split(",")):
                    yield from (state, machine)
                    break


def _sharing(source: Object) -> tuple[str, str] | None:
    owner = source.parent
    if owner is None or source.value is None:
        return None
    # A composite's own parameter called `seed` is not that of the random actors.
    built_in = ".lib." in owner.kind_of or owner.kind_of.endswith("Director")
    if source.name in _ALWAYS_SHARED and built_in:
        return source.name, ""
    return (source.name, owner.kind_of) if source.kind_of == _SHARED else None
