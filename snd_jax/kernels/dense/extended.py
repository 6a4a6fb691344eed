"""Double-double arithmetic (Dekker, 1971): a number is the sum of two floats, with 31 digits. Host code."""

from snd_jax.arrays import Floats

Pair = tuple[Floats, Floats]


def _two_sum(first: Floats, second: Floats) -> Pair:
    total = first + second
    part = total - first
    return total, (first - (total - part)) + (second - part)


def _halves(number: Floats) -> Pair:
    spread = number * (2.0**27 + 1)
    high = spread - (spread - number)
    return high, number - high


def multiply(first: Pair, second: Pair) -> Pair:
    (a, b), (c, d) = _halves(first[0]), _halves(second[0])
    product = first[0] * second[0]
    error = ((a * c - product) + a * d + b * c) + b * d
    return _two_sum(product, error + (first[0] * second[1] + first[1] * second[0]))


def subtract(first: Pair, second: Pair) -> Pair:
    high, error = _two_sum(first[0], -second[0])
    return _two_sum(high, error + (first[1] - second[1]))


def divide(first: Pair, second: Pair) -> Pair:
    rough = first[0] / second[0]
    rest = subtract(first, multiply((rough, 0 * rough), second))
    return _two_sum(rough, rest[0] / second[0])
