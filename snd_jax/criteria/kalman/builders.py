"""`kalman` and `multirate`: the criteria of a Kalman filter, and the choice of a solver.

The plant is x ← A x + w with cov w = Q, and candidate i reads Cᵢ·x with variance vᵢ. At each step the filter
predicts, X = A P Aᵀ + Q, and then updates, P = (X⁻¹ + Σ mᵢ CᵢCᵢᵀ / vᵢ)⁻¹. Each variance in P is convex and
non-increasing in the mask m. Sources: Musulin et al., and Kadu et al. (see docs/papers.md).
"""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from snd_jax.criteria.base import Criterion, Traits
from snd_jax.criteria.kalman import host, steady_state
from snd_jax.criteria.kalman.blocks import tabulated
from snd_jax.criteria.kalman.criterion import FilteredVariance
from snd_jax.criteria.kalman.horizon import over_horizon
from snd_jax.criteria.kalman.inputs import Inputs, Options, checked
from snd_jax.criteria.kalman.model import Filter, Model
from snd_jax.criteria.kalman.of_plant import written_out
from snd_jax.criteria.kalman.traced import traced_filter
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import on_device, require_precision
from snd_jax.plants.state_space import Dynamic, step_counts

CONVEX = Traits(differentiable=True, convex=True, monotone=True)


def _criterion(
    inputs: Inputs, solver: Filter, horizon: int | None, traits: Traits, options: Options, *, multirate: bool
) -> Criterion:
    exact = None
    if not inputs.traced and not inputs.variances[: inputs.size].all():
        # Any weight above zero buys all of an exact reading, so the value jumps there.
        exact, traits = inputs.variances[: inputs.size] == 0, Traits(monotone=traits.monotone)
    best, worst = host.best_design(inputs), bool(options.get("worst"))
    built = FilteredVariance(
        solver, inputs.weights, best, exact, inputs.names, worst, horizon, multirate, traits
    )
    return on_device(built, options.get("dtype"))


def _steps(horizon: int | None) -> int | None:
    return None if horizon is None else int(step_counts("horizon", horizon, 1)[0])


def kalman(
    A: ArrayLike | Dynamic,
    C: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    *,
    horizon: int | None = None,
    average: bool = False,
    unmeasured_variance: float | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """Σ weightⱼ Pⱼⱼ: the weighted trace of a Kalman filter's filtered covariance, one candidate per row of C.

    With no `horizon` P is the steady state, and the value is +inf if a variable of interest depends on a mode
    that neither decays nor is seen. With one, P is that of the last step from `P0`, or with `average` the
    mean over the steps. Noise is white. It is independent between sensors unless `covariance` is given, and
    a variance of 0 is an exact reading. A, C, Q, `variance` and `P0` may be traced; see docs/kalman.md.

    `kalman(plant, variance)` takes A, C and Q from a plant, such as `snd.plants.state_space` makes, with one
    candidate for each of its places. `of` may then hold names.

    A place with no sensor gives no reading. `unmeasured_variance` gives it a weak one instead, which a sensor
    replaces; that assumes at most one sensor a place. See `Options` for the other keyword arguments.

    >>> values = kalman([[1.0]], [[1.0]], 1.0, 1.0)([[1], [0]])
    >>> [round(float(value), 6) for value in values]
    [0.618034, inf]
    """
    (A, C, Q, variance), options = written_out(A, C, Q, [variance], options)
    inputs, steps = checked(A, C, Q, variance, 1, options), _steps(horizon)
    if steps is None and average:
        raise InputError("`average` is over the steps of a horizon. Give `horizon`, or leave it out.")
    if unmeasured_variance is not None and (inputs.traced or inputs.correlated):
        raise InputError(
            "`unmeasured_variance` needs independent noise, and a plant that is not traced. Leave it out."
        )
    if inputs.traced:
        solver = traced_filter(inputs, steps, average=bool(average))
    else:
        model = host.model_of(inputs, unmeasured_variance, require_precision(options.get("dtype")))
        if steps is None:
            solver = steady_state.steady(model, inputs.weights > 0)
        else:
            solver = over_horizon(model, steps, bool(average))
    return _criterion(inputs, solver, steps, CONVEX, options, multirate=False)


def multirate(
    A: ArrayLike | Dynamic,
    C: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    periods: ArrayLike | None = None,
    *,
    horizon: int | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """Σₖ Σⱼ weightⱼ Pⱼⱼ(k) over k = 1 to `horizon`, where row i of C is read when `periods[i]` divides k.

    A candidate is one row with its variance and its period, so repeat a row to offer a choice of periods.
    With no `horizon` the value is the mean per step in the periodic steady state, which has no gradient and
    is +inf if the schedule hides a lasting mode of interest. See `Options` for the other keyword arguments.
    `multirate(plant, variance, periods)` takes a plant, as `kalman` does.

    >>> every_other = multirate([[1.0]], [[1.0]], 1.0, 1.0, [2], horizon=2, P0=1.0)
    >>> values = every_other([[0], [1]])
    >>> [round(float(value), 6) for value in values]
    [5.0, 2.75]
    """
    (A, C, Q, variance, periods), options = written_out(A, C, Q, [variance, periods], options)
    if periods is None:
        raise InputError("`periods` is missing. Give each candidate's sampling period, in steps.")
    inputs, steps, dtype = checked(A, C, Q, variance, periods, options), _steps(horizon), options.get("dtype")
    traits = CONVEX
    if inputs.traced:
        solver = traced_filter(inputs, steps, average=True)
    else:
        model = host.model_of(inputs, None, require_precision(dtype))
        if steps is None:
            traits = _periodic_traits(model)
            solver = tabulated(model, lambda part: steady_state.periodic(part, None), dtype)
        else:
            solver = tabulated(model, lambda part: over_horizon(part, steps, average=True), dtype)
    return _criterion(inputs, solver, steps, traits, options, multirate=True)


def _periodic_traits(model: Model) -> Traits:
    # A proof needs the value of any union of designs, and so of the longest cycle of all.
    monotone = steady_state.cycle_length(model, np.ones(len(model.row), bool)) <= steady_state.LONGEST_CYCLE
    slowest = np.ones(len(model.rows))
    np.maximum.at(slowest, model.row, model.periods[model.clock])
    if not monotone and np.log(slowest).sum() > np.log(steady_state.LONGEST_CYCLE):
        raise InputError(
            f"With these `periods` a schedule may take over "
            f"{steady_state.LONGEST_CYCLE:,} steps to repeat. Give "
            "a `horizon`, or offer periods with common factors, such as 1, 2, 5, 10 and 30."
        )
    return Traits(monotone=monotone)
