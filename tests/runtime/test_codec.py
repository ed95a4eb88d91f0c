import collections
import dataclasses
import datetime as dt
import enum
import json
import random
import sys
import uuid
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from ptasync.runtime import codec


class Colour(enum.IntEnum):
    RED = 1


class Access(enum.Flag):
    READ = 1
    WRITE = 2


class Point(NamedTuple):
    x: float
    y: float


@dataclasses.dataclass(frozen=True, slots=True)
class Reading:
    where: Point
    level: float = 0.0


@dataclasses.dataclass
class Node:
    next: object = None


class Opaque:
    pass


VALUES = [
    *(None, True, 0, -(2**63), 2**200, 1.0, -0.0, 1e-320, float("inf"), float("nan"), 1 - 2j),
    *("", "é\n😀", chr(0xD83D) + chr(0xDE00), b"\0\xff", bytearray(b"a"), range(1, 9, 2)),
    *([1, (2, [3])], ["tuple", 1], {1}, frozenset({"a"}), {(1, 2): {"b": 1, "a": 2}}),
    collections.deque([1, 2], maxlen=3),
    collections.OrderedDict(a=1),
    collections.Counter("aab"),
    collections.defaultdict(list, a=[1]),
    *(Fraction(1, 3), Decimal("1.10"), uuid.UUID(int=5), Path("a/b"), SimpleNamespace(a=1)),
    *(dt.date(2024, 2, 29), dt.time(1, 2, 3, 4), dt.timedelta(-1, 2, 3)),
    dt.datetime(2024, 1, 1, fold=1, tzinfo=dt.timezone(dt.timedelta(hours=1), "CET")),
    dt.datetime(2024, 1, 1, tzinfo=dt.UTC),
    *(Colour.RED, Access.READ | Access.WRITE, Reading(Point(1, 2.0)), Node([Node()])),
    *(np.float32(0.1), np.float64(2), np.bool_(True), np.datetime64("2024-01-01"), np.str_("")),
    *(np.arange(6).reshape(2, 3).T, np.zeros((0, 2)), np.array(1.5), np.array(["a", "bc"])),
    np.array([(1, 2.0)], dtype=[("a", ">i2"), ("b", "f8")]),
    np.array([None, Fraction(1, 2)]),
]


def again(value):
    return codec.loads(codec.dumps(value))


def test_values_come_back_with_their_types():
    for value in VALUES:
        json.dumps(codec.encode(value), allow_nan=False)
        back = again(value)
        assert (type(back), repr(back)) == (type(value), repr(value))


def test_random_generators_carry_on():
    bits = (np.random.PCG64, np.random.MT19937, np.random.Philox, np.random.SFC64)
    numpys = [np.random.Generator(kind(1)) for kind in bits]
    for generator in (random.Random(1), np.random.RandomState(1), *numpys):
        generator.random()
        assert again(generator).random() == generator.random()
    assert again(numpys[0]).spawn(1)[0].random() == numpys[0].spawn(1)[0].random()


def test_sharing_and_cycles_survive():
    node, array, generator = Node(), np.zeros(2), np.random.default_rng(1)
    node.next = [node, generator, array, {"a": array}, generator]
    back = again(node)
    assert back.next[0] is back
    assert back.next[2] is back.next[3]["a"] and back.next[1] is back.next[4]
    back.next[2][0] = 1.0


def test_an_error_names_the_path():
    with pytest.raises(codec.CodecError, match=r"^pump\['a'\]\[1\]\.next: a Opaque is not plain"):
        codec.encode({"a": [0, Node(Opaque())]}, "pump")
    local = dataclasses.make_dataclass("Local", [])
    with pytest.raises(codec.CodecError, match="top level of a module"):
        codec.encode(local())


def test_pickle_needs_both_sides_to_opt_in():
    data = codec.encode([Opaque()], pickle=True)
    assert type(codec.decode(data, pickle=True)[0]) is Opaque
    with pytest.raises(codec.CodecError, match=r"value\[0\]: it is pickled"):
        codec.decode(data)


@pytest.mark.parametrize(
    "data",
    [
        ["dataclass", "this:Anything", {}],
        ["dataclass", f"{__name__}:Opaque", {}],
        ["dataclass", f"{__name__}:Node", {}],
        ["enum", "builtins:dict", "a"],
        ["array", "<f8", ["tuple", 10**12], ""],
        ["array", "O", ["tuple", 1], "AAAAAAAAAAA="],
        ["fraction", "1e999999999", None],
        ["bytearray", 10**12],
        ["same", 0],
        ["dict", 1],
        ["unheard of"],
        {},
        [],
    ],
)
def test_bad_data_is_refused(data):
    with pytest.raises(codec.CodecError):
        codec.decode(data)
    assert "this" not in sys.modules


def test_nesting_is_limited():
    value, data = [], ["list"]
    for _ in range(5000):
        value, data = [value], ["list", data]
    for attempt in (lambda: codec.encode(value), lambda: codec.decode(data)):
        with pytest.raises(codec.CodecError, match="nested more than 100"):
            attempt()
    with pytest.raises(codec.CodecError):
        codec.loads(b"[" * 100_000)
