"""A warning for formulas that take grades in % or g/t, where reading the table has made them shares of 1."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from snd_jax.errors import InputError, InputWarning
from snd_jax.plants.formulas.formula import Formula
from snd_jax.plants.formulas.parser import Scope, names_in

LEAST_DIVISOR = 28  # what converts a grade: 100, a million, or the grams in an ounce
CONVERTING_FACTORS = (0.01, 1e-6)


def warn_of_grade_units(
    tables: Mapping[str, Any], streams: Sequence[Mapping[str, Any]], as_fractions: Collection[str]
) -> None:
    """Name each formula whose numbers suit a grade's unit in the stream table, and not a share of 1.

    `tables` may have `quantities` and `stream_quantities`, not yet checked. `as_fractions` are the components
    that were converted.
    """
    highest = {name: max(row.get("fractions", {}).get(name, 0) for row in streams) for name in as_fractions}
    for key in ("quantities", "stream_quantities"):
        for name, text in tables[key].items() if highest and isinstance(tables.get(key), Mapping) else ():
            names = {used: at for at, used in enumerate(dict.fromkeys(names_in(str(text))))}
            grades = {
                at: component
                for used, at in names.items()
                for component in highest
                if f".{used}".endswith(f".{component}")
            }
            try:
                formula = Scope(names, {}).expression(str(text))
                is_suspect = _converts(
                    formula, {at: highest[grades[at]] for at in grades}
                ) and _depends_on_unit(formula, grades)
            except InputError:  # it is reported when the plant is built
                continue
            if is_suspect:
                warnings.warn(
                    f"{key}.{name} seems to take {next(iter(grades.values()))} in % or g/t, but the stream "
                    "table's grades were converted to shares of 1. Write the formula for shares, with 0.01 "
                    "for 1%, or take the unit out of the column's header to keep its figures.",
                    InputWarning,
                    stacklevel=2,
                )


def _converts(formula: Formula, highest: Mapping[int, float]) -> bool:
    """Whether it scales by a factor between units, or adds to a grade more than any stream has."""
    for step in formula.steps if highest else ():
        operands = [formula.steps[at] for at in step.operands]
        numbers = [operand.number for operand in operands]
        if step.operation == "/" and numbers[1] >= LEAST_DIVISOR:
            return True
        if step.operation == "*" and any(number in CONVERTING_FACTORS for number in numbers):
            return True
        if step.operation in ("+", "-") and (step.operation, numbers[0]) != ("-", 1):  # 1 − grade is the rest
            grades = [
                highest[name]
                for name in (operand.variable for operand in operands)
                if name is not None and name in highest
            ]
            if grades and max(numbers) > grades[0]:
                return True
    return False


def _depends_on_unit(formula: Formula, grades: Collection[int]) -> bool:
    """Not so for a recovery, in which the grades' unit cancels."""
    point = [2 + math.sqrt(at + 2) for at in range(max(formula.variables) + 1)]
    scaled = [value * (3 if at in grades else 1) for at, value in enumerate(point)]
    return not math.isclose(formula.evaluate(point)[0], formula.evaluate(scaled)[0])
