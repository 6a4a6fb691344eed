"""`kalman` and `multirate`: checks on their input, and the choice of a filter.

The plant is x ← A x + w with cov w = Q, and candidate i reads Cᵢ·x with variance vᵢ. At each step the filter
predicts, X = A P Aᵀ + Q, and then updates, P = (X⁻¹ + Σ mᵢ CᵢCᵢᵀ / vᵢ)⁻¹. Each variance in P is convex and
non-increasing in the mask m. Sources: Musulin et al., and Kadu et al. (see docs/papers.md).
"""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Traits
from snd_jax.criteria.kalman import steady_state
from snd_jax.criteria.kalman.blocks import tabulated
from snd_jax.criteria.kalman.criterion import FilteredVariance
from snd_jax.criteria.kalman.horizon import over_horizon
from snd_jax.criteria.kalman.model import Filter, Model
from snd_jax.criteria.steady.builders import CONVEX
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import on_device, require_precision
from snd_jax.plants.base import labels
from snd_jax.plants.state_space import square, step_counts


class Options(TypedDict, total=False):
    """The keyword arguments that both criteria take."""

    P0: ArrayLike | None
    """The filtered covariance at step 0: a scalar, a diagonal or a matrix; default: Q."""
    of: ArrayLike | None
    """The combinations of interest, one per row; default: the states."""
    weights: ArrayLike | None
    """A factor on each variance of interest; default 1."""
    worst: bool
    """Take the largest weighted variance, not their sum."""
    free: tuple[ArrayLike, ArrayLike] | None
    """The rows and variances of readings that every design has at every step."""
    places: Sequence[Hashable] | None
    """A label per candidate; default: candidates with equal rows are at one place."""
    names: Sequence[str] | None
    """What `explain` calls the rows of `of`; default: x1, x2, ..."""
    dtype: DTypeLike | None
    """float64 unless "float32" is named."""


@dataclasses.dataclass(frozen=True)
class _Checked:
    model: Model
    weights: Floats
    best: Bools
    names: tuple[str, ...]
    options: Options

    def criterion(self, own: Filter, horizon: int | None, traits: Traits, *, multirate: bool) -> Criterion:
        worst = bool(self.options.get("worst"))
        built = FilteredVariance(own, self.weights, self.best, self.names, worst, horizon, multirate, traits)
        return on_device(built, self.options.get("dtype"))


def _checked(A: Any, C: Any, Q: Any, variance: Any, periods: Any, dummy: Any, options: Options) -> _Checked:
    if unknown := set(options) - set(Options.__annotations__):
        raise TypeError(f"Unexpected keyword argument {unknown.pop()!r}.")
    require_precision(options.get("dtype"))
    transition = square("A", A)
    states = len(transition)
    readings = square("C", C) if np.ndim(arrays.numbers("C", C)) == 0 else C
    readings = arrays.matrix("C", readings, columns=states)
    size, noise = len(readings), arrays.covariance("Q", Q, states)
    gain, every = (
        1 / arrays.vector("variance", variance, size, sign="positive"),
        step_counts("periods", periods, size),
    )
    start, of, weights, free = (options.get(key) for key in ("P0", "of", "weights", "free"))
    wanted = np.eye(states) if of is None else arrays.matrix("of", of, columns=states)
    factors = arrays.vector("weights", 1.0 if weights is None else weights, len(wanted), sign="non-negative")
    if not wanted[factors > 0].any():
        raise InputError("`of` or `weights` is all zeros, so nothing is of interest.")

    extra, information = np.zeros((0, states)), np.zeros(0)
    if free is not None:
        if not isinstance(free, tuple | list) or len(free) != 2:
            raise InputError("`free` must be a pair: the rows, and their variances.")
        extra = arrays.matrix("free", free[0], columns=states)
        information = 1 / arrays.vector("free", free[1], len(extra), sign="positive")
    rows, row = np.unique(np.vstack([readings, extra]) + 0.0, axis=0, return_inverse=True)
    row = row.ravel()
    always = np.bincount(row[size:], information, len(rows)).astype(float)

    given = options.get("places")
    places = row[:size].tolist() if given is None else list(given)
    if len(places) != size:
        raise InputError(f"`places` has {len(places)} labels for {size} candidates.")
    # Later entries replace earlier ones, which leaves the most information per step at each place.
    leaders = list({places[index]: index for index in np.argsort(gain / every, kind="stable")}.values())
    if dummy is not None:
        weak = 1 / arrays.vector("unmeasured_variance", dummy, 1, sign="positive")[0]
        if gain.min() < weak:
            raise InputError(
                f"`unmeasured_variance` is {1 / weak:g}, which is better than a sensor of variance "
                f"{1 / gain.min():g}. Raise it, or leave it out."
            )
        always, gain = always + weak * np.bincount(row[leaders], minlength=len(rows)), gain - weak

    distinct, clock = np.unique(every, return_inverse=True)
    first = noise if start is None else arrays.covariance("P0", start, states)
    model = Model(transition, noise, first, wanted, rows, always, distinct, row[:size], clock, gain)
    names = labels("names", options.get("names"), len(wanted), "x")
    return _Checked(model.rescaled(), factors, np.isin(np.arange(size), leaders), names, options)


