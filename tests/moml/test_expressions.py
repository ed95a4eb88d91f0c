import random
import re
from pathlib import Path

import pytest

from ptasync.kernel.errors import NoValue
from ptasync.moml.expression import (
    UNDECIDED,
    ExpressionError,
    compile_actions,
    compile_expression,
    parse_type,
    substitute,
)
from ptasync.moml.expression.library import FUNCTIONS
from ptasync.moml.values import Handle, to_text, type_of
from tests.moml.expression_fuzzing import mangled, well_formed

MANUAL = (Path(__file__).parents[2] / "docs" / "expressions.md").read_text(encoding="utf-8")

VALUES = r"""
0xFF + 017 => 270
3000000000 => 3000000000L
255ub + 1ub => 0ub
200ub << 1 # 27ub => 139ub
32767s + 1s => -32768s
1.5f * 2s => 3.0f
1. + .5 + 1e1 + 1d => 12.5
1e6 => 1.0E6
PI => 3.1415926535898
(1 + 2i) * i => -2.0 + 1.0i
'a\t\101\u0042' + "\"" => "a\tAB\""
1 /* two */ + 3 // four => 4
nil + 1 => nil
{1, nil} * 2.0 => {2.0, nil}
fix(1.25, 4, 2) * fix(0.5, 4, 2) => fix(0.625,8,4)
1 + 2 * 3 ^ 2 => 19
2 ^ 3 ^ 2 => 64
2 ^ -1 => 0
2.0 ^ -2 => 0.25
3 ^ MaxInt => -1431655765
1 - 2 - 3 => -4
1 << 33 => 2
-8 >> 1 => -4
-1 >>> 28 => 15
-1L >>> 60 => 15L
1 | 2 # 3 & 6 => 1
~5 => -6
-7 % 2 => -1
-7.5 % 2 => -1.5
MinInt / -1 => -2147483648
0.0 / 0 => NaN
-1 / 0.0 => -Infinity
1 < 2 == !false && 1 == 1.0 => true
false ? 1 : true ? 2 : 3 => 2
(true ? 1 : half) / 2 => 0.5
NaN == NaN => false
{1, 2} + {10} => {11, 12}
{1, "a"} => {"1", "a"}
{{1}, {2.5}}(0)(0) => 1.0
[1:2:6; 3:-1:1] => [1, 3, 5; 3, 2, 1]
[0.0:0.5:1].toArray() => {0.0, 0.5, 1.0}
[[1; 2], [3; 4]](0, 1) => 3
[1, 1; 0, 1] ^ 20 => [1, 20; 0, 1]
[4, 6] / [2] => [2, 3]
{b = 1, "a b" = 2} => {"a b" = 2, b = 1}
[b = 1, a = 2] * 2 => [b = 2, a = 4]
{r = {1, 2}}.r(1) + {length = 5}.length => 7
{|a = 1|}.a => 1
(function(x:double) x / 2)(1) => 0.5
(function(x) function(y) x - y)(5)(3) => 2
(function(f) f(5, f))(function(n:int, f:(function(a, b) int)) n < 1 ? 1 : n * f(n - 1, f)) => 120
function(x:int) x * half => (function(x:int) (x*0.5))
(function(x:int) x + 1) == (function(y:int) y + 1) => true
(function(x:int) x + 1) == (function(x:int) x + 2) => false
(function(x) function(y) x) == (function(x) function(y) y) => false
a::b + max(max, 1) => 10
eval("half * 2") => 1.0
twice(4) => 8
sqrt(-1) + log(0) => NaN
exp(1000) => Infinity
pow([2, 3], 2) => [4.0, 9.0]
round({-2.5, 2.5}) => {-2L, 3L}
roundToInt(1e20) => 2147483647
min({3, 1.5}) + max(1, 2) + abs(-1) => 4.5
map(function(x:int) x * x, {1, 2}) => {1, 4}
filter(function(x:int) x > 1, {1, 2, 3}, 1) => {2}
fold(function(a, b) a + b, 10, {1, 2}) => 13
iterate(function(x:int) x + 3, 3, 0) => {0, 3, 6}
sortDescending(concatenate(repeat(2, 1), {5})) => {5, 1, 1}
{5, 6, 7}.extract({true, false, true}).subarray(1, 5) => {7}
find({5, 6, 5}, 5) => {0, 2}
merge({a = 1}, {a = 2, b = 3}) => {a = 1, b = 3}
cast({double}, {1}) => {1.0}
inverse([2, 0; 0, 4]) * determinant(identityDouble(2)) => [0.5, 0.0; 0.0, 0.25]
transpose(arrayToMatrix({1, 2, 3, 4}, 2, 2)) => [1, 3; 2, 4]
orthonormalizeRows([2, 0; 1, 3]) => [1.0, 0.0; 0.0, 1.0]
real(FFT({1, 1, 1})) => {3.0, 0.0, 1.0, 0.0}
IDCT(DCT({1, 2, 3, 4})) => {1.0, 2.0, 3.0, 4.0}
convolve({1, 2}, {1, 1}) => {1.0, 3.0, 2.0}
downsample(upsample({1, 2}, 3), 2) => {1.0, 0.0, 0.0}
downsample({1, 2, 3, 4}, 3) => {1.0}
downsample({1, 2, 3}, 1) => {1.0, 2.0, 3.0}
generateGaussianCurve(1, 4, 4).subarray(1) => {0.0539909665132, 0.3989422804014, 0.0539909665132}
generateRaisedCosinePulse(0, 1, 2) => {0.6366197723676, 0.6366197723676}
sum([1, 2; 3, 4]) => 10
toString(-8, 7) + toString(255L, 16) + toString(12, 1) => "-11ff12"
{compare(NaN, Infinity), compare(0.0 * -1, 0), compare(NaN, NaN)} => {1, -1, 0}
{min(0, 0.0 * -1), max(0.0 * -1, 0)} => {-0.0, 0.0}
abs(1ub) => 1
floorDiv(-7L, 2) + floorMod(-7L, 2) => -3L
fix({0.5, -0.5, -1.5}, 4, 4) => {fix(1.0,4,4), fix(0.0,4,4), fix(-1.0,4,4)}
parseDouble(" 1.5e1d") => 15.0
{{a = 1}, {a = 2}}.get("a") => {1, 2}
generateHammingWindow(3) => {0.08, 1.0, 0.08}
gaussian(0, 1, 2, 3).getColumnCount() + random(4).length() => 7
toHexString(-1) + parseInt("7") => "ffffffff7"
"a,b,".split(",")(1).toUpperCase() + "hello".substring(1, 3) => "Bel"
thing.getName().startsWith("top") ? thing : null => object(a thing)
"""

