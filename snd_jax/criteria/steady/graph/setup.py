"""The choice between the graph and the dense kernel, and the set-up of the graph's criteria. Host code."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.steady.graph.details import information_of, variances_of
from snd_jax.criteria.steady.graph.determinants import Divergence, LogDeterminant
from snd_jax.criteria.steady.graph.meters import Meters
from snd_jax.criteria.steady.graph.variances import Sum, Worst
from snd_jax.errors import InputError, listed
from snd_jax.estimation.graph.circuit import HUGE, SHORT, Circuit
from snd_jax.kernels.graph.plan import Plan, plan
from snd_jax.kernels.graph.recorder import TooDenseError
from snd_jax.kernels.pytree import on_device, require_precision
from snd_jax.plants.base import MOST_PLACES

# Up to these sizes the dense kernel is kept, for its rank-one updates, unless the variances spread further.
FEW_STREAMS = 150
FEW_FLOWS = 48
NARROW_SPREAD = 1e6
# Past this spread a variance could be taken for a short circuit.
WIDEST_SPREAD = 1e100
# Up to this many keys, the gradient of a sum takes one solve for each.
FEW_KEYS = 32

Build = Callable[..., Criterion | None]
"""Takes the meters, their circuit, its plan and further arguments. None leaves it to the dense kernel."""


def _suits_graph(meters: Meters) -> bool:
    graph, noisy = meters.graph, meters.variance[meters.variance > 0]
    spread = np.ptp(np.log10(noisy)) if len(noisy) else 0.0
    small = graph.size <= FEW_STREAMS and graph.freedom(np.ones(graph.size, bool)) <= FEW_FLOWS
    ordinary = small and len(noisy) == meters.size and spread <= np.log10(NARROW_SPREAD)
    return not ordinary and spread <= np.log10(WIDEST_SPREAD)


def _circuit(meters: Meters) -> Circuit:
    variance = meters.variance
    noisy = np.log2(variance[variance > 0]) if variance.any() else np.zeros(1)
    unit = np.exp2(np.round((noisy.min() + noisy.max()) / 2))
    gain = np.divide(unit, variance, out=np.full(meters.size, SHORT), where=variance > 0)
    in_order = np.array_equal(meters.stream, np.arange(meters.graph.size))
    return Circuit(meters.ends, None if in_order else meters.stream, gain, unit)


def on_graph(
    meters: Meters | None, dtype: DTypeLike | None, build: Build, *arguments: Any
) -> Criterion | None:
    """The criterion on the graph, or None where the dense kernel is the better or the only one.

    Single precision has too narrow a range for the graph's short circuits.
    """
    if meters is None or require_precision(dtype) != np.float64 or not _suits_graph(meters):
        return None
    graph = meters.graph
    if not graph.on_cycle(np.ones(graph.size, bool))[meters.keys].any():
        raise InputError("`of` is all zeros: the variables of interest are fixed, whatever is measured.")
    try:
        criterion = build(meters, _circuit(meters), plan(graph.source, graph.target), *arguments)
    except TooDenseError:
        if graph.size <= MOST_PLACES:
            return None
        raise InputError(
            f"The flowsheet's {graph.size:,} streams are too closely interlinked to eliminate unit by unit, "
            f"and dense matrices are limited to {MOST_PLACES:,} streams. Design it a section at a time."
        ) from None
    return None if criterion is None else on_device(criterion)


def key_weights(meters: Meters, weights: ArrayLike | None) -> Floats:
    return arrays.vector(
        "weights", 1.0 if weights is None else weights, len(meters.keys), sign="non-negative"
    )


def a_optimal(meters: Meters, circuit: Circuit, plan: Plan, weights: ArrayLike | None) -> Criterion:
    many = len(meters.keys) > FEW_KEYS and meters.keys_determine_all()
    programs = (None, plan.all_parallel) if many else (plan.currents, None)
    return Sum(meters, circuit, key_weights(meters, weights), plan.parallel(meters.keys), *programs)


def g_optimal(meters: Meters, circuit: Circuit, plan: Plan, weights: ArrayLike | None) -> Criterion:
    return Worst(meters, circuit, key_weights(meters, weights), plan.parallel(meters.keys), plan.currents)


def d_optimal(meters: Meters, circuit: Circuit, plan: Plan) -> LogDeterminant | None:
    if not meters.variance.all():
        return None
    if (dependent := meters.dependent_keys()).any():
        extra = listed(name for name, flag in zip(meters.names("keys"), dependent, strict=True) if flag)
        raise InputError(
            f"`of` must be independent for this criterion, but the others determine {extra}. "
            "Leave those out, or use `a` or `g`."
        )
    if meters.keys_determine_all():
        return LogDeterminant(meters, circuit, plan.pivots, plan.all_parallel, None)
    return LogDeterminant(meters, circuit, plan.pivots, plan.parallel(meters.keys), plan.currents)


def kld(
    meters: Meters, circuit: Circuit, plan: Plan, reference: Any, reference_mask: Any, shift: Any
) -> Criterion | None:
    """The divergence, if the keys determine every flow. Only then is it a determinant and a linear term."""
    if not meters.keys_determine_all() or (volume := d_optimal(meters, circuit, plan)) is None:
        return None
    if reference is not None and reference_mask is not None:
        raise InputError("Give `reference` or `reference_mask`, not both.")
    size, graph, monotone = len(meters.keys), meters.graph, False
    if reference is None:
        given = 1.0 if reference_mask is None else reference_mask
        mask = arrays.vector("reference_mask", given, meters.size, sign="non-negative")
        spread, log_det = _design_as_reference(meters, circuit, plan, mask)
        monotone = bool((mask >= 1).all())
    elif np.ndim(reference) < 2:
        diagonal = arrays.vector("reference", reference, size, sign="positive")
        spread, log_det = abs(graph.cycle_basis(meters.keys)) @ diagonal, np.log(diagonal).sum()
    else:
        root = np.linalg.cholesky(arrays.covariance("reference", reference, size, definite=True))
        spread = ((graph.cycle_basis(meters.keys) @ root) ** 2).sum(axis=1)
        log_det = 2 * np.log(np.diag(root)).sum()
    if (delta := arrays.vector("shift", 0.0 if shift is None else shift, size)).any():
        spread, monotone = spread + (graph.cycle_basis(meters.keys) @ delta) ** 2, False
    prices = spread[meters.stream] / meters.variance / 2
    return Divergence(**vars(volume), prices=prices, offset=-(log_det + size) / 2, monotone=monotone)


def _design_as_reference(meters: Meters, circuit: Circuit, plan: Plan, mask: Floats) -> tuple[Floats, float]:
    """Every stream's variance under the design `mask`, and its log det Σ."""
    variances = variances_of(meters, circuit, mask)
    if np.isinf(variances).any():
        raise InputError(
            "`kld` has no default reference: even the fully instrumented plant cannot estimate "
            f"{listed(meters.names('keys'))} together. Narrow `of`, or allow more sensors."
        )
    conductances = 1 / information_of(meters, circuit, mask)
    pivots = plan.pivots.on_host(conductances[:, None])[:, 0]
    above, below = (
        np.log(np.where(part > HUGE, part / SHORT, part)).sum() for part in (conductances, pivots)
    )
    return variances, above - below + len(meters.keys) * np.log(circuit.unit)
