"""Plain data as JSON and back, exactly: what checkpoints and recordings hold.

None, booleans, text, finite floats and 64-bit integers stand for themselves. Anything else is a
list that starts with its kind. A mutable object met twice in one call is stored once, so sharing
and cycles survive. Decoding calls nothing that the data names: a class must be an enum, a named
tuple or a dataclass, of a module that is already imported or is one of a few of our own.
"""

from __future__ import annotations

import dataclasses
import enum
import json
import math
import pickle as pickling
import re
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from importlib import import_module
from types import MemberDescriptorType, SimpleNamespace
from typing import Any, TypeVar

import numpy

from ptasync.kernel.errors import Error
from ptasync.runtime._codec_forms import FORMS, Form, from_base64, to_base64

DEEPEST = 100
_MODEL = "(model)"  # for the module of a model file, whose name depends on what was loaded before
_LOADED = re.compile(r"^_ptasync_model_\d+")
# Public classes that tokens may have, in modules that are loaded on first use.
_OUR_TOKENS = re.compile(r"ptasync\.(actors\.windows|io\.message|runtime\.(snapshot|supervision))")
_T = TypeVar("_T")
_BY_TYPE = {form.type: form for form in FORMS}
_BY_KIND = {form.kind: form for form in FORMS}
_MAPPINGS: dict[str, Any] = {"dict": dict, "ordered": OrderedDict, "counter": Counter}
_FACTORIES = {
    kind.__name__: kind for kind in (int, float, str, bool, list, dict, set, tuple, deque, Counter)
}
_KINDS = {kind: name for name, kind in _MAPPINGS.items()}


class CodecError(Error):
    """A value cannot be stored, or stored data cannot be read. `path` leads to it."""

    def __init__(self, problem: str, path: str = "") -> None:
        super().__init__(problem)
        self.problem, self.path = problem, path

    def __str__(self) -> str:
        path = self.path if len(self.path) <= 200 else f"{self.path[:120]}...{self.path[-60:]}"
        return f"{path}: {self.problem}"


def register(
    cls: type[_T], kind: str, split: Callable[[_T], Iterable[Any]], join: Callable[..., _T]
) -> None:
    """Teach the codec an immutable type: `join(*split(value))` must equal `value`."""
    _BY_TYPE[cls] = _BY_KIND[kind] = Form(cls, kind, split, join)


def encode(value: Any, path: str = "value", *, pickle: bool = False) -> Any:
    """`value` as data that `json.dumps` takes. With `pickle`, what is not plain is pickled."""
    return _Encoder(pickle).at(path, value, 0)


def decode(data: Any, path: str = "value", *, pickle: bool = False) -> Any:
    """The value that `encode` was given. Only with `pickle` can the data run code."""
    return _Decoder(pickle).at(path, data, 0)


def dumps(value: Any, path: str = "value", *, pickle: bool = False) -> bytes:
    """`encode`, as one line of ASCII."""
    return json.dumps(encode(value, path, pickle=pickle), separators=(",", ":")).encode()


def loads(text: bytes, path: str = "value", *, pickle: bool = False) -> Any:
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise CodecError(f"it is not readable as JSON ({error}).", path) from None
    return decode(data, path, pickle=pickle)


class _Key:
    """A step of a path, put into words only if there is an error."""

    def __init__(self, key: Any) -> None:
        self.key = key

    def __str__(self) -> str:
        return f"[{self.key!r:.40}]"


def _step(step: object) -> str:
    return f"[{step}]" if type(step) is int else str(step)


