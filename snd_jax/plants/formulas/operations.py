"""The operations of a formula with their derivatives, in floats, in long decimals and in JAX."""

import math
import operator
from collections.abc import Callable
from decimal import Decimal, getcontext
from types import SimpleNamespace
from typing import Any

Operations = dict[str, tuple[Callable[..., Any], ...]]
"""Each operation's function, followed by its derivative by each operand."""

# Each function with the number of its arguments.
FUNCTIONS = dict.fromkeys(("abs", "sqrt", "exp", "log", "ln", "log10", "sin", "cos", "tan", "tanh"), 1) | {
    "lmtd": 2
}


def _operations(m: Any, small: Any) -> Operations:
    """The table for the functions in `m`. Below `small`, six terms of a series have full precision."""

    def log_mean(a: Any, b: Any) -> Any:
        t = m.log(a / b)
        return (
            b * sum(t**k / math.factorial(k + 1) for k in range(1, 7)) + b if abs(t) < small else (a - b) / t
        )

    def log_mean_slope(a: Any, b: Any) -> Any:
        t = m.log(a / b)
        if abs(t) < small:
            return (1 + 2 * sum((-t) ** k / math.factorial(k + 2) for k in range(1, 7))) / 2
        return (t - 1 + b / a) / t / t

    return {
        "+": (operator.add, lambda a, b: 1, lambda a, b: 1),
        "-": (operator.sub, lambda a, b: 1, lambda a, b: -1),
        "*": (operator.mul, lambda a, b: b, lambda a, b: a),
        "/": (operator.truediv, lambda a, b: 1 / b, lambda a, b: -a / b / b),
        "^": (m.pow, lambda a, b: b and b * m.pow(a, b - 1), lambda a, b: m.pow(a, b) * m.log(a)),
        "negative": (operator.neg, lambda a: -1),
        "abs": (abs, lambda x: x / abs(x)),
        "sqrt": (m.sqrt, lambda x: 1 / (2 * m.sqrt(x))),
        "exp": (m.exp, m.exp),
        "log": (m.log, lambda x: 1 / x),
        "ln": (m.log, lambda x: 1 / x),
        "log10": (m.log10, lambda x: 1 / (x * m.log(type(x)(10)))),
        "sin": (m.sin, m.cos),
        "cos": (m.cos, lambda x: -m.sin(x)),
        "tan": (m.tan, lambda x: 1 + m.tan(x) ** 2),
        "tanh": (m.tanh, lambda x: 1 - m.tanh(x) ** 2),
        "lmtd": (log_mean, log_mean_slope, lambda a, b: log_mean_slope(b, a)),
    }


def _cosine_and_sine(x: Decimal) -> tuple[Decimal, Decimal]:
    """By the series of a small fraction of the angle, which is then doubled back."""
    if abs(x) > 1e15:
        raise OverflowError("The angle has no digits left below a full turn.")
    halvings = int(abs(x)).bit_length() + 10
    x /= 2**halvings
    terms = [Decimal(1)]
    for order in range(1, getcontext().prec // 3):
        terms.append(terms[-1] * x / order)
    cosine, sine = (sum(terms[k::4], Decimal(0)) - sum(terms[k + 2 :: 4]) for k in (0, 1))
    for _ in range(halvings):
        cosine, sine = cosine * cosine - sine * sine, 2 * sine * cosine
    return cosine, sine


def _tanh(x: Decimal) -> Decimal:
    decay = (-2 * abs(x)).exp()
    return ((1 - decay) / (1 + decay)).copy_sign(x)


IN_FLOATS = _operations(math, 0.01)
IN_DECIMALS = _operations(
    SimpleNamespace(
        pow=lambda a, b: a**b if b else Decimal(1),
        sqrt=Decimal.sqrt,
        exp=Decimal.exp,
        log=Decimal.ln,
        log10=Decimal.log10,
        sin=lambda x: _cosine_and_sine(x)[1],
        cos=lambda x: _cosine_and_sine(x)[0],
        tan=lambda x: operator.truediv(*_cosine_and_sine(x)[::-1]),
        tanh=_tanh,
    ),
    Decimal("1e-25"),
)


def in_jax() -> dict[str, Callable[..., Any]]:
    """The functions alone. A root of 0 gets a slope of 0, so that q·|q|^0.85 has its true slope at q = 0."""
    import jax.numpy as jnp

    def power(a: Any, b: Any) -> Any:
        is_root_of_zero = (a == 0) & (b > 0) & (b < 1)
        return jnp.where(is_root_of_zero, 0.0, jnp.where(is_root_of_zero, 1.0, a) ** b)

    def log_mean(a: Any, b: Any) -> Any:
        t = jnp.log(a / b)
        is_small = jnp.abs(t) < 0.01
        series = jnp.polyval(jnp.array([1 / math.factorial(k) for k in range(7, 0, -1)], t.dtype), t)
        return jnp.where(is_small, b * series, (a - b) / jnp.where(is_small, 1.0, t))

    special: dict[str, Any] = {"^": power, "sqrt": lambda x: power(x, 0.5), "ln": jnp.log, "lmtd": log_mean}
    return {
        name: special.get(name) or (getattr(jnp, name) if name in FUNCTIONS else functions[0])
        for name, functions in IN_FLOATS.items()
    }
