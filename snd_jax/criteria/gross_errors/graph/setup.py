"""Set-up of the classical requirements on a flowsheet, with either kernel. Host code."""

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.gross_errors import deviations
from snd_jax.criteria.gross_errors.dense import whole
from snd_jax.criteria.gross_errors.details import thresholds
from snd_jax.criteria.gross_errors.graph.criteria import GlobalTest, Precision, ResidualPrecision
from snd_jax.criteria.steady.graph.meters import Meters
from snd_jax.errors import InputError
from snd_jax.estimation.graph.circuit import Circuit
from snd_jax.kernels.graph.plan import Plan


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
