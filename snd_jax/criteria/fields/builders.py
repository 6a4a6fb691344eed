"""Entropy and mutual information of a field, and its `a`, `g` and `d` where it has many modes. Host code."""

from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from snd_jax import arguments, arrays
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.fields.kernels import Entropy, MutualInformation, Readings, Variances
from snd_jax.errors import InputError
from snd_jax.execution.lanes import aligned_empty
from snd_jax.kernels.pytree import on_device, require_precision
from snd_jax.plants.base import MOST_PLACES, positions
from snd_jax.plants.measurement import MeasurementModel, Rows, as_model, names_in, require_variance
from snd_jax.plants.spatial.covariances import Modes, blocks
from snd_jax.plants.spatial.field import Field

# Past this many places, the product K K takes longer than a search spends on scoring.
MOST_SQUARED = 4096
# With less noise than this share of the prior variance, the product K K would lose too many digits.
LEAST_NOISE_SQUARED = 1e-4
# Mutual information needs each reading to keep this share of its variance, given all the others.
LEAST_UNEXPLAINED = 1e-10
# A matrix with more entries than this is not copied for JAX.
LEAST_SHARED = 2**22


def _readings(rows: Rows, noise: ArrayLike | None, *, as_matrix: bool = True) -> tuple[Field, Readings]:
    model = as_model(rows)
    if model is None or not isinstance(field := model.plant, Field):
        raise InputError("This criterion needs a field, such as snd.plants.field(covariance=K).")
    if model.covariance is not None:
        raise InputError("This criterion needs independent noise, but a sensor has a `covariance`.")
    if noise is None and not isinstance(rows, MeasurementModel):
        raise InputError("Give the noise of the readings: one variance, or one for each place. It may be 0.")
    noise = require_variance(model) if noise is None else noise
    variances = arrays.vector("noise", noise, len(model.at), sign="non-negative")
    modes = None if as_matrix else _modes_to_work_with(field)
    prior = field.covariance if modes is None else modes.factor
    return field, Readings(prior, model.at, variances, modes is not None, model.candidate_names)


def _placed(criterion: Criterion, dtype: DTypeLike | None) -> Criterion:
    """`on_device`, but a CPU shares the memory of a large matrix instead of copying it."""
    is_double = require_precision(dtype) == np.float64

    def place(leaf: Any) -> Any:
        is_large = is_double and np.ndim(leaf) == 2 and leaf.size > LEAST_SHARED
        return jax.device_put(leaf) if is_large else on_device(leaf, dtype)

    with jax.ensure_compile_time_eval():
        return cast(Criterion, jax.tree.map(place, criterion))


def _modes_to_work_with(field: Field) -> Modes | None:
    """The field's modes if they are few, or if they are known and its covariance would be too large."""
    is_large = len(field.places) > MOST_PLACES
    return field.source if is_large and isinstance(field.source, Modes) else field.few_modes


@arguments.explained
def entropy(field: Rows, noise: ArrayLike | None = None, *, dtype: DTypeLike | None = None) -> Criterion:
    """−log det (K_SS + noise I): maximum-entropy sampling (Shewry and Wynn, 1987).

    `noise` is the variance of a reading: one number, or one for each place. It may be 0, and a design whose
    readings then repeat each other has the value +inf. Noise adds to the entropy, so to choose between
    sensors of different precision, use `d_optimal`.

    >>> from snd_jax.plants import field
    >>> round(float(entropy(field(covariance=[[2.0, 1.0], [1.0, 2.0]]), 0)([1, 1])), 4)
    -1.0986
    """
    readings = _readings(field, noise, as_matrix=False)[1]
    return _placed(Entropy(readings, np.zeros(len(readings.at)), 0.0, False), dtype)


