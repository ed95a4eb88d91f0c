"""Random expressions, well formed and mangled, for the fuzz test."""

from ptasync.moml.expression.library import FUNCTIONS, METHODS
from ptasync.moml.expression.operations import BINARY

ATOMS = """0 1 2 3 -1 7 64 2L 3ub 4s 1.5f 0.0 0.5 -2.5 1e308 5e-324 2i 1e308i NaN Infinity MaxInt
MinInt MinLong MaxLong true false nil null "" "a" "1" "1+" {} {1,2} {0.5,NaN} {1,nil} {true,false}
{"a","b"} {{1},{2,3}} {1i,2} {1,true} [1,2;3,4] [0.0] [1:1:0] [true] [1i,2] [1L,2] {a=1} [b=2,a=1]
{|a=1|} general unknown scalar fix(1.5,8,4) x y u sin max emptyRecord() emptyArray(double)
(function(x)x) (function(x,y)x+y) (function(x:int)x>1) zeroMatrix(2,0)""".split()  # noqa: SIM905
NOISE = [*"()[]{},;:?.=\"'\\$#|&!~-/*\n\0é٣²", "::", "{|", "|}", "function(", "0x", "e", "09", "/*"]


def well_formed(random, depth):
    if depth == 0 or random.random() < 0.15:
        return random.choice(ATOMS)

    def part():
        return well_formed(random, random.randrange(depth))

    def parts(*counts):
        return ", ".join(part() for _ in range(random.choice(counts)))

    def call():
        return f"{random.choice(list(FUNCTIONS))}({parts(0, 1, 1, 1, 2, 2, 2, 3, 3, 4, 5)})"

    def operator():
        return f"({part()} {random.choice([*BINARY, '&&', '||'])} {part()})"

    def method():
        return f"({part()}).{random.choice([*METHODS, 'a'])}({parts(0, 0, 1, 1, 2)})"

    return random.choice(
        [
            *[call] * 6,
            *[operator] * 3,
            *[method] * 2,
            lambda: f"{random.choice('-!~')}({part()})",
            lambda: f"({random.choice(['true', 'false', part()])} ? {part()} : {part()})",
            lambda: f"({part()})({parts(1, 2)})",
            lambda: f"{{{parts(1, 2, 3)}}}",
            lambda: f"[{parts(1, 2)}; {parts(1, 2)}]",
            lambda: f"[{part()} : {part()} : {part()}]",
            lambda: f"{{a = {part()}, b = {part()}}}",
            lambda: f"(function(y:{random.choice(ATOMS)}) {part()})",
        ]
    )()


def mangled(random):
    text = well_formed(random, 2)
    at = random.randrange(len(text))
    return text[:at] + random.choice(NOISE) + text[at + random.randrange(3) :]
