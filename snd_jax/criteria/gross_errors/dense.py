"""Set-up of the classical requirements from dense rows. Host code; `classical` has the formulas."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.gross_errors.details import POWER, SIGNIFICANCE, thresholds
from snd_jax.criteria.gross_errors.deviations import (
    Precision,
    ResidualPrecision,
    TracedResidualPrecision,
    earlier_losses,
)
from snd_jax.criteria.gross_errors.reconciliation import KeyOptions, Reconciliation, reconciliation
from snd_jax.criteria.gross_errors.undetected import Detectability, Resilience
from snd_jax.errors import InputError
from snd_jax.estimation.dense import traced
from snd_jax.kernels.pytree import on_device


def worst_key(
    model: Reconciliation, nominal: ArrayLike | None
) -> tuple[Reconciliation, Floats, Floats, None]:
    """The fields of a criterion that is the worst figure of a key: in percent of `nominal`, if given."""
    names = model.layout.names
    sizes = abs(traced.vector("nominal", 100.0 if nominal is None else nominal, len(names)))
    if not arrays.is_traced(sizes) and not sizes.all():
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
    """The largest sd of a key's estimate."""
    model = reconciliation(rows, variance, options, traceable=True)
    return on_device(Precision(*worst_key(model, nominal)), options.get("dtype"))


def residual_precision(
    rows: ArrayLike,
    variance: ArrayLike,
    *,
    order: int = 1,
    nominal: ArrayLike | None = None,
    **options: Unpack[KeyOptions],
) -> Criterion:
    """`precision` after the worst loss of `order` sensors."""
    model = reconciliation(rows, variance, options, traceable=True)
    earlier = earlier_losses(model.size, whole("order", order, 1))
    kind = TracedResidualPrecision if model.layout.table is None else ResidualPrecision
    return on_device(kind(*worst_key(model, nominal), earlier), options.get("dtype"))


def detectability(
    rows: ArrayLike,
    variance: ArrayLike,
    *,
    significance: float = SIGNIFICANCE,
    power: float = POWER,
    **options: Unpack[KeyOptions],
) -> Criterion:
    """The largest bias that the global test may miss in a sensor on a key."""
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
    """How far one barely detectable bias moves a key."""
    model = reconciliation(rows, variance, options)
    omega = thresholds(model.size, significance, power)
    return on_device(Resilience(*worst_key(model, None), omega), options.get("dtype"))