class _Encoder:
    def __init__(self, pickle: bool) -> None:
        self._pickle = pickle
        self._seen: dict[int, tuple[int, Any]] = {}  # holds the object, so its id is not reused

    def at(self, step: object, value: Any, depth: int) -> Any:
        kind = type(value)
        if (
            (kind is float and math.isfinite(value))
            or (kind is int and value.bit_length() < 64)
            or (kind is str and _is_unicode(value))
            or kind is bool
            or value is None
        ):
            return value
        try:
            if depth > DEEPEST:
                raise CodecError(f"it is nested more than {DEEPEST} deep. Flatten it.")
            if (seen := self._seen.get(id(value))) is not None:
                return ["same", seen[0]]
            return self._compound(value, depth + 1)
        except CodecError as error:
            error.path = _step(step) + error.path
            raise

    def _keep(self, value: Any) -> None:
        self._seen[id(value)] = len(self._seen), value

    def _items(self, items: Iterable[Any], depth: int) -> list[Any]:
        return [self.at(index, item, depth) for index, item in enumerate(items)]

    def _pairs(self, mapping: Any, depth: int) -> list[Any]:
        flat: list[Any] = []
        for key, item in mapping.items():
            flat += self.at(" (a key)", key, depth), self.at(_Key(key), item, depth)
        return flat

    def _attributes(self, attributes: dict[str, Any], depth: int) -> dict[str, Any]:
        return {name: self.at(f".{name}", item, depth) for name, item in attributes.items()}

    def _compound(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind in (tuple, frozenset):
            return [kind.__name__, *self._items(value, depth)]
        if kind in (list, set):
            self._keep(value)
            return [kind.__name__, *self._items(value, depth)]
        if kind is deque:
            self._keep(value)
            return ["deque", value.maxlen, *self._items(value, depth)]
        if kind in _KINDS:
            self._keep(value)
            return [_KINDS[kind], *self._pairs(value, depth)]
        if kind is defaultdict and value.default_factory in (None, *_FACTORIES.values()):
            self._keep(value)
            factory = getattr(value.default_factory, "__name__", None)
            return ["defaultdict", factory, *self._pairs(value, depth)]
        if kind is SimpleNamespace:
            self._keep(value)
            return ["namespace", self._attributes(vars(value), depth)]
        if (form := _form_of(value)) is not None:
            try:
                parts = list(form.split(value))
            except ValueError as error:
                return self._foreign(value, str(error))
            data = [form.kind, *self._items(parts, depth)]
            if form.mutable:
                self._keep(value)
            return data
        if not (isinstance(value, enum.Enum) or _is_named_tuple(kind) or _is_record(kind)):
            return self._foreign(
                value,
                f"a {kind.__qualname__} is not plain data. Use builtins, numpy arrays, enums or "
                "dataclasses",
            )
        name = f"{kind.__module__}:{kind.__qualname__}"
        if _find(name) is not kind:
            return self._foreign(
                value,
                f"the class {kind.__qualname__} could not be found again by its name. Define it "
                "at the top level of a module",
            )
        name = _LOADED.sub(_MODEL, name)
        if isinstance(value, enum.Flag):
            return ["flag", name, self.at(".value", value.value, depth)]
        if isinstance(value, enum.Enum):
            return ["enum", name, value.name]
        if isinstance(value, tuple):
            fields = dict(zip(kind._fields, value, strict=True))
            return ["namedtuple", name, self._attributes(fields, depth)]
        if _has_identity(kind):
            self._keep(value)
        names = [field.name for field in dataclasses.fields(value)]
        fields = {name: getattr(value, name) for name in names if hasattr(value, name)}
        return ["dataclass", name, self._attributes(fields | getattr(value, "__dict__", {}), depth)]

    def _foreign(self, value: Any, why: str) -> Any:
        if not self._pickle:
            raise CodecError(f"{why}.")
        try:
            data = ["pickle", to_base64(pickling.dumps(value))]
        except Exception as error:
            raise CodecError(f"a {type(value).__qualname__} cannot be pickled: {error}") from None
        self._keep(value)
        return data


class _Decoder:
    def __init__(self, pickle: bool) -> None:
        self._pickle = pickle
        self._seen: list[Any] = []

    def at(self, step: object, data: Any, depth: int) -> Any:
        if data is None or type(data) in (float, int, str, bool):
            return data
        try:
            if depth > DEEPEST:
                raise CodecError(f"it is nested more than {DEEPEST} deep.")
            if type(data) is not list or not data or type(data[0]) is not str:
                raise CodecError("it is not an encoded value.")
            try:
                return self._compound(data[0], data[1:], depth + 1)
            except CodecError:
                raise
            except Exception as error:
                raise CodecError(f"it is not a valid {data[0]:.40}: {error!s:.200}") from None
        except CodecError as error:
            error.path = _step(step) + error.path
            raise

    def _keep(self, value: _T) -> _T:
        self._seen.append(value)
        return value

    def _items(self, parts: list[Any], depth: int) -> list[Any]:
        return [self.at(index, part, depth) for index, part in enumerate(parts)]

    def _fill(self, mapping: Any, parts: list[Any], depth: int) -> Any:
        for stored, item in zip(parts[::2], parts[1::2], strict=True):
            key = self.at(" (a key)", stored, depth)
            mapping[key] = self.at(_Key(key), item, depth)
        return mapping

    def _attributes(self, stored: dict[str, Any], depth: int) -> dict[str, Any]:
        return {name: self.at(f".{name}", item, depth) for name, item in stored.items()}

    def _compound(self, kind: str, parts: list[Any], depth: int) -> Any:
        value: Any
        if kind == "tuple":
            return tuple(self._items(parts, depth))
        if kind == "frozenset":
            return frozenset(self._items(parts, depth))
        if kind in ("list", "deque"):
            value = self._keep([] if kind == "list" else deque(maxlen=parts.pop(0)))
            value.extend(self._items(parts, depth))
            return value
        if kind == "set":
            value = self._keep(set())
            value.update(self._items(parts, depth))
            return value
        if kind in _MAPPINGS:
            return self._fill(self._keep(_MAPPINGS[kind]()), parts, depth)
        if kind == "defaultdict":
            factory = None if parts[0] is None else _FACTORIES[parts[0]]
            return self._fill(self._keep(defaultdict(factory)), parts[1:], depth)
        if kind == "namespace":
            value = self._keep(SimpleNamespace())
            vars(value).update(self._attributes(parts[0], depth))
            return value
        if kind == "same":
            if not 0 <= parts[0] < len(self._seen):
                raise ValueError("it refers to nothing")
            return self._seen[parts[0]]
        if (form := _BY_KIND.get(kind)) is not None:
            value = form.join(*self._items(parts, depth))
            return self._keep(value) if form.mutable else value
        if kind == "pickle":
            if not self._pickle:
                raise CodecError("it is pickled, and reading it could run code. Opt in to pickle.")
            return self._keep(pickling.loads(from_base64(parts[0])))
        if kind not in ("enum", "flag", "namedtuple", "dataclass"):
            raise CodecError(f"the kind {kind!r:.40} is unknown to this version of ptasync.")
        name, stored = parts
        if (cls := _find(name)) is None:
            raise CodecError(f"there is no class {name:.200}. Import its module first.")
        return self._instance(kind, cls, stored, depth)

    def _instance(self, kind: str, cls: Any, stored: Any, depth: int) -> Any:
        if kind == "flag" and issubclass(cls, enum.Flag):
            return cls(int(self.at(".value", stored, depth)))
        if kind == "enum" and issubclass(cls, enum.Enum):
            if stored not in cls.__members__:
                raise CodecError(f"{cls.__qualname__} has no member {stored!r:.40}.")
            return cls.__members__[stored]
        if kind == "namedtuple" and _is_named_tuple(cls):
            if set(stored) != set(cls._fields):
                raise CodecError(f"the fields of {cls.__qualname__} have changed.")
            fields = self._attributes(stored, depth)
            return tuple.__new__(cls, [fields[name] for name in cls._fields])
        if kind != "dataclass" or not _is_record(cls):
            raise CodecError(f"{cls.__qualname__} is not a plain {kind}.")
        for field in dataclasses.fields(cls):
            if field.init and field.name not in stored:
                raise CodecError(f"{cls.__qualname__} has gained the field {field.name!r}.")
        value = object.__new__(cls)
        if _has_identity(cls):
            self._keep(value)
        for name, item in self._attributes(stored, depth).items():
            slot = getattr(cls, name, None)
            if isinstance(slot, MemberDescriptorType):
                slot.__set__(value, item)
            else:  # past any property, which would be code
                vars(value)[name] = item
        return value


def _is_unicode(text: str) -> bool:
    """JSON would join two lone surrogates into one character."""
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            return False
    return True


def _form_of(value: Any) -> Form | None:
    numeric = isinstance(value, numpy.generic) and type(value).__module__ == "numpy"
    return _BY_TYPE.get(numpy.generic if numeric else type(value))


def _is_named_tuple(cls: type) -> bool:
    return issubclass(cls, tuple) and hasattr(cls, "_fields")


def _is_record(cls: Any) -> bool:
    """A dataclass that is all attributes, and does nothing when it is thrown away."""
    return (
        cls.__new__ is object.__new__
        and not hasattr(cls, "__del__")
        and dataclasses.is_dataclass(cls)
    )


def _has_identity(cls: Any) -> bool:
    """Records that hash by content are never shared: hashing a web of them could take for ever."""
    return cls.__hash__ in (None, object.__hash__)


def _find(name: str) -> type | None:
    module, _, qualified = name.partition(":")
    if module == _MODEL:
        newest_first = filter(_LOADED.match, reversed(list(sys.modules)))
        return next(filter(None, (_find(f"{each}:{qualified}") for each in newest_first)), None)
    if _OUR_TOKENS.fullmatch(module):
        import_module(module)
    found: Any = sys.modules.get(module)
    for part in qualified.split("."):  # not getattr, with which a module may import another
        found = getattr(found, "__dict__", {}).get(part)
    return found if isinstance(found, type) else None
