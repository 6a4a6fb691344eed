"""A recursive-descent parser for equations and expressions. Host code.

The text is never run as code. It becomes a list of steps, each a number, a variable or one of the operations
in `operations.py`.

    equation = sum "=" sum
    sum      = product {("+" | "-") product}
    product  = signed {("*" | "/") signed}
    signed   = ("+" | "-") signed | atom [("^" | "**") signed]
    atom     = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
    name     = part {"." part}, where a part is a word, or any text in backticks
"""

import math
import re
from collections import defaultdict
from collections.abc import Container, Mapping
from functools import cached_property
from typing import NoReturn

from snd_jax.errors import InputError, listed, suggest
from snd_jax.plants.formulas.formula import Formula, Step
from snd_jax.plants.formulas.operations import FUNCTIONS

MOST_CHARACTERS = 20_000
MOST_CHARACTERS_IN_ALL = 500_000  # of a plant's equations, and of its quantities
MOST_DEPTH = 50

_NAME = re.compile(r"(?:[^\W\d]\w*|`[^`]+`)(?:\.(?:\w+|`[^`]+`))*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{_NAME.pattern}|\*\*|\S")
_AS_PRINTED = {"**": "^", "−": "-", "×": "*", "·": "*"}


class Scope:
    """The names that a text may use: numbered `variables` and `constants`.

    `unknown` is what a message says of any other name.

    >>> scope = Scope({"x": 0, "y": 1}, {"k": 2.0})
    >>> scope.equation("x * y = k ^ 2").evaluate([3.0, 5.0])
    (11.0, {0: 5.0, 1: 3.0})
    """

    def __init__(
        self,
        variables: Mapping[str, int],
        constants: Mapping[str, float],
        unknown: str = "is in neither `nominal` nor `constants`",
    ) -> None:
        self.variables, self.constants, self.unknown = variables, constants, unknown

    def equation(self, text: str) -> Formula:
        """The left side minus the right side."""
        parser = _Parser(text, self, is_equation=True)
        left = parser.sum(0)
        parser.expect("=")
        right = parser.sum(0)
        parser.expect("")
        if not parser.steps[parser.apply("-", left, right)].varies:
            raise InputError("has no variable in it. Take it out, or name its variables under `nominal`.")
        return Formula(tuple(parser.steps))

    def expression(self, text: str) -> Formula:
        parser = _Parser(text, self, is_equation=False)
        parser.sum(0)
        parser.expect("")
        return Formula(tuple(parser.steps))

    @cached_property
    def needing_backticks(self) -> dict[str, list[str]]:
        """The names that would be read as several tokens, by the first of those; the longest come first."""
        found = defaultdict(list)
        for name in (*self.variables, *self.constants):
            if (first := _TOKEN.match(name)) and first[0] != name:
                found[first[0]].append(name)
        return {first: sorted(names, key=len, reverse=True) for first, names in found.items()}


def names_in(text: str) -> list[str]:
    """The names of the variables and constants in a text."""
    tokens = _TOKEN.findall(text[:MOST_CHARACTERS])
    return [token.replace("`", "") for token in tokens if _NAME.match(token) and token not in FUNCTIONS]


def zeroed(text: str, names: Container[str]) -> str | None:
    """The text with 0 in place of each of `names`, or None if those were all the names in it."""
    used = names_in(text)
    if not any(name in names for name in used):
        return text
    if all(name in names for name in used):
        return None
    return _TOKEN.sub(
        lambda found: "0" if _NAME.match(found[0]) and found[0].replace("`", "") in names else found[0], text
    )