REFUSALS = r"""
1 + => ends too soon
1 = 1 => unexpected '=' at character 3
"abc => never closed
1 /* => never closed
"\q" => not an escape
09 => not octal
99999999999999999999 => too large
missing => 'missing' is not defined
1 / 0 => division by zero
1L + 1.0 => long and double
1 && true => does not apply to int
{1, 2} + {1, 2, 3} => one length
{1}(-1) => out of range
[1, 2; 3] => same length
[1:0:2] => cannot be zero
sin("a") => sin takes \(double\)
sin({"a"}) => not \(arrayType\(string\)\)
parseDouble("1_0") => not a number
cast(int, 1.5) => without loss
inverse([0]) => inverse
twice(1, 2) => does not take 2
readFile("x") => refused.*file system
property("user.home") => refused.*environment
"a".__class__ => no field or method
{1}.count(1) => no field or method
thing.member => no field or method
twice.__globals__ => no field or method
__import__("os") => not defined
"aa".split("(a+)+b") => regular expressions
[1:1:MaxInt] => elements
[1:1:999999] => steps
zeroMatrix(999999, 0) => steps
[0:1e-300:1] => elements
repeat(2000, repeat(2000, 0)) => elements
repeat(1000, 0) + {repeat(100000, 0)} => elements
zeroMatrixInt(100000, 100000) => elements
FFT({1}, 40) => elements
iterate(function(x) x, 999999, 0) => steps
identityInt(200) ^ 2 => steps
iterate(function(s) s + s, 40, "a") => characters
fold(function(a, b) {a}, 0, repeat(100, 0)) => levels
fold(function(f, n) function() {a = f, b = f}, 0, repeat(60, 0)) => parts
(function(f) f(f))(function(f) f(f)) => nests too deeply
eval(loop) => nests too deeply
nextPowerOfTwo(1e308) => at most
"""

SCOPE = {
    "half": 0.5,
    "a::b": 3,
    "max": 7,
    "twice": lambda x: 2 * x,
    "loop": "eval(loop)",
    "thing": Handle("a thing", {"getName": lambda: "top.thing"}.__getitem__),
    "u": UNDECIDED,
    "x": 2,
    "y": [1.5, 2.5],
}


def cases(table):
    return [line.split(" => ") for line in table.strip().splitlines()]


def evaluate(text):
    return compile_expression(text).evaluate(SCOPE.__getitem__)


