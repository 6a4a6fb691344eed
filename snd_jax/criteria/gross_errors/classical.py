"""The classical requirements on a sensor network, each the worst over the key variables.

Source: Nguyen and Bagajewicz, AIChE J. 57, 2136 (2011). Noise is independent and Gaussian. All are +inf
unless every key is estimable. `Requirement(criterion, limits)` takes one limit per key. In place of `rows`,
each takes a plant, which offers one sensor at each of its places; `of` is then a list of names.
"""

from typing import Unpack

from numpy.typing import ArrayLike

from snd_jax.criteria.base import Criterion
from snd_jax.criteria.gross_errors import dense
from snd_jax.criteria.gross_errors.details import POWER, SIGNIFICANCE
from snd_jax.criteria.gross_errors.graph import setup as graph
from snd_jax.criteria.gross_errors.graph.criteria import Detectability, Resilience
from snd_jax.criteria.gross_errors.reconciliation import KeyOptions
from snd_jax.criteria.steady.graph.meters import meters_of
from snd_jax.criteria.steady.graph.setup import on_graph
from snd_jax.criteria.steady.origin import on_plant
from snd_jax.plants.measurement import Rows, key_arguments


def precision(
    rows: Rows,
    variance: ArrayLike | None = None,
    *,
    nominal: ArrayLike | None = None,
    **options: Unpack[KeyOptions],
) -> Criterion:
    """The largest sd of a key's reconciled estimate: in percent of its `nominal` value, or else in its units.

    See `KeyOptions` for the other keyword arguments.

    >>> values = precision([[1.0], [1.0]], 4.0, nominal=50.0)([[1, 0], [1, 1]])
    >>> [round(float(value), 4) for value in values]
    [4.0, 2.8284]
    """
    meters = meters_of(rows, variance, options, nominal, independent=False)
    if criterion := on_graph(meters, options.get("dtype"), graph.precision, nominal):
        return criterion
    criterion = dense.precision(nominal=nominal, **key_arguments(rows, variance, options))
    return on_plant(criterion, rows, meters)


def residual_precision(
    rows: Rows,
    variance: ArrayLike | None = None,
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
    meters = meters_of(rows, variance, options, nominal, independent=False)
    if criterion := on_graph(meters, options.get("dtype"), graph.residual_precision, nominal, order):
        return criterion
    criterion = dense.residual_precision(
        order=order, nominal=nominal, **key_arguments(rows, variance, options)
    )
    return on_plant(criterion, rows, meters)


def detectability(
    rows: Rows,
    variance: ArrayLike | None = None,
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
    meters = meters_of(rows, variance, options, independent=False)
    if criterion := on_graph(
        meters, options.get("dtype"), graph.global_test, Detectability, significance, power
    ):
        return criterion
    criterion = dense.detectability(
        significance=significance, power=power, **key_arguments(rows, variance, options)
    )
    return on_plant(criterion, rows, meters)


def resilience(
    rows: Rows,
    variance: ArrayLike | None = None,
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
    meters = meters_of(rows, variance, options, independent=False)
    if criterion := on_graph(
        meters, options.get("dtype"), graph.global_test, Resilience, significance, power
    ):
        return criterion
    criterion = dense.resilience(
        significance=significance, power=power, **key_arguments(rows, variance, options)
    )
    return on_plant(criterion, rows, meters)
