"""Plants at steady state, in which every variable and reading is linear in a few unknowns."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.kernels.dense.echelon import null_space
from snd_jax.plants.base import Plant, labels, positions
from snd_jax.plants.rounding import warn_of_difference_noise, warn_of_nearly_dependent

# Nominal values are rounded, so a balance may miss by this share of its throughput without a warning.
IMBALANCE = 1e-3


@dataclass(frozen=True, eq=False)
class LinearPlant(Plant):
    rows: Floats  # what each place reads, in the primaries
    variables: tuple[str, ...]
    basis: Floats  # each variable, in the primaries
    primaries: tuple[str, ...]  # independent variables that determine the rest
    prior: Floats | None  # information on the primaries

    def combinations(self, names: Sequence[str]) -> Floats:
        """The named variables or places, in the primaries."""
        return np.vstack([self.basis, self.rows])[positions("of", names, self.variables + self.places)]


def balances(
    matrix: Any,
    variables: Sequence[str] | None = None,
    nominal: Any = None,
    *,
    units: Sequence[str] | None = None,
) -> LinearPlant:
    """The plant `matrix` x = 0, in which any variable can be measured. Dependent balances are dropped.

    Its `rows` go to the steady-state criteria. `units` names the balances in warnings.

    >>> splitter = balances([[1, -1, -1]])
    >>> splitter.primaries, splitter.rows.tolist()
    (('x1', 'x2'), [[1.0, 0.0], [0.0, 1.0], [1.0, -1.0]])
    """
    equations = np.asarray(matrix) if np.size(matrix) == 0 and variables else arrays.matrix("matrix", matrix)
    names = labels("variables", variables, equations.shape[1], "x")
    usual = np.full(len(names), np.nan) if nominal is None else np.asarray(nominal, np.float64).ravel()
    if len(usual) != len(names):
        raise InputError(f"`nominal` has {len(usual)} values for {len(names)} variables.")
    rows = (
        [f"unit {unit!r}" for unit in units] if units else [f"row {row + 1}" for row in range(len(equations))]
    )
    warn_of_nearly_dependent(equations, rows)
    basis, free = null_space(equations)
    if not free:
        raise InputError(
            "The balances force every variable to zero. Is the surroundings' balance among them?"
        )
    if fixed := [name for name, row in zip(names, basis, strict=True) if not row.any()]:
        message = f"The balances force {listed(fixed)} to zero. Is a feed or a product missing?"
        warnings.warn(message, InputWarning, stacklevel=2)
    for index, equation in enumerate(equations):
        terms = equation[equation != 0] * usual[equation != 0]
        if abs(terms.sum()) > IMBALANCE * np.abs(terms).sum() / 2:
            where = rows[index] if units else f"{rows[index]} of `matrix`"
            message = f"The nominal values do not balance at {where}: in minus out is {terms.sum():.6g}."
            warnings.warn(message, InputWarning, stacklevel=2)
    return LinearPlant(names, usual, basis, names, basis, tuple(names[index] for index in free), None)


def measurements(
    rows: Any, names: Sequence[str] | None = None, prior: Any = None, *, unknowns: Sequence[str] | None = None
) -> LinearPlant:
    """A plant given by what each place reads of the `unknowns`; default: x1, x2, ..."""
    readings = arrays.matrix("rows", rows)
    size, count = readings.shape
    variables = labels("unknowns", unknowns, count, "x")
    known = None if prior is None else arrays.covariance("prior", prior, count)
    places = labels("names", names, size, "y")
    for place, reading in zip(places, readings, strict=True):
        if place in variables and not np.array_equal(reading, np.arange(count) == variables.index(place)):
            raise InputError(
                f"`names` has {place!r}, which also names an unknown that it does not read. Rename it."
            )
    warn_of_difference_noise(readings, places, variables)
    return LinearPlant(places, np.full(size, np.nan), readings, variables, np.eye(count), variables, known)