def kalman(
    A: ArrayLike,
    C: ArrayLike,
    Q: ArrayLike,
    variance: ArrayLike,
    *,
    horizon: int | None = None,
    average: bool = False,
    unmeasured_variance: float | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """Σ weightⱼ Pⱼⱼ: the weighted trace of a Kalman filter's filtered covariance, one candidate per row of C.

    With no `horizon` P is the steady state, and the value is +inf if a variable of interest depends on a mode
    that neither decays nor is seen. With one, P is that of the last step from `P0`, or with `average` the
    mean over the steps. Noise is white, and independent between sensors.

    A place with no sensor gives no reading. `unmeasured_variance` gives it a weak one instead, which a sensor
    replaces; that assumes at most one sensor a place. See `Options` for the other keyword arguments.

    >>> values = kalman([[1.0]], [[1.0]], 1.0, 1.0)([[1], [0]])
    >>> [round(float(value), 6) for value in values]
    [0.618034, inf]
    """
    checked = _checked(A, C, Q, variance, 1, unmeasured_variance, options)
    if horizon is None:
        if average:
            raise InputError("`average` is over the steps of a horizon. Give `horizon`, or leave it out.")
        return checked.criterion(
            steady_state.steady(checked.model, checked.weights > 0), None, CONVEX, multirate=False
        )
    steps = int(step_counts("horizon", horizon, 1)[0])
    return checked.criterion(
        over_horizon(checked.model, steps, bool(average)), steps, CONVEX, multirate=False
    )


def multirate(
    A: ArrayLike,
    C: ArrayLike,
    Q: ArrayLike,
    variance: ArrayLike,
    periods: ArrayLike,
    *,
    horizon: int | None = None,
    **options: Unpack[Options],
) -> Criterion:
    """Σₖ Σⱼ weightⱼ Pⱼⱼ(k) over k = 1 to `horizon`, where row i of C is read when `periods[i]` divides k.

    A candidate is one row with its variance and its period, so repeat a row to offer a choice of periods.
    With no `horizon` the value is the mean per step in the periodic steady state, which has no gradient and
    is +inf if the schedule hides a lasting mode of interest. See `Options` for the other keyword arguments.

    >>> every_other = multirate([[1.0]], [[1.0]], 1.0, 1.0, [2], horizon=2, P0=1.0)
    >>> values = every_other([[0], [1]])
    >>> [round(float(value), 6) for value in values]
    [5.0, 2.75]
    """
    checked = _checked(A, C, Q, variance, periods, None, options)
    model, dtype = checked.model, options.get("dtype")
    if horizon is not None:
        steps = int(step_counts("horizon", horizon, 1)[0])
        own = tabulated(model, lambda part: over_horizon(part, steps, average=True), dtype)
        return checked.criterion(own, steps, CONVEX, multirate=True)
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
    own = tabulated(model, lambda part: steady_state.periodic(part, None), dtype)
    return checked.criterion(own, None, Traits(monotone=monotone), multirate=True)