@arguments.explained
def mutual_information(
    field: Rows, noise: ArrayLike | None = None, *, dtype: DTypeLike | None = None
) -> Criterion:
    """−I(readings at S; readings at all other places), in nats (Krause, Singh and Guestrin, 2008).

    With C = K + noise I, it is −½ [log det C_SS + log det (C⁻¹)_SS]. It is 0 with no sensor and with all, so
    it is not monotone. `noise` is the variance of a reading: one number, or one for each place. It may be 0
    if K is regular.

    >>> from snd_jax.plants import field
    >>> round(float(mutual_information(field(covariance=[[2.0, 1.0], [1.0, 2.0]]), 0)([1, 0])), 4)
    -0.1438
    """
    plant, readings = _readings(field, noise)
    if np.bincount(readings.at).max() > 1:
        raise InputError(
            "Mutual information compares one reading at each place, but a place has several candidates. "
            "Offer one sensor type at each, or use `a` or `d`."
        )
    # A place with no sensor on offer is taken to be read like a typical one.
    everywhere, nothing = np.full(len(plant.places), np.median(readings.noise)), np.zeros(len(readings.at))
    everywhere[readings.at] = readings.noise
    inverse = Readings(_inverse(plant.covariance, everywhere), readings.at, nothing, False, readings.names)
    return _placed(
        MutualInformation(*(Entropy(part, nothing, 0.0, False) for part in (readings, inverse))), dtype
    )


def _cholesky(prior: Floats, noise: Floats) -> Floats | None:
    """The Cholesky factor of K + N in the lower triangle of a new array, or None if it is singular."""
    from scipy.linalg.lapack import dpotrf

    matrix = aligned_empty(prior.shape, prior.dtype)
    matrix[:] = prior
    matrix.flat[:: len(prior) + 1] += noise
    has_failed = dpotrf(matrix.T, overwrite_a=True, clean=False)[1]
    is_singular = has_failed or (matrix.diagonal() ** 2 <= LEAST_UNEXPLAINED * prior.diagonal()).any()
    return None if is_singular else matrix


def _inverse(prior: Floats, noise: Floats) -> Floats:
    """(K + N)⁻¹, worked out in place."""
    from scipy.linalg.lapack import dpotri

    if (matrix := _cholesky(prior, noise)) is not None:
        dpotri(matrix.T, overwrite_c=True)
    if matrix is None or (matrix.diagonal() * prior.diagonal()).max() > 1 / LEAST_UNEXPLAINED:
        raise InputError(
            "With so little noise, the readings at some places fix those at others, so the mutual "
            "information is infinite or lost in round-off. Give a larger noise."
        )
    for rows in blocks(len(matrix)):
        start, end = rows[0], rows[-1] + 1
        matrix[start:end, end:] = matrix[end:, start:end].T
        corner = np.tril(matrix[start:end, start:end])
        matrix[start:end, start:end] = corner + np.tril(corner, -1).T
    return matrix


def on_covariance(
    measure: str, rows: Rows, variance: ArrayLike | None, options: Mapping[str, Any], weights: Any = None
) -> Criterion | None:
    """The "sum", "max" or "log_det" criterion of a field with many modes. None if dense rows serve better."""
    model = as_model(rows)
    if model is None or not isinstance(field := model.plant, Field) or model.covariance is not None:
        return None
    given, names = {key for key, value in options.items() if value is not None}, names_in(options.get("of"))
    is_usual = names is not None and (
        tuple(names) == field.primaries if measure == "log_det" else set(names) <= set(field.places)
    )
    if given - {"dtype", "of" * is_usual} or arrays.is_traced(variance, weights):
        return None
    if _modes_to_work_with(field) is not None:
        return None
    readings = _readings(rows, variance)[1]
    prior, noise, dtype = field.covariance, readings.noise, options.get("dtype")
    if measure == "log_det":
        if not noise.all():
            return None
        # log det Σ = log det K − log det (I + N⁻¹ K_SS), over the modes that have any variance.
        lower = _cholesky(prior, np.zeros(len(prior)))
        offset = np.log(field.modes.variances if lower is None else lower.diagonal() ** 2).sum()
        return _placed(Entropy(readings, np.log(noise), offset, True), dtype)

    keys = np.array(positions("of", names or field.places, field.places))
    factors = arrays.vector("weights", 1.0 if weights is None else weights, len(keys), sign="non-negative")
    squared = None
    is_noisy = (noise >= LEAST_NOISE_SQUARED * prior.diagonal()[readings.at]).all()
    if measure == "sum" and len(prior) <= MOST_SQUARED and is_noisy:
        columns = prior[keys] * np.sqrt(factors)[:, None]
        squared = columns.T @ columns
    total, key_names = factors @ prior.diagonal()[keys], tuple(names or field.places)
    return _placed(Variances(readings, keys, factors, squared, total, measure == "max", key_names), dtype)
