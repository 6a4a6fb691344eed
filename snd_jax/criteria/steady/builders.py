"""The covariance criteria of steady-state data reconciliation, and the Gaussian divergence.

Candidate i reads aᵢ·x with variance vᵢ, so a mask m has the information F = F₀ + Σ mᵢ aᵢaᵢᵀ / vᵢ. The
variables of interest K x are estimable when K's rows lie in the range of F, and their covariance is then
Σ = K F⁺ Kᵀ. Otherwise every criterion is +inf. Source: Prakash and Bhushan (see docs/papers.md).

In place of `rows`, each takes a plant, which offers one sensor at each of its places; `of` is then a list of
names. A flowsheet that is large, or whose variances spread widely, is scored on its graph.
"""

from typing import Unpack

from numpy.typing import ArrayLike

from snd_jax.criteria.base import Criterion
from snd_jax.criteria.fields.builders import on_covariance
from snd_jax.criteria.steady import dense
from snd_jax.criteria.steady.dense import CONVEX as CONVEX
from snd_jax.criteria.steady.dense import LOG_CONVEX as LOG_CONVEX
from snd_jax.criteria.steady.dense import Options as Options
from snd_jax.criteria.steady.graph import setup as graph
from snd_jax.criteria.steady.graph.meters import meters_of
from snd_jax.criteria.steady.graph.setup import on_graph
from snd_jax.criteria.steady.origin import on_plant
from snd_jax.plants.measurement import Rows, dense_arguments


def a_optimal(
    rows: Rows,
    variance: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """trace Σ: the sum of the variances, each times its entry of `weights`. See `Options` for the rest.

    >>> round(float(a_optimal([[3.0, 0.0], [2.0, 0.1], [0.0, 1.0]], 1.0)([1, 0, 1])), 4)
    1.1111
    """
    if criterion := on_covariance("sum", rows, variance, options, weights):
        return criterion
    meters = meters_of(rows, variance, options, weights, independent=False)
    if criterion := on_graph(meters, options.get("dtype"), graph.a_optimal, weights):
        return criterion
    criterion = dense.a_optimal(
        weights=weights, **dense_arguments(rows, variance, options, independent=False)
    )
    return on_plant(criterion, rows, meters)


def d_optimal(rows: Rows, variance: ArrayLike | None = None, **options: Unpack[Options]) -> Criterion:
    """log det Σ: the log volume of the error ellipsoid. See `Options` for the keyword arguments.

    >>> values = d_optimal([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], 1.0)([[1, 1, 1], [1, 0, 0]])
    >>> [round(float(value), 4) for value in values]
    [-1.0986, inf]
    """
    if criterion := on_covariance("log_det", rows, variance, options):
        return criterion
    meters = meters_of(rows, variance, options, independent=True)
    if criterion := on_graph(meters, options.get("dtype"), graph.d_optimal):
        return criterion
    criterion = dense.d_optimal(**dense_arguments(rows, variance, options, independent=True))
    return on_plant(criterion, rows, meters)


def e_optimal(rows: Rows, variance: ArrayLike | None = None, **options: Unpack[Options]) -> Criterion:
    """Minus the smallest eigenvalue of Σ⁻¹: the information in the worst direction. See `Options`.

    >>> round(float(e_optimal([[1.0, 0.0], [0.0, 2.0]], 1.0)([1, 1])), 6)
    -1.0
    """
    meters = meters_of(rows, variance, options, independent=True)
    criterion = dense.e_optimal(**dense_arguments(rows, variance, options, independent=True))
    return on_plant(criterion, rows, meters)


def t_optimal(rows: Rows, variance: ArrayLike | None = None, **options: Unpack[Options]) -> Criterion:
    """−trace Σ⁻¹: the total information, among the designs that can estimate. See `Options`.

    >>> round(float(t_optimal([[1.0, 0.0], [0.0, 2.0]], 1.0)([1, 1])), 6)
    -5.0
    """
    meters = meters_of(rows, variance, options, independent=True)
    criterion = dense.t_optimal(**dense_arguments(rows, variance, options, independent=True))
    return on_plant(criterion, rows, meters)


def g_optimal(
    rows: Rows,
    variance: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """The largest variance on the diagonal of Σ, each times its entry of `weights`. See `Options`.

    >>> round(float(g_optimal([[1.0, 0.0], [0.0, 2.0]], 1.0)([1, 1])), 6)
    1.0
    """
    if criterion := on_covariance("max", rows, variance, options, weights):
        return criterion
    meters = meters_of(rows, variance, options, weights, independent=False)
    if criterion := on_graph(meters, options.get("dtype"), graph.g_optimal, weights):
        return criterion
    criterion = dense.g_optimal(
        weights=weights, **dense_arguments(rows, variance, options, independent=False)
    )
    return on_plant(criterion, rows, meters)


def kld(
    rows: Rows,
    variance: ArrayLike | None = None,
    *,
    reference: ArrayLike | None = None,
    reference_mask: ArrayLike | None = None,
    shift: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """½ [trace(Σ_f Σ⁻¹) + log det Σ − log det Σ_f − dim + δᵀ Σ⁻¹ δ]: the divergence from a reference.

    Σ_f is `reference` (a covariance, a diagonal or a scalar), or else the covariance of the design
    `reference_mask` (default: every candidate). δ is `shift`, the reference's mean minus the truth. A design
    can overshoot a reference, and the criterion is then not monotone. See `Options` for the rest.

    >>> values = kld([[1.0], [1.0]], 1.0)([[1, 0], [1, 1]])
    >>> [round(float(value), 4) for value in values]
    [0.0966, 0.0]
    """
    meters = meters_of(rows, variance, options, reference, reference_mask, shift, independent=True)
    if criterion := on_graph(meters, options.get("dtype"), graph.kld, reference, reference_mask, shift):
        return criterion
    criterion = dense.kld(
        reference=reference,
        reference_mask=reference_mask,
        shift=shift,
        **dense_arguments(rows, variance, options, independent=True),
    )
    return on_plant(criterion, rows, meters)
