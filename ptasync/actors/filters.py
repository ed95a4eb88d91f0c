"""Discrete-time filters and transforms. A token is one sample, real or complex."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import field
from functools import reduce
from itertools import zip_longest
from numbers import Number
from operator import add, mul
from typing import Any

import numpy as np

from ptasync.actors._parameters import as_count
from ptasync.actors.blocks import Declined, as_block, joined, widened
from ptasync.kernel.actor import Actor
from ptasync.kernel.port import Input, Output


def _coefficients(given: Any, name: str) -> list[Any]:
    array = np.asarray(given)
    listed: list[Any] = array.tolist() if array.ndim == 1 else []
    if not listed or not all(map(_is_finite, listed)):
        raise ValueError(f"{name} must be a flat list of finite numbers, not {given!r:.60}")
    return listed


def _is_finite(value: Any) -> bool:
    number = isinstance(value, Number)
    return bool(number and value == value and abs(value) != math.inf)


class Polyphase(Actor):
    """Upsamples, filters and downsamples, without computing the samples that are dropped."""

    input = Input[Any]()
    output = Output[Any]()
    past: list[Any] = field(default_factory=list, init=False)  # the latest first

    def _design(self, taps: list[Any], up: int, down: int, first: int = 0) -> None:
        """`first`: which of every `down` filtered samples is kept."""
        self.input.rate, self.output.rate = down, up
        self._memory = (len(taps) - 1) // up
        places = (divmod(first + k * down, up) for k in range(up))
        self._phases = [(down - 1 - newest, taps[phase::up]) for newest, phase in places]

    def _window(self) -> list[Any]:
        return [*map(widened, reversed(self.input.values)), *self.past]

    def _zero(self, sample: Any) -> Any:
        return 0

    def fire(self) -> None:
        if self.input.present:
            window = self._window()
            zero = self._zero(window[0])
            for skipped, taps in self._phases:
                # Not sum(), whose rounding depends on the version of Python.
                self.output.set(reduce(add, map(mul, taps, window[skipped:]), zero))

    def postfire(self) -> None:
        self.past = self._window()[: self._memory]

    def fire_block(self, count: int) -> None:
        """Adds up tap by tap, as `fire` does, so that it rounds in the same way."""
        samples, down = self.input.value, self.input.rate
        block: Any = self.input.batch
        if len(self.past) != self._memory or samples.dtype.kind != "f":
            raise Declined
        if self.past:
            samples = joined([as_block(self.past[::-1]), block]).array
        rows = [samples[start::down].copy() for start in range(down)]  # contiguous is quicker
        result = np.zeros((len(self._phases), count), samples.dtype)
        term = np.empty(count, samples.dtype)
        for total, (skipped, taps) in zip(result, self._phases, strict=True):
            for age, tap in enumerate(taps, skipped):
                start, row = divmod(self._memory + down - 1 - age, down)
                total += np.multiply(rows[row][start : start + count], tap, out=term)
        self.output.set(result.T.ravel())

    def postfire_block(self, count: int) -> None:
        block: Any = self.input.batch
        latest = block.tokens(slice(max(len(block) - self._memory, 0), None))
        self.past = (latest[::-1] + self.past)[: self._memory]


class CustomFIR(Polyphase):
    """A base for a filter that chooses which samples it keeps, or whose tokens are no numbers."""

    def design(self, taps: list[Any], up: int, down: int, first: int) -> None:
        """Set the rates and the taps. Of every `down` filtered samples, number `first` is kept."""
        self._design(taps, up, down, first)

    def zero(self, sample: Any) -> Any:
        """What each sum begins with."""
        raise NotImplementedError

    def _zero(self, sample: Any) -> Any:
        return self.zero(sample)


class FIR(Polyphase):
    """output[n] = taps[0] input[n] + taps[1] input[n - 1] + ..., from rest.

    `up` and `down` make it the same as `UpSample(up)`, this filter, and `DownSample(down)`.
    """

    taps: Any
    up: int = field(default=1, kw_only=True)
    down: int = field(default=1, kw_only=True)

    def preinitialize(self) -> None:
        up, down = as_count("FIR", "up", self.up), as_count("FIR", "down", self.down)
        self._design(_coefficients(self.taps, "taps"), up, down)


class Resample(Polyphase):
    """Multiplies the sample rate by `up` / `down`, through a low-pass filter against aliasing.

    The filter is causal: it delays the signal by ten samples of the slower of the two rates.
    """

    up: int = 1
    down: int = 1

    def preinitialize(self) -> None:
        from scipy.signal import firwin

        up, down = as_count("Resample", "up", self.up), as_count("Resample", "down", self.down)
        common = math.gcd(up, down)
        up, down = up // common, down // common
        if (most := max(up, down)) == 1:
            taps = np.eye(11)[-1]
        else:
            taps = up * firwin(20 * most + 1, 1 / most, window=("kaiser", 5.0))
        self._design(taps.tolist(), up, down)


class IIR(Actor):
    """a[0] output[n] + a[1] output[n - 1] + ... = b[0] input[n] + b[1] input[n - 1] + ...

    It starts from rest. `numerator` is b and `denominator` is a, as `scipy.signal` designs them.
    """

    input = Input[Any]()
    output = Output[Any]()
    numerator: Any
    denominator: Any
    state: list[Any] = field(default_factory=list, init=False)

    def preinitialize(self) -> None:
        b = _coefficients(self.numerator, "numerator")
        a = _coefficients(self.denominator, "denominator")
        if a[0] == 0:
            raise ValueError("the first coefficient of the denominator cannot be zero.")
        pairs = [(x / a[0], y / a[0]) for x, y in zip_longest(b, a, fillvalue=0)]
        self._gain, self._pairs = pairs[0][0], pairs[1:]

    def _state(self) -> list[Any]:
        """A change, or a resumed model, may have given it another order."""
        state, order = self.state, len(self._pairs)
        return state if len(state) == order + 1 else [*(state + [0] * order)[:order], 0]

    def initialize(self) -> None:
        self.state = [0] * (len(self._pairs) + 1)  # not 0.0, which would make fractions floats

    def _response(self) -> Any:
        return self._gain * self.input.value + self._state()[0]

    def fire(self) -> None:
        if self.input.present:
            self.output.set(self._response())

    def postfire(self) -> None:
        if self.input.present:  # the transposed direct form II
            x, y = self.input.value, self._response()
            stages = zip(self._pairs, self._state()[1:], strict=True)
            self.state = [*(b * x - a * y + later for (b, a), later in stages), 0]


class _Transform(Actor):
    input = Input[Any]()
    output = Output[complex]()
    size: int

    def preinitialize(self) -> None:
        self.input.rate = self.output.rate = as_count(type(self).__name__, "size", self.size)

    def _apply(self, transform: Callable[[Any], Any]) -> None:
        if self.input.present:
            samples = np.array(self.input.values)
            if samples.dtype == object and all(isinstance(each, Number) for each in samples):
                samples = samples.astype(complex)
            if samples.ndim > 1 or samples.dtype.kind not in "biufc":
                raise TypeError("each token must be one number. Unbatch takes an array apart.")
            for value in transform(samples).tolist():
                self.output.set(value)


class FFT(_Transform):
    """output[k] = the sum of input[n] exp(-2 pi i k n / size), for each block of `size` tokens."""

    def fire(self) -> None:
        self._apply(np.fft.fft)


class InverseFFT(_Transform):
    """output[n] = the mean of input[k] exp(2 pi i k n / size), for each block of `size` tokens."""

    def fire(self) -> None:
        self._apply(np.fft.ifft)
