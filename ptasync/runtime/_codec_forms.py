"""How the codec takes the standard library's and numpy's values apart, and joins them again."""

from __future__ import annotations

import base64
import datetime as dt
import math
import pathlib
import random
import struct
import uuid
import zoneinfo
from collections.abc import Callable, Iterable
from decimal import Decimal
from fractions import Fraction
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy
from numpy.lib import format as npy

_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


class Form(NamedTuple):
    """`split` raises ValueError for a value that it cannot keep exactly."""

    type: Any
    kind: str
    split: Callable[[Any], Iterable[Any]]
    join: Callable[..., Any]
    mutable: bool = False


def to_base64(data: bytes | bytearray) -> str:
    return base64.b64encode(data).decode()


def from_base64(text: str) -> bytes:
    return base64.b64decode(text, validate=True)


def _split_array(array: Any) -> list[Any]:
    if array.dtype == object:
        return ["|O", array.shape, tuple(array.flat)]
    if array.dtype.hasobject or not array.dtype.itemsize:
        raise ValueError(f"an array of {array.dtype} is not plain data. Use a list")
    return [npy.dtype_to_descr(array.dtype), array.shape, to_base64(array.tobytes())]


def _join_array(description: Any, shape: tuple[int, ...], content: Any) -> Any:
    """The size comes from the content, so a small file cannot ask for a large array."""
    if description == "|O":
        return numpy.fromiter(content, object, len(content)).reshape(shape)
    dtype = npy.descr_to_dtype(description)
    return numpy.frombuffer(from_base64(content), dtype).reshape(shape).copy()


def _split_bits(bits: Any) -> list[Any]:
    if type(bits).__name__ not in _BIT_GENERATORS:
        raise ValueError(f"a {type(bits).__name__} is not one of numpy's own generators")
    seed = bits.seed_seq  # it decides what `spawn` gives
    return [bits.state, seed if isinstance(seed, numpy.random.SeedSequence) else None]


def _join_bits(state: dict[str, Any], seed: Any = None) -> Any:
    if state["bit_generator"] not in _BIT_GENERATORS:
        raise ValueError("the generator is unknown")
    # numpy takes these positions in its buffers on trust.
    if not (0 <= state["state"].get("pos", 0) <= 624 and 0 <= state.get("buffer_pos", 0) <= 4):
        raise ValueError("the generator's position is out of range")
    bits = getattr(numpy.random, state["bit_generator"])(seed)
    bits.state = state
    return bits


def _join_seed(state: dict[str, Any]) -> Any:
    if state["pool_size"] > 1024:
        raise ValueError("the pool is too large")
    return numpy.random.SeedSequence(**state)


def _join_legacy(state: dict[str, Any]) -> Any:
    generator = numpy.random.RandomState(_join_bits(state))
    generator.set_state(state)
    return generator


def _join_random(state: Any) -> random.Random:
    generator = random.Random(0)
    generator.setstate(state)
    return generator


def _split_zone(zone: zoneinfo.ZoneInfo) -> list[str]:
    if zone.key is None:
        raise ValueError("a time zone read from a file has no name. Use ZoneInfo(name)")
    return [zone.key]


def _split_offset(zone: dt.timezone) -> list[Any]:
    offset, name = zone.utcoffset(None), zone.tzname(None)
    return [offset] if dt.timezone(offset).tzname(None) == name else [offset, name]


def _split_moment(moment: dt.datetime | dt.time) -> list[Any]:
    return [moment.replace(tzinfo=None).isoformat(), moment.tzinfo, moment.fold]


def _moment(cls: Any) -> Callable[..., Any]:
    return lambda text, zone, fold: cls.fromisoformat(text).replace(tzinfo=zone, fold=fold)


def _join_fraction(numerator: int, denominator: int) -> Fraction:
    if type(numerator) is not int or type(denominator) is not int:
        raise ValueError("its parts must be integers")
    return Fraction(numerator, denominator)


def _split_float(number: float) -> list[str]:
    return [struct.pack(">d", number).hex() if math.isnan(number) else repr(number)]


def _join_float(text: str) -> Any:
    return float(text) if "inf" in text else struct.unpack(">d", bytes.fromhex(text))[0]


def _join_path(text: str) -> pathlib.Path:
    return pathlib.Path(text)


FORMS = [
    Form(int, "int", lambda n: [hex(n)], lambda text: int(text, 16)),
    Form(float, "float", _split_float, _join_float),
    Form(
        str,
        "str",
        lambda text: [text.encode("utf-8", "surrogatepass")],
        lambda data: data.decode("utf-8", "surrogatepass"),
    ),
    Form(complex, "complex", lambda z: [z.real, z.imag], complex),
    Form(bytes, "bytes", lambda data: [to_base64(data)], from_base64),
    Form(
        bytearray, "bytearray", lambda b: [to_base64(b)], lambda t: bytearray(from_base64(t)), True
    ),
    Form(range, "range", lambda r: [r.start, r.stop, r.step], range),
    Form(slice, "slice", lambda s: [s.start, s.stop, s.step], slice),
    Form(MappingProxyType, "proxy", lambda view: [dict(view)], MappingProxyType),
    Form(Fraction, "fraction", lambda f: [f.numerator, f.denominator], _join_fraction),
    Form(Decimal, "decimal", lambda d: [str(d)], Decimal),
    Form(dt.date, "date", lambda day: [day.isoformat()], dt.date.fromisoformat),
    Form(dt.datetime, "datetime", _split_moment, _moment(dt.datetime)),
    Form(dt.time, "time", _split_moment, _moment(dt.time)),
    Form(dt.timedelta, "timedelta", lambda d: [d.days, d.seconds, d.microseconds], dt.timedelta),
    Form(dt.timezone, "timezone", _split_offset, dt.timezone),
    Form(zoneinfo.ZoneInfo, "zone", _split_zone, zoneinfo.ZoneInfo),
    Form(uuid.UUID, "uuid", lambda u: [u.hex], uuid.UUID),
    Form(type(pathlib.Path()), "path", lambda path: [str(path)], _join_path),
    Form(pathlib.PurePosixPath, "posixpath", lambda path: [str(path)], pathlib.PurePosixPath),
    Form(random.Random, "random", lambda r: [r.getstate()], _join_random, True),
    Form(numpy.ndarray, "array", _split_array, _join_array, True),
    Form(
        numpy.generic,
        "scalar",
        lambda scalar: _split_array(numpy.array(scalar)),
        lambda *parts: _join_array(*parts)[()],
    ),
    Form(numpy.random.SeedSequence, "seeds", lambda seed: [seed.state], _join_seed, True),
    Form(
        numpy.random.Generator,
        "generator",
        lambda generator: _split_bits(generator.bit_generator),
        lambda *parts: numpy.random.Generator(_join_bits(*parts)),
        True,
    ),
    Form(
        numpy.random.RandomState,
        "randomstate",
        lambda generator: [generator.get_state(legacy=False)],
        _join_legacy,
        True,
    ),
]
