"""A formula as a list of steps, differentiated in reverse mode, with each derivative checked. Host code.

A derivative in floats is trusted unless something that must not be 0 is nearly 0 beside the terms that made
it: a divisor, or the argument of `abs`, a root or a logarithm. The formula is then evaluated in long
decimals, at points that close in on the given one from several sides. If its value and its gradient converge,
their limits are used. If not, the way in which they fail names the cause.
"""

import decimal
import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

from snd_jax.errors import InputError
from snd_jax.plants.formulas.operations import FUNCTIONS, IN_DECIMALS, IN_FLOATS, Operations

# An operand is nearly 0 below this share of its terms. Above it, the slope of a 0/0 keeps eight digits.
NEARLY_ZERO = 1e-4
# The relative distances of the points. MIDDLE lies beyond round-off, so it sees a kink that round-off hides.
FAR, MIDDLE, NEAR = Decimal("1e-6"), Decimal("1e-11"), Decimal("1e-30")
# A figure converges if its distance from the limit shrinks to this share between FAR and MIDDLE.
CONVERGES = 0.4
DIGITS = {FAR: 60, MIDDLE: 60, NEAR: 140}
MOST_FUNCTIONS = 300  # in a formula whose limit is taken; each costs about a millisecond
# The operands at whose zero an operation has no derivative.
_SINGULAR = {"/": (1,), "lmtd": (0, 1)} | dict.fromkeys(("^", "abs", "sqrt", "log", "ln", "log10"), (0,))

NO_VALUE = (
    "has no finite value at the nominal values. Look for a division by 0, an overflow, or the root or "
    "logarithm of a number that is not positive."
)
NO_LIMIT = (
    "is 0/0 at the nominal values, and has no limit there: its value depends on the side from which they are "
    "approached. Multiply the division out, or write a log mean as lmtd(a, b)."
)
INFINITE_SLOPE = (
    "has an infinite slope at the nominal values, as a square root has at 0. Rewrite it without the root, "
    "or choose nominal values away from that point."
)
KINK = (
    "has a kink at the nominal values, as abs(x) has at 0: its slope depends on the side from which they are "
    "approached. Write the branch that applies, or choose nominal values on one side."
)


class NoDerivative(InputError):
    """Its text is one of the causes above, which follows the name of the formula."""


class Step(NamedTuple):
    operation: str | None = None  # None for a number or a variable
    operands: tuple[int, ...] = ()  # earlier steps
    number: float = 0.0
    variable: int | None = None
    varies: bool = False  # whether it depends on any variable