def result_type(text):
    return compile_expression(text).result_type(lambda name: type_of(SCOPE[name]))


@pytest.mark.parametrize(("text", "printed"), cases(VALUES))
def test_value(text, printed):
    assert to_text(evaluate(text)) == printed


@pytest.mark.parametrize(("text", "message"), cases(REFUSALS))
def test_refusal(text, message):
    with pytest.raises(ExpressionError, match=message):
        evaluate(text)
    assert evaluate("sum(repeat(3, 1))") == 3


@pytest.mark.parametrize(
    ("piece", "count", "message"),
    [("-", 100, "levels"), ("x+", 150_000, "symbols"), (" ", 1_000_001, "characters")],
)
def test_oversized_text_is_refused(piece, count, message):
    with pytest.raises(ExpressionError, match=message):
        compile_expression(piece * count + "1")


def test_long_flat_expressions_are_not_nesting():
    assert evaluate("+".join(["x"] * 2000)) == 4000
    assert evaluate("(" * 2000 + "x" + ")" * 2000) == 2


def test_recursion_reaches_the_stated_depth():
    assert evaluate("(function(f) f(150, f))(function(n, f) n < 1 ? 0 : 1 + f(n - 1, f))") == 150


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("x / 2", "int"),
        ("x * y", "{double}"),
        ("y(0) > 1 ? x : half", "double"),
        ("{a = round(half), b = u > 1}", "{a = long, b = boolean}"),
        ("[x:1:9].toArray()", "{int}"),
        ("(function(n:int) n * half)(1)", "double"),
        ("map(function(n:double) n > 1, y)", "{boolean}"),
        ("iterate(function(n:double) n / 2, 3, 1)", "{double}"),
        ("createSequence(1, half, 3)", "{double}"),
        ('"" + y.length()', "string"),
        ("iterate(sin, 3, 1)", "unknown"),
        ("u + 1", "unknown"),
        ("eval(loop)", "unknown"),
        ("missing(1)", "unknown"),
    ],
)
def test_result_type(text, kind):
    assert result_type(text) == parse_type(kind)


def test_an_undecided_input_spreads_by_kleene_logic():
    assert evaluate("u && false") is False
    assert evaluate("u || true") is True
    for text in ["u && true", "!u", "-u + 1 > 0", "u == u", "{u}", "sin(u)", "u ? 1 : 1", "u.a"]:
        assert evaluate(text) is UNDECIDED


def test_an_absent_port_matters_only_if_it_is_read():
    def lookup(name):
        raise NoValue(name)

    for text in ["false && in", "!(true || in)", "(true ? 1 : in) * 0"]:
        assert not compile_expression(text).evaluate(lookup)
    with pytest.raises(NoValue):
        compile_expression("true && in").evaluate(lookup)


def test_names_leave_out_parameters_labels_and_members():
    assert compile_expression("function(p:int) {k = p + q}.k + f(r)").names == {"q", "f", "r"}


def test_actions():
    actions = compile_actions('out(x - 1) = [1; 2]; mode.gain = "a;b";')
    assert [
        (name, channel and channel.evaluate(SCOPE.__getitem__), to_text(value.evaluate()))
        for name, channel, value in actions
    ] == [("out", 1, "[1; 2]"), ("mode.gain", None, '"a;b"')]
    assert compile_actions(" ") == []


def test_substitution():
    text = substitute("$x, ${half}s, $(loop), $$x, 5$", SCOPE.__getitem__)
    assert text == "2, 0.5s, eval(loop), $x, 5$"
    with pytest.raises(ExpressionError, match="refused"):
        substitute("$HOME", SCOPE.__getitem__)


def test_random_text_gives_a_value_or_an_expression_error():
    generator, evaluated = random.Random(1), 0
    for n in range(1200):
        text = well_formed(generator, 3) if n % 4 else mangled(generator)
        try:
            compile_expression(text)
        except ExpressionError:
            continue
        result_type(text)
        try:
            to_text(evaluate(text))
        except ExpressionError:
            continue
        evaluated += 1
    assert evaluated > 200


def test_the_manual_is_true():
    examples = re.findall(r"^\| `(.+?)` \| `(.+?)` \|", MANUAL, re.MULTILINE)
    assert len(examples) > 10
    assert [(text, to_text(evaluate(text))) for text, _ in examples] == examples
    families = ("identity", "zeroMatrix")
    listed = set(re.findall(r"\w+", MANUAL))
    assert {name for name in FUNCTIONS if not name.startswith(families)} <= listed
