"""Random numbers that depend on the seed alone, to the last bit.

NumPy does not promise to keep the streams of its distributions, and `log` and `cos` differ in the last digit
between maths libraries. So the bits come from SplitMix64 (Steele, Lea and Flood, 2014), and everything after
that is +, −, ×, ÷ and the square root, which IEEE 754 rounds in one way only.

Stored configs rest on these numbers, so no formula here may ever change.
"""

import itertools
import math
from typing import Any

import numpy as np

from snd_jax.arrays import Floats

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_LOG_2 = 0.6931471805599453


def _split_mix(state: Any, position: Any) -> Any:
    """Output number `position` of the SplitMix64 generator that starts from `state`."""
    with np.errstate(over="ignore"):
        bits = state + (np.asarray(position, np.uint64) + np.uint64(1)) * _INCREMENT
        bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


def _series(coefficients: list[float], x: Any) -> Any:
    total = 0.0
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def log(x: Any) -> Any:
    """The natural logarithm, from the series of 2 artanh((m − 1) / (m + 1)) for the mantissa m."""
    mantissa, exponent = np.frexp(x)
    ratio = (mantissa - 1) / (mantissa + 1)
    return 2 * ratio * _series([1 / (2 * k + 1) for k in range(18)], ratio * ratio) + exponent * _LOG_2


def exp(x: float) -> float:
    """The exponential, from its series after taking out a power of two."""
    power = math.floor(x / _LOG_2)
    return math.ldexp(_series([1 / math.factorial(k) for k in range(20)], x - power * _LOG_2), power)


def _sine(x: Floats) -> Floats:
    """For |x| ≤ π / 2."""
    return x * _series([(-1) ** k / math.factorial(2 * k + 1) for k in range(12)], x * x)


class Draws:
    """The random arrays of one seed and one `purpose`, which is a small number.

    An entry depends on its index and on how many arrays were drawn before, but not on the array's shape.
    """

    def __init__(self, seed: int, purpose: int) -> None:
        self._state = _split_mix(_split_mix(np.uint64(seed), 0), purpose)
        self._calls = itertools.count()

    def uniform(self, *shape: int) -> Floats:
        """Uniform on the open interval from 0 to 1."""
        bits = _split_mix(self._state, next(self._calls))
        for length in shape:
            bits = _split_mix(np.asarray(bits)[..., None], np.arange(length))
        return ((bits >> np.uint64(12)).astype(np.float64) + 0.5) / 2**52

    def normal(self, *shape: int) -> Floats:
        """Standard normal, by the Box–Muller transform."""
        return np.sqrt(-2 * log(self.uniform(*shape))) * _sine(math.pi * (self.uniform(*shape) - 0.5))

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * float(self.uniform())

    def log_uniform(self, low: float, high: float) -> float:
        return exp(self.between(float(log(low)), float(log(high))))

    def below(self, count: int) -> int:
        """One of 0, 1, ..., count − 1."""
        return min(int(count * self.uniform()), count - 1)