@dataclass(frozen=True, eq=False)
class Formula:
    """A function of numbered variables. Its value is that of the last step."""

    steps: tuple[Step, ...]

    @cached_property
    def variables(self) -> list[int]:
        return list(dict.fromkeys(step.variable for step in self.steps if step.variable is not None))

    @cached_property
    def is_linear(self) -> bool:
        """Whether it is written as a constant plus multiples of its variables."""
        for step in self.steps:
            varying = [self.steps[at].varies for at in step.operands]
            is_multiple = (step.operation == "*" and not all(varying)) or (
                step.operation == "/" and not varying[1]
            )
            if any(varying) and not is_multiple and step.operation not in ("+", "-", "negative"):
                return False
        return True

    def substituted(self, variables: Mapping[int, int], numbers: Mapping[int, float]) -> "Formula":
        """The formula with some of its variables replaced by other `variables`, and some by `numbers`."""
        steps: list[Step] = []
        for step in self.steps:
            if step.variable is None:
                steps.append(step._replace(varies=any(steps[at].varies for at in step.operands)))
            elif step.variable in numbers:
                steps.append(Step(number=numbers[step.variable]))
            else:
                steps.append(Step(variable=variables.get(step.variable, step.variable), varies=True))
        return Formula(tuple(steps))

    def evaluate(
        self, point: Sequence[float], sizes: Sequence[float] | None = None
    ) -> tuple[float, dict[int, float]]:
        """The value and the derivative by each variable, or their limits; `NoDerivative` if there are none.

        `sizes` are what the round-off of each variable is in proportion to; default: its value.
        """
        sizes = point if sizes is None else sizes
        try:
            values, slopes = self._forward(point, IN_FLOATS, float)
            gradient = self._backward(slopes, 1e-14)
            is_finite = math.isfinite(values[-1]) and all(map(math.isfinite, gradient.values()))
            if is_finite and not self._is_nearly_singular(values, slopes, sizes):
                return values[-1], gradient
        except (ArithmeticError, ValueError):
            pass
        if sum(step.operation == "^" or step.operation in FUNCTIONS for step in self.steps) > MOST_FUNCTIONS:
            raise NoDerivative(
                f"may have no derivative at the nominal values, and with more than {MOST_FUNCTIONS} powers "
                "and functions it is too long to check. Split it into several."
            )
        with decimal.localcontext(decimal.Context(Emax=9999, Emin=-9999)):
            value, *limits = self._limits(point, sizes)
        return value, dict(zip(self.variables, limits, strict=True))

    def _forward(
        self, point: Any, operations: Operations, number: Callable[[float], Any]
    ) -> tuple[list[Any], list[list[tuple[int, Any]]]]:
        """Each step's value, and its slope by each operand that varies."""
        values: list[Any] = []
        slopes: list[list[tuple[int, Any]]] = []
        for step in self.steps:
            if step.operation is None:
                values.append(number(step.number) if step.variable is None else point[step.variable])
                slopes.append([])
            else:
                function, *derivatives = operations[step.operation]
                operands = [values[at] for at in step.operands]
                values.append(function(*operands))
                pairs = zip(step.operands, derivatives, strict=True)
                slopes.append([(at, slope(*operands)) for at, slope in pairs if self.steps[at].varies])
        return values, slopes

    def _backward(self, slopes: list[list[tuple[int, Any]]], round_off: Any) -> dict[int, Any]:
        """The gradient. A derivative whose terms cancel to `round_off` is exactly 0."""
        adjoints: list[Any] = [0] * (len(self.steps) - 1) + [1]
        sums, terms = dict.fromkeys(self.variables, 0), dict.fromkeys(self.variables, 0)
        for index in range(len(self.steps) - 1, -1, -1):
            adjoint, variable = adjoints[index], self.steps[index].variable
            if variable is not None:
                sums[variable] += adjoint
                terms[variable] += abs(adjoint)
            for at, slope in slopes[index]:
                adjoints[at] += adjoint * slope
        return {at: 0.0 if abs(total) < round_off * terms[at] else float(total) for at, total in sums.items()}

    @cached_property
    def _singular(self) -> list[int]:
        """The steps at whose zero the formula may have no derivative."""
        found = []
        for step in self.steps:
            last = self.steps[step.operands[-1]] if step.operands else step
            is_whole_power = step.operation == "^" and last == Step(number=abs(last.number) // 1)
            if step.operation in _SINGULAR and not is_whole_power:
                found += [step.operands[operand] for operand in _SINGULAR[step.operation]]
        return [at for at in found if self.steps[at].varies]

    def _is_nearly_singular(
        self, values: list[float], slopes: list[list[tuple[int, float]]], sizes: Sequence[float]
    ) -> bool:
        if not self._singular:
            return False
        terms: list[float] = []
        for step, value, by_operand in zip(self.steps, values, slopes, strict=True):
            own = abs(value if step.variable is None else sizes[step.variable])
            terms.append(max([own, *(abs(slope) * terms[at] for at, slope in by_operand)]))
        return any(abs(values[at]) <= NEARLY_ZERO * terms[at] for at in self._singular)

    def _limits(self, point: Sequence[float], sizes: Sequence[float]) -> list[float]:
        """The limits of the value and of each derivative."""
        scale = [max(abs(sizes[at]), abs(point[at])) or 1.0 for at in self.variables]
        rng = random.Random(0)
        ways = [[rng.uniform(0.5, 1.5) * rng.choice(signs) for _ in scale] for signs in ([1], [1, -1])]
        ways += [[-share for share in way] for way in ways]

        def towards(way: list[float], distance: Decimal) -> list[float] | None:
            decimal.getcontext().prec = DIGITS[distance]
            try:
                moved = {
                    at: _decimal(point[at]) + distance * _decimal(size * share)
                    for at, size, share in zip(self.variables, scale, way, strict=True)
                }
                values, slopes = self._forward(moved, IN_DECIMALS, _decimal)
                found = [
                    float(values[-1]),
                    *self._backward(slopes, Decimal(10) ** (10 - DIGITS[distance])).values(),
                ]
            except (ArithmeticError, ValueError):
                return None
            return found if all(map(math.isfinite, found)) else None

        # Where the formula is defined on one side only, as x^1.5 is at 0, that side counts.
        limits = next(filter(None, (towards(way, NEAR) for way in ways)), None)
        if limits is None:
            raise NoDerivative(NO_VALUE)
        middle, far = (
            [*filter(None, (towards(way, at) for way in ways))] or [limits] for at in (MIDDLE, FAR)
        )
        noise = 1e-40 + 1e-14 * sum(abs(slope) * size for slope, size in zip(far[0][1:], scale, strict=True))
        for entry, size in enumerate([1.0, *scale]):
            limit = limits[entry]
            close, distant = (max(abs(found[entry] - limit) for found in ring) for ring in (middle, far))
            if close > CONVERGES * distant and close * size > noise:
                grows = abs(limit) > 1.5 * max(abs(found[entry]) for found in middle)
                causes = (KINK, INFINITE_SLOPE) if entry else (NO_LIMIT, NO_VALUE)
                raise NoDerivative(causes[grows])
            # A slope of 0 must be exactly 0, since it decides what is observable.
            if abs(limit) <= close * (1 if entry else 1e-6):
                limits[entry] = 0.0
        return limits


def _decimal(number: float) -> Decimal:
    """The number as it was typed, so that 80.3 − 60.2 is 20.1."""
    return Decimal(repr(float(number)))
