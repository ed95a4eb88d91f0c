import copy
import itertools
import math
import pickle

import numpy
import pytest

from ptasync.moml import values as v
from ptasync.moml.expression import parse_type
from ptasync.moml.values import Array, Int, Matrix, Record, to_text

TYPES = """unknown niltype boolean unsignedByte short int long float double complex fixedpoint
scalar matrix string general object [int] [long] [double] [complex] [boolean] {int} {double}
{string} {{int}} {general} {a=int} {a=double,b=int} {b=long} {|a=int|} {|b=int|}"""


def test_the_types_form_a_lattice():
    types = [parse_type(text) for text in TYPES.split()]
    for a, b in itertools.product(types, repeat=2):
        assert v.lub(a, b) == v.lub(b, a) == v.lub(a, v.lub(a, b))
    for a, b, c in itertools.product(types, repeat=3):
        one, other = v.lub(v.lub(a, b), c), v.lub(a, v.lub(b, c))
        # Unrelated types meet at general, although each also converts to an array of general.
        assert one == other or ("general" in str(one) and "general" in str(other))


@pytest.mark.parametrize(
    ("a", "b", "least"),
    [
        ("int", "double", "double"),
        ("long", "double", "scalar"),
        ("int", "float", "double"),
        ("boolean", "int", "scalar"),
        ("[int]", "double", "[double]"),
        ("double", "{int}", "arrayType(double, 3)"),
        ("int", "string", "string"),
        ("{a=int, b=int}", "{a=double}", "{a=double}"),
        ("{a=int}", "int", "general"),
    ],
)
def test_least_upper_bounds(a, b, least):
    assert v.lub(parse_type(a), parse_type(b)) == parse_type(least)


@pytest.mark.parametrize("text", TYPES.split())
def test_a_type_prints_as_it_parses(text):
    assert parse_type(str(parse_type(text))) == parse_type(text)


@pytest.mark.parametrize(
    ("value", "kind", "text"),
    [
        (1, "double", "1.0"),
        (1.5, "int", "1.5"),
        (1, "string", '"1"'),
        (1, "{double}", "{1.0}"),
        (1, "[long]", "[1L]"),
        ([1, v.NIL], "{double}", "{1.0, nil}"),
        ({"a": 1, "b": 2}, "{a=double}", "{a = 1.0}"),
        ({"a": 1}, "{a=double, b=int}", "{a = 1}"),
    ],
)
def test_conversion_goes_only_upward(value, kind, text):
    assert to_text(v.convert(value, parse_type(kind))) == text


def test_python_operators_have_ptolemys_meaning():
    assert (Int(-7) / 2, -7 % Int(2), Int(2**31 - 1) + 1) == (-3, -1, -(2**31))
    assert to_text(2 * Array([1, 2]) + 0.5) == "{2.5, 4.5}"
    assert to_text(numpy.float64(2) * Array([1, 2])) == "{2.0, 4.0}"
    assert to_text(-Matrix([[1, 2]])) == "[-1, -2]"
    assert to_text(Record({"a": 1}) + Record({"a": 2})) == "{a = 3}"


def test_python_containers_keep_their_own_operators():
    buffer = [0] * Int(2)
    buffer += Array([1, 2])
    assert (buffer, "ab" * Int(2)) == ([0, 0, 1, 2], "abab")
    assert isinstance(Int(2) * numpy.ones(2), numpy.ndarray)


def test_python_values_become_tokens():
    given = {"m": numpy.eye(2), "n": 2**40, "b": b"a", "t": (numpy.int8(1), None), "k": numpy.True_}
    assert to_text(given) == (
        "{b = {97ub}, k = true, m = [1.0, 0.0; 0.0, 1.0], n = 1099511627776L, t = {1, nil}}"
    )


def test_tokens_survive_copying():
    value = Record({"a": Array([1, v.NIL]), "e": Array((), v.DOUBLE), "m": Matrix([[v.Long(1)]])})
    for again in (copy.deepcopy(value), pickle.loads(pickle.dumps(value))):
        assert (again, again.type, again["e"].type) == (value, value.type, value["e"].type)


def test_closeness():
    assert v.close([1, v.NIL], [1.05, v.NIL], 0.1)
    assert v.close(math.nan, math.nan, 0)
    assert v.close(math.inf, math.inf, 0)
    for a, b in [(1, 1.2), (math.nan, 1), (v.NIL, 0), ([1], [1, 1]), (True, 1), ("a", "b")]:
        assert not v.close(a, b, 0.1)
    assert not v.close({"a": 1}, {"a": 1, "b": 1}, 0.1)
