"""A plant with the meters that were read, and the way in which its rows are fitted."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputWarning
from snd_jax.estimation.readings.fits import Fits, Fitter, distinct_rows
from snd_jax.estimation.readings.flows import FlowFitter
from snd_jax.estimation.readings.linear import LinearFitter
from snd_jax.estimation.readings.nonlinear import NonlinearFitter
from snd_jax.kernels.graph.recorder import TooDenseError
from snd_jax.plants.algebraic.relations import relations
from snd_jax.plants.base import positions
from snd_jax.plants.flowsheet import Flowsheet
from snd_jax.plants.graph import StreamGraph
from snd_jax.plants.linear import LinearPlant
from snd_jax.reconciliation.meters import Meter

# From this many streams on, a flowsheet that cannot use its graph is slow enough for a warning.
LARGE = 300


@dataclass(frozen=True, eq=False)
class MeteredPlant:
    """The columns of a fit are the meters, and then one for each of `leaks`.

    That is an exact reading of 0 on a stream from the unit to the surroundings. Its bias is a leak, and where
    it is missing the unit need not balance.
    """

    plant: LinearPlant
    meters: tuple[Meter, ...]
    leaks: tuple[str, ...]
    variance: Floats  # of each column
    variables: tuple[str, ...]  # those that a fit gives
    at: Ints  # of each meter, among `variables`
    fit: Fitter
    linearised: Fitter  # of deviations from the nominal values

    def padded(self, table: Floats, filling: float) -> Floats:
        """A (rows, meters) table with a column for each leak."""
        return np.pad(table, ((0, 0), (0, len(self.leaks))), constant_values=filling) if self.leaks else table

    def correlations(self, weights: Floats) -> Floats:
        """Between the columns' test statistics, at the nominal values and with these weights."""
        sd = np.sqrt(np.where(self.variance > 0, self.variance, self.variance.max() or 1.0))
        fits = self.linearised(np.diag(sd), np.tile(weights, (len(sd), 1)))
        root = np.sqrt(np.where(fits.information[0] > 0, fits.information[0], np.inf))
        matrix = fits.scores / (sd * root)[:, None] / root
        np.fill_diagonal(matrix, 1.0)
        return (matrix + matrix.T) / 2

    def correlations_by_row(self, weights: Floats) -> Callable[[int], Floats]:
        """A function that gives one column of `correlations` for each row of `weights`."""

        def of_column(column: int) -> Floats:
            patterns, pattern = distinct_rows(weights)
            fits = self.linearised(
                np.tile(1.0 * (np.arange(len(self.variance)) == column), (len(patterns), 1)), patterns
            )
            root = np.sqrt(np.where(fits.information > 0, fits.information, np.inf))
            return (fits.scores / root / root[:, [column]])[pattern]

        return of_column


@dataclass(frozen=True)
class _Residuals:
    """These two compare equal for one plant, so that its compiled programs are found again."""

    plant: LinearPlant

    def __call__(self, x: jax.Array) -> jax.Array:
        return relations(self.plant).residuals(x)


@dataclass(frozen=True)
class _Outputs:
    plant: LinearPlant

    def __call__(self, x: jax.Array) -> jax.Array:
        found, known = relations(self.plant), set(self.plant.variables)
        others = [index for index, place in enumerate(self.plant.places) if place not in known]
        return (
            jnp.concatenate([found.values(x), found.readings(x)[np.array(others)]])
            if others
            else found.values(x)
        )


def metered(
    plant: LinearPlant, meters: Sequence[Meter], noise: Floats, *, leaks: bool = False
) -> MeteredPlant:
    """`noise` is the meters' covariance or its diagonal. Only a fit on a flowsheet's graph has `leaks`."""
    if plant.prior is not None:
        message = "The plant's `prior` is not used in reconciling, since it has no mean."
        warnings.warn(message, InputWarning, stacklevel=3)
    variables = tuple(dict.fromkeys(plant.variables + plant.places))
    number = {name: index for index, name in enumerate(variables)}
    at, variance = (
        np.array([number[meter.place] for meter in meters]),
        noise if noise.ndim == 1 else np.diag(noise),
    )
    cause = "the noise is correlated" if noise.ndim > 1 else "it has components, phases or quantities"
    if isinstance(plant, Flowsheet) and noise.ndim == 1:
        units, graph = plant.units if leaks else (), plant.graph
        nodes = np.arange(1, len(units) + 1)
        graph = StreamGraph(np.append(graph.source, nodes), np.append(graph.target, 0 * nodes), graph.nodes)
        padded = np.pad(variance, (0, len(units)))
        try:
            fit = FlowFitter(graph, np.append(at, len(variables) - 1 + nodes), padded, len(variables))
            return MeteredPlant(plant, tuple(meters), units, padded, variables, at, fit, fit)
        except TooDenseError:
            cause = "its units are too densely linked"
    if len(getattr(getattr(plant, "flowsheet", plant), "streams", ())) >= LARGE:
        message = f"The flowsheet is reconciled with dense matrices, which is slow, since {cause}."
        warnings.warn(message, InputWarning, stacklevel=3)
    return MeteredPlant(
        plant, tuple(meters), (), variance, variables, at, *_dense(plant, variables, at, noise)
    )


def _dense(plant: LinearPlant, variables: tuple[str, ...], at: Ints, noise: Floats) -> tuple[Fitter, Fitter]:
    found, basis = relations(plant), plant.combinations(variables)
    linear, x = LinearFitter(basis[at], basis, noise), np.nan_to_num(found.nominal)
    if found.is_linear and not found.linearised(0 * x)[0].any():
        x = 0 * x  # the nominal values need not balance, but these do
    nominal: Any = np.zeros(len(variables))
    if plant.quantities is not None and found.is_linear:
        nominal = np.asarray(jax.jit(_Outputs(plant))(x))
    elif x.any() or not found.is_linear:
        nominal[positions("places", plant.places, variables)] = np.nan_to_num(plant.nominal)
        nominal[: len(x)] = x
    if not found.is_linear:
        jacobian = found.linearised(x)[1].toarray().reshape(-1, len(x))
        return NonlinearFitter(
            _Residuals(plant), _Outputs(plant), nominal, jacobian, basis, at, noise
        ), linear

    def fit(readings: Floats, weights: Floats) -> Fits:
        fits = linear(readings - nominal[at], weights)
        return fits._replace(values=fits.values + nominal)

    return fit, linear