class _Parser:
    """Each method reads one rule of the grammar, and gives the number of the step that holds its value."""

    def __init__(self, text: str, scope: Scope, *, is_equation: bool) -> None:
        if len(text) > MOST_CHARACTERS:
            raise InputError(
                f"has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. Split it into several."
            )
        self.text, self.scope, self.is_equation = text, scope, is_equation
        self.tokens = [
            (_AS_PRINTED.get(found[0], found[0]), found.start()) for found in _TOKEN.finditer(text)
        ]
        self.tokens.append(("", len(text)))
        self.position = 0
        self.steps: list[Step] = []

    @property
    def next(self) -> str:
        return self.tokens[self.position][0]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][0]

    def add(self, step: Step) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def apply(self, operation: str, *operands: int) -> int:
        return self.add(Step(operation, operands, varies=any(self.steps[at].varies for at in operands)))

    def fail(self, cause: str) -> NoReturn:
        start = self.tokens[self.position][1]
        where = f"at character {start + 1}, {self.text[start : start + 24]!r}" if self.next else "at its end"
        raise InputError(f"{where}: {cause}")

    def expect(self, wanted: str) -> None:
        """Take the token that must follow a sum, or say what is wrong with the one that does."""
        if self.next == wanted:
            self.position += 1
        elif self.next == "(" or _NAME.match(self.next) or _NUMBER.match(self.next):
            self.fail("an operator is missing. Write products with *, as in 2 * x.")
        elif self.next not in ("", "=", ")"):
            self.refuse()
        elif wanted == ")":
            self.fail("a bracket is left open.")
        elif self.next == ")":
            self.fail("this bracket was never opened.")
        elif self.is_equation:
            self.fail("an equation has exactly one =, as in F1 = F2 + F3.")
        else:
            self.fail("a quantity has no =. Write only its value, as in F2 / F1.")

    def refuse(self) -> NoReturn:
        advice = {
            ",": "Write decimals with a point; each function but lmtd takes one argument.",
            "`": "Backticks go on both sides of a name.",
        }.get(self.next, "Use numbers, names, + - * / ^ and brackets.")
        self.fail(f"{self.next!r} is not allowed. {advice}")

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
        token, start = self.tokens[self.position]
        # With a stream named a-b beside a and b, the text a-b could mean either.
        for name in self.scope.needing_backticks.get(token, ()):
            if self.text.startswith(name, start) and not re.match(r"\w", self.text[start + len(name) :]):
                self.fail(
                    f"a name with spaces or signs goes in backticks, as in `{name[:60]}`."
                    + " If arithmetic is meant, put spaces around its signs." * (" " not in name)
                )
        if token == "(":
            self.take()
            value = self.sum(depth + 1)
            self.expect(")")
            return value
        if _NUMBER.match(token):
            if math.isinf(float(token)):
                self.fail("this number is too large to compute with.")
            return self.add(Step(number=float(self.take())))
        if _NAME.match(token):
            return self.named(depth)
        if token == "=" and self.position and self.tokens[self.position - 1][0] == "=":
            self.fail("write a single =.")
        if token not in ("", "=", ")", "*", "/", "^"):
            self.refuse()
        self.fail("a number, a name or a bracket is missing.")

    def named(self, depth: int) -> int:
        name, is_called = self.next.replace("`", ""), self.tokens[self.position + 1][0] == "("
        variables, constants = self.scope.variables, self.scope.constants
        if is_called and self.next in FUNCTIONS:
            return self.call(depth)
        if name in variables or name in constants:
            self.take()
            is_variable = name in variables
            return self.add(
                Step(variable=variables[name], varies=True) if is_variable else Step(number=constants[name])
            )
        if is_called:
            self.fail(f"{name[:40]!r} is not one of the functions: {listed(FUNCTIONS)}.")
        if name in FUNCTIONS:
            self.fail(f"a function needs brackets, as in {name}(x).")
        self.fail(f"{name[:40]!r} {self.scope.unknown}. {suggest(name[:40], [*variables, *constants])}")

    def call(self, depth: int) -> int:
        function, _ = self.take(), self.take()
        arguments = [self.sum(depth + 1)]
        while len(arguments) < FUNCTIONS[function] and self.next == ",":
            self.take()
            arguments.append(self.sum(depth + 1))
        if function == "lmtd" and self.next == (")" if len(arguments) < 2 else ","):
            self.fail("lmtd takes two arguments, the temperature differences at both ends: lmtd(a, b).")
        self.expect(")")
        return self.apply(function, *arguments)
