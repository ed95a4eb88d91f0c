"""The random stream and the string hash that Java's documentation specifies."""

from __future__ import annotations

import math

_MULTIPLIER = 0x5DEECE66D
_INCREMENT = 11
_MODULUS = 2**48


def string_hash(text: str) -> int:
    """A polynomial in 31 over the UTF-16 code units, as a signed 32-bit number."""
    data = text.encode("utf-16-be", "surrogatepass")
    total = 0
    for at in range(0, len(data), 2):
        total = (31 * total + int.from_bytes(data[at : at + 2])) % 2**32
    return total - 2**32 if total >= 2**31 else total


class JavaRandom:
    """A 48-bit linear congruential generator."""

    def __init__(self, seed: int) -> None:
        self._state = (int(seed) ^ _MULTIPLIER) % _MODULUS
        self._spare: float | None = None

    def _bits(self, count: int) -> int:
        self._state = (self._state * _MULTIPLIER + _INCREMENT) % _MODULUS
        return self._state >> (48 - count)

    def uniform(self) -> float:
        """The next double in [0, 1)."""
        return (self._bits(26) * 2**27 + self._bits(27)) / 2**53

    def normal(self) -> float:
        """The next standard normal number. Marsaglia's polar method makes them in pairs."""
        if (spare := self._spare) is not None:
            self._spare = None
            return spare
        radius = 0.0
        while not 0 < radius < 1:
            x, y = 2 * self.uniform() - 1, 2 * self.uniform() - 1
            radius = x * x + y * y
        scale = math.sqrt(-2 * math.log(radius) / radius)
        self._spare = y * scale
        return x * scale
