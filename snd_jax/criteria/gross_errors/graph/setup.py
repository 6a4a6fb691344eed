"""Set-up of the classical requirements on a flowsheet, with either kernel. Host code."""

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.criteria.base import Criterion, dtype_of
from snd_jax.criteria.flows import FlowVariances
from snd_jax.criteria.gross_errors import deviations, undetected
from snd_jax.criteria.gross_errors.dense import whole
from snd_jax.criteria.gross_errors.details import thresholds
from snd_jax.criteria.gross_errors.graph.criteria import GlobalTest, Precision, ResidualPrecision
from snd_jax.criteria.steady.graph.meters import Meters, Named
from snd_jax.errors import InputError
from snd_jax.estimation.graph.circuit import Circuit
from snd_jax.kernels.graph.plan import Plan
from snd_jax.kernels.pytree import on_device, pytree


def precision(meters: Meters, circuit: Circuit, plan: Plan, nominal: ArrayLike | None) -> Precision:
    sizes = np.abs(arrays.vector("nominal", 100.0 if nominal is None else nominal, len(meters.keys)))
    if not sizes.all():
        name = meters.names("keys")[sizes.argmin()]
        raise InputError(f"`nominal` is 0 for {name!r}, so there is no percentage of it.")
    scales = 100 / sizes
    return Precision(meters, circuit, scales**2, plan.parallel(meters.keys), plan.currents, scales)


def residual_precision(
    meters: Meters, circuit: Circuit, plan: Plan, nominal: ArrayLike | None, order: int
) -> ResidualPrecision:
    earlier = deviations.earlier_losses(meters.size, whole("order", order, 1))
    intact = precision(meters, circuit, plan, nominal)
    return ResidualPrecision(**vars(intact), all_parallel=plan.all_parallel, earlier=earlier)


def global_test(
    meters: Meters, circuit: Circuit, plan: Plan, kind: type[GlobalTest], significance: float, power: float
) -> Criterion | None:
    """These figures are in sds of a reading or of an estimate, so an exact reading has none here."""
    if not meters.variance.all():
        return None
    omega, graph = thresholds(meters.size, significance, power), meters.graph
    residual, flows = (
        residual_precision(meters, circuit, plan, None, 1),
        graph.freedom(np.ones(graph.size, bool)),
    )
    return kind(meters, circuit, residual, plan.pivots, omega, np.ones(len(meters.keys)), flows)


@pytree
class FlowsheetPrecision(Named, deviations.Precision):
    """This and the next three are dense criteria that also know their flowsheet."""

    meters: Meters

    def flow_variances(self) -> FlowVariances:
        return self.meters.described("max_sd", (np.asarray(self.scales) / np.asarray(self.limits)) ** 2)


@pytree
class FlowsheetResidualPrecision(Named, deviations.ResidualPrecision):
    meters: Meters

    def flow_variances(self) -> FlowVariances:
        weights = (np.asarray(self.scales) / np.asarray(self.limits)) ** 2
        return self.meters.described("max_sd", weights, self.earlier.shape[1] + 1)


@pytree
class FlowsheetDetectability(Named, undetected.Detectability):
    meters: Meters


@pytree
class FlowsheetResilience(Named, undetected.Resilience):
    meters: Meters


_WITH_METERS: dict[type, type] = {
    deviations.Precision: FlowsheetPrecision,
    deviations.ResidualPrecision: FlowsheetResidualPrecision,
    undetected.Detectability: FlowsheetDetectability,
    undetected.Resilience: FlowsheetResilience,
}


def with_meters(dense: Criterion, meters: Meters | None) -> Criterion:
    """A dense criterion, with its description on the flowsheet if it has one."""
    if meters is None or type(dense) not in _WITH_METERS:
        return dense
    return _WITH_METERS[type(dense)](**vars(dense), meters=on_device(meters, dtype_of(dense)))  # type: ignore[no-any-return]
