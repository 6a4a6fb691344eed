"""Equations written as text: a recursive-descent parser, and reverse-mode differentiation. Host code.

The text is never run as code. It becomes a list of steps, each a number, a variable or one of the operations
in the tables below.

    equation = sum "=" sum
    sum      = product {("+" | "-") product}
    product  = signed {("*" | "/") signed}
    signed   = ("+" | "-") signed | atom [("^" | "**") signed]
    atom     = number | name | function "(" sum ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, NoReturn

from snd_jax.errors import InputError, listed, suggest

MOST_CHARACTERS = 20_000
MOST_DEPTH = 50

# Each function with its derivative.
FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "abs": (abs, lambda x: x / abs(x)),
    "sqrt": (math.sqrt, lambda x: 0.5 / math.sqrt(x)),
    "exp": (math.exp, math.exp),
    "log": (math.log, lambda x: 1 / x),
    "ln": (math.log, lambda x: 1 / x),
    "log10": (math.log10, lambda x: 1 / (x * math.log(10))),
    "sin": (math.sin, math.cos),
    "cos": (math.cos, lambda x: -math.sin(x)),
    "tan": (math.tan, lambda x: 1 + math.tan(x) ** 2),
    "tanh": (math.tanh, lambda x: 1 - math.tanh(x) ** 2),
}
# Each operation with its derivative by each of its operands.
_OPERATIONS: dict[str, tuple[Callable[..., float], ...]] = {
    "+": (lambda a, b: a + b, lambda a, b: 1.0, lambda a, b: 1.0),
    "-": (lambda a, b: a - b, lambda a, b: 1.0, lambda a, b: -1.0),
    "*": (lambda a, b: a * b, lambda a, b: b, lambda a, b: a),
    "/": (lambda a, b: a / b, lambda a, b: 1 / b, lambda a, b: -a / b / b),
    "^": (math.pow, lambda a, b: b and b * math.pow(a, b - 1), lambda a, b: math.pow(a, b) * math.log(a)),
    "negative": (lambda a: -a, lambda a: -1.0),
    **FUNCTIONS,
}

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_AS_PRINTED = {"**": "^", "−": "-", "×": "*", "·": "*"}


class _Step(NamedTuple):
    operation: str | None = None  # None for a number or a variable
    operands: tuple[int, ...] = ()  # earlier steps
    number: float = 0.0
    variable: int | None = None
    varies: bool = False  # whether it depends on any variable


class Equation:
    """One equation in the numbered `variables`, as its left side minus its right side.

    >>> Equation("x * y = k ^ 2", {"x": 0, "y": 1}, {"k": 2.0}).evaluate([3.0, 5.0])
    (11.0, {1: 3.0, 0: 5.0})
    """

    def __init__(self, text: str, variables: Mapping[str, int], constants: Mapping[str, float]) -> None:
        if len(text) > MOST_CHARACTERS:
            raise InputError(
                f"has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. Split it into several."
            )
        self._steps = _Parser(text, variables, constants).equation()
        if not self._steps[-1].varies:
            raise InputError("has no variable in it. Take it out, or name its variables under `nominal`.")

    def evaluate(self, point: Sequence[float]) -> tuple[float, dict[int, float]]:
        """The residual, which is NaN where it is not defined, and its derivative by each variable."""
        values: list[float] = []
        derivatives: dict[int, float] = {}
        adjoints = [0.0] * (len(self._steps) - 1) + [1.0]
        try:
            for step in self._steps:
                if step.operation is None:
                    values.append(step.number if step.variable is None else point[step.variable])
                else:
                    values.append(_OPERATIONS[step.operation][0](*(values[at] for at in step.operands)))
            for index, step in reversed(list(enumerate(self._steps))):
                if step.variable is not None:
                    derivatives[step.variable] = derivatives.get(step.variable, 0.0) + adjoints[index]
                elif step.operation is not None:
                    operands = [values[at] for at in step.operands]
                    for at, derivative in zip(step.operands, _OPERATIONS[step.operation][1:], strict=True):
                        if self._steps[at].varies:
                            adjoints[at] += adjoints[index] * derivative(*operands)
        except (ArithmeticError, ValueError):
            return math.nan, {}
        return values[-1], derivatives


class _Parser:
    """Each method reads one rule of the grammar, and gives the number of the step that holds its value."""

    def __init__(self, text: str, variables: Mapping[str, int], constants: Mapping[str, float]) -> None:
        self.text, self.variables, self.constants = text, variables, constants
        self.tokens = [
            (_AS_PRINTED.get(found[0], found[0]), found.start()) for found in _TOKEN.finditer(text)
        ]
        self.tokens.append(("", len(text)))
        self.position = 0
        self.steps: list[_Step] = []

    @property
    def next(self) -> str:
        return self.tokens[self.position][0]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][0]

    def add(self, step: _Step) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def apply(self, operation: str, *operands: int) -> int:
        return self.add(_Step(operation, operands, varies=any(self.steps[at].varies for at in operands)))

    def fail(self, cause: str) -> NoReturn:
        start = self.tokens[self.position][1]
        where = f"at character {start + 1}, {self.text[start : start + 24]!r}" if self.next else "at its end"
        raise InputError(f"{where}: {cause}")

    def expect(self, wanted: str) -> None:
        """Take the token that must follow a sum, or say what is wrong with the one that does."""
        if self.next == wanted:
            self.position += 1
        elif self.next == "(" or NAME.match(self.next) or _NUMBER.match(self.next):
            self.fail("an operator is missing. Write products with *, as in 2 * x.")
        elif self.next not in ("", "=", ")"):
            self.refuse()
        elif wanted == ")":
            self.fail("a bracket is left open.")
        elif self.next == ")":
            self.fail("this bracket was never opened.")
        else:
            self.fail("an equation has exactly one =, as in F1 = F2 + F3.")

    def refuse(self) -> NoReturn:
        advice = {",": " Write decimals with a point; each function takes one argument."}.get(self.next, "")
        self.fail(f"{self.next!r} is not allowed. Use numbers, names, + - * / ^, brackets and one =.{advice}")

    def equation(self) -> list[_Step]:
        left = self.sum(0)
        self.expect("=")
        right = self.sum(0)
        self.expect("")
        self.apply("-", left, right)
        return self.steps

    def sum(self, depth: int) -> int:
        value = self.product(depth)
        while self.next in ("+", "-"):
            value = self.apply(self.take(), value, self.product(depth))
        return value

    def product(self, depth: int) -> int:
        value = self.signed(depth)
        while self.next in ("*", "/"):
            value = self.apply(self.take(), value, self.signed(depth))
        return value

    def signed(self, depth: int) -> int:
        if depth > MOST_DEPTH:
            self.fail(f"brackets, signs and powers are nested more than {MOST_DEPTH} deep.")
        if self.next in ("+", "-"):
            sign, value = self.take(), self.signed(depth + 1)
            return value if sign == "+" else self.apply("negative", value)
        value = self.atom(depth)
        return self.apply(self.take(), value, self.signed(depth + 1)) if self.next == "^" else value

    def atom(self, depth: int) -> int:
        token = self.next
        if token == "(":
            self.take()
            value = self.sum(depth + 1)
            self.expect(")")
            return value
        if _NUMBER.match(token):
            if math.isinf(float(token)):
                self.fail("this number is too large to compute with.")
            return self.add(_Step(number=float(self.take())))
        if NAME.match(token):
            return self.named(depth)
        if token == "=" and self.position and self.tokens[self.position - 1][0] == "=":
            self.fail("write a single =.")
        if token not in ("", "=", ")", "*", "/", "^"):
            self.refuse()
        self.fail("a number, a name or a bracket is missing.")

    def named(self, depth: int) -> int:
        name, is_called = self.next, self.tokens[self.position + 1][0] == "("
        if is_called and name in FUNCTIONS:
            return self.apply(self.take(), self.atom(depth))
        if name in self.variables:
            return self.add(_Step(variable=self.variables[self.take()], varies=True))
        if name in self.constants:
            return self.add(_Step(number=self.constants[self.take()]))
        if is_called:
            self.fail(f"{name[:40]!r} is not one of the functions: {listed(FUNCTIONS)}.")
        if name in FUNCTIONS:
            self.fail(f"a function needs brackets, as in {name}(x).")
        advice = suggest(name[:40], [*self.variables, *self.constants])
        self.fail(f"{name[:40]!r} is in neither `nominal` nor `constants`. {advice}")
