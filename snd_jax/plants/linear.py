"""Plants at steady state, in which every variable and reading is linear in a few unknowns."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.kernels.dense.echelon import null_space
from snd_jax.kernels.dense.elimination import CANCELLED
from snd_jax.plants.base import Plant, distinct, labels, positions
from snd_jax.plants.formulas.quantities import Quantities, Streams, checked_texts, define
from snd_jax.plants.formulas.systems import Bilinear, System
from snd_jax.plants.rounding import warn_of_difference_noise, warn_of_nearly_dependent

# Nominal values are rounded, so a balance may miss by this share of its throughput without a warning.
IMBALANCE = 1e-3
MOST_ROWS = 500_000


@dataclass(frozen=True, eq=False)
class LinearPlant(Plant):
    rows: Floats  # what each place reads, in the primaries
    variables: tuple[str, ...]
    basis: Floats  # each variable, in the primaries
    primaries: tuple[str, ...]  # independent variables that determine the rest
    prior: Floats | None  # information on the primaries
    system: System | None = field(default=None, kw_only=True)  # the equations, before they were linearised
    quantities: Quantities | None = field(default=None, kw_only=True)  # the last variables and places

    def combinations(self, names: Sequence[str]) -> Floats:
        """The named variables or places, in the primaries."""
        at, count = np.array(positions("of", names, self.variables + self.places), int), len(self.variables)
        found = np.empty((len(at), len(self.primaries)))
        found[at < count], found[at >= count] = self.basis[at[at < count]], self.rows[at[at >= count] - count]
        return found

    @property
    def own_places(self) -> tuple[str, ...]:
        """The places that are not quantities."""
        return self.places[: len(self.places) - len(self.quantities.names if self.quantities else ())]

    def with_quantities(
        self,
        texts: Mapping[str, str] | None,
        *,
        constants: Mapping[str, float] | None = None,
        streams: Streams | None = None,
        unknowns: Floats | None = None,
    ) -> Self:
        """The plant with each quantity as a further variable and place, linearised at the nominal values.

        Their inputs are the variables, followed by the places if those differ from them. `unknowns` then has
        the variables' nominal values.
        """
        texts, streams = checked_texts("quantities", texts), streams or Streams()
        if not texts and not streams.quantities:
            return self
        inputs, nominal, known = self.places, self.nominal, self.rows
        if self.places != self.variables:
            usual = np.full(len(self.variables), np.nan) if unknowns is None else unknowns
            inputs, nominal = self.variables + inputs, np.append(usual, nominal)
            known = np.vstack([self.basis, known])
        found = define(texts, inputs, nominal.tolist(), constants or {}, streams)
        added = np.zeros((len(found.names), len(self.primaries)))
        for number in (number for generation in found.generations for number in generation):
            terms = np.zeros(len(self.primaries))
            for at, slope in found.gradients[number].items():
                term = slope * (known[at] if at < len(known) else added[at - len(known)])
                added[number] += term
                terms += np.abs(term)
            # What the balances cancel, as a recovery's dependence on the throughput, must be exactly 0.
            added[number, np.abs(added[number]) <= CANCELLED * terms] = 0.0
            if not np.isfinite(terms).all():
                raise InputError(f"The quantity {found.names[number]!r} is too large to compute with.")
        basis = np.vstack([self.basis, added])
        return dataclasses.replace(
            self,
            places=self.places + found.names,
            nominal=np.append(self.nominal, found.values),
            rows=basis if self.rows is self.basis else np.vstack([self.rows, added]),
            variables=self.variables + found.names,
            basis=basis,
            quantities=found,
        )


def balances(
    matrix: ArrayLike,
    variables: Sequence[str] | None = None,
    nominal: ArrayLike | None = None,
    *,
    units: Sequence[str] | None = None,
    quantities: Mapping[str, str] | None = None,
) -> LinearPlant:
    """The plant `matrix` x = 0, in which any variable can be measured. Dependent balances are dropped.

    Its `rows` go to the steady-state criteria. `units` names the balances in warnings. `quantities`
    maps the name of each further variable to its formula in the others, such as `{"split": "x2 / x1"}`.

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
    primaries = tuple(names[index] for index in free)
    system = Bilinear.of_matrix(equations, [f"the balance of {row}" for row in rows])
    return LinearPlant(names, usual, basis, names, basis, primaries, None, system=system).with_quantities(
        quantities
    )


def measurements(
    rows: Any,
    names: Sequence[str] | None = None,
    prior: Any = None,
    *,
    unknowns: Sequence[str] | None = None,
    nominal: Any = None,
    quantities: Mapping[str, str] | None = None,
) -> LinearPlant:
    """A plant given by what each place reads of some unknowns: reading i is `rows[i]` @ x.

    Args:
        rows: places by unknowns.
        names: those of the places; default: y1, y2, ...
        prior: the information matrix of the unknowns with no sensor.
        unknowns: their names; default: x1, x2, ...
        nominal: the usual value of each unknown. Quantities that are not linear need it.
        quantities: the formula of each further variable, in the unknowns and the places.

    >>> plant = measurements([[1, 0], [1, 1]], nominal=[2, 4], quantities={"ratio": "x1 / x2"})
    >>> plant.places, plant.nominal.tolist()
    (('y1', 'y2', 'ratio'), [2.0, 6.0, 0.5])
    """
    readings = arrays.matrix("rows", rows)
    size, count = readings.shape
    variables = labels("unknowns", unknowns, count, "x")
    known = None if prior is None else arrays.covariance("prior", prior, count)
    if size > MOST_ROWS:
        raise InputError(f"`rows` has {size:,} rows, and the limit is {MOST_ROWS:,}. Offer fewer places.")
    places = tuple(f"y{row + 1}" for row in range(size)) if names is None else distinct("names", names)
    if len(places) != size:
        raise InputError(f"`names` has {len(places)} names, but the plant needs {size}.")
    column = {name: number for number, name in enumerate(variables)}
    for row, place in enumerate(places):
        if place in column and not np.array_equal(readings[row], np.arange(count) == column[place]):
            raise InputError(
                f"`names` has {place!r}, which also names an unknown that it does not read. Rename it."
            )
    warn_of_difference_noise(readings, places, variables)
    usual = np.full(count, np.nan) if nominal is None else arrays.vector("nominal", nominal, count)
    plant = LinearPlant(places, readings @ usual, readings, variables, np.eye(count), variables, known)
    return plant.with_quantities(quantities, unknowns=usual)
