"""The classical requirements on a sensor network, each the worst over the key variables.

Source: Nguyen and Bagajewicz, AIChE J. 57, 2136 (2011). Noise is independent and Gaussian. All are +inf
unless every key is estimable. `Requirement(criterion, limits)` takes one limit per key.
"""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.gross_errors.details import POWER, SIGNIFICANCE, thresholds
from snd_jax.criteria.gross_errors.deviations import Precision, ResidualPrecision, earlier_losses
from snd_jax.criteria.gross_errors.reconciliation import KeyOptions, Reconciliation, reconciliation
from snd_jax.criteria.gross_errors.undetected import Detectability, Resilience
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import on_device


def worst_key(
    model: Reconciliation, nominal: ArrayLike | None
) -> tuple[Reconciliation, Floats, Floats, None]:
    """The fields of a criterion that is the worst figure of a key: in percent of `nominal`, if given."""
    names = model.layout.names
    sizes = np.abs(arrays.vector("nominal", 100.0 if nominal is None else nominal, len(names)))
    if not sizes.all():
        raise InputError(f"`nominal` is 0 for {names[sizes.argmin()]!r}, so there is no percentage of it.")
    return model, 100 / sizes, np.ones(len(names)), None


def whole(name: str, value: int, least: int) -> int:
    """`value`, which must be a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def precision(
    rows: ArrayLike, variance: ArrayLike, *, nominal: ArrayLike | None = None, **options: Unpack[KeyOptions]
) -> Criterion:
    """The largest sd of a key's reconciled estimate: in percent of its `nominal` value, or else in its units.

    See `KeyOptions` for the other keyword arguments.

    >>> values = precision([[1.0], [1.0]], 4.0, nominal=50.0)([[1, 0], [1, 1]])
    >>> [round(float(value), 4) for value in values]
    [4.0, 2.8284]
    """
    model = reconciliation(rows, variance, options)
    return on_device(Precision(*worst_key(model, nominal)), options.get("dtype"))


def residual_precision(
    rows: ArrayLike,
    variance: ArrayLike,
    *,
    order: int = 1,
    nominal: ArrayLike | None = None,
    **options: Unpack[KeyOptions],
) -> Criterion:
    """`precision` after the worst loss of any `order` sensors.

    >>> values = residual_precision([[1.0], [1.0]], [1.0, 4.0])([[1, 0], [1, 1]])
    >>> [round(float(value), 4) for value in values]
    [inf, 2.0]
    """
    model = reconciliation(rows, variance, options)
    earlier = earlier_losses(model.size, whole("order", order, 1))
    return on_device(ResidualPrecision(*worst_key(model, nominal), earlier), options.get("dtype"))


def detectability(
    rows: ArrayLike,
    variance: ArrayLike,
    *,
    significance: float = SIGNIFICANCE,
    power: float = POWER,
    **options: Unpack[KeyOptions],
) -> Criterion:
    """ω / √R_jj: the bias, in sds of the sensor, that the global test finds with the chance `power`.

    ω² is the noncentrality at which a χ² test of level `significance` has that power. The value is the worst
    over the sensors that measure a key: +inf if one is not redundant, and 0 if no key is measured.

    >>> values = detectability([[1.0], [1.0]], 1.0)([[1, 0], [1, 1]])
    >>> [round(float(value), 3) for value in values]
    [inf, 2.772]
    """
    model = reconciliation(rows, variance, options)
    omega = thresholds(model.size, significance, power)
    return on_device(Detectability(*worst_key(model, None), omega, model.layout.reads), options.get("dtype"))


def resilience(
    rows: ArrayLike,
    variance: ArrayLike,
    *,
    significance: float = SIGNIFICANCE,
    power: float = POWER,
    **options: Unpack[KeyOptions],
) -> Criterion:
    """max |G_kj| ω / (√R_jj sd_k): how far one barely detectable bias moves a key, in sds of its estimate.

    ω is as for `detectability`. The value is +inf if a sensor that moves a key is not redundant.

    >>> values = resilience([[1.0], [1.0]], 1.0)([[1, 0], [1, 1]])
    >>> [round(float(value), 3) for value in values]
    [inf, 1.96]
    """
    model = reconciliation(rows, variance, options)
    omega = thresholds(model.size, significance, power)
    return on_device(Resilience(*worst_key(model, None), omega), options.get("dtype"))
