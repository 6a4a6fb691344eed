"""The filter after its start is forgotten: the steady state, and the periodic one of a sampling schedule.

A mode that does not decay and that no reading sees has no steady state. A test finds those modes before any
iteration runs. A variable that depends on one has the variance +inf. For the others, the hidden modes are
cut out of A: that changes nothing that is read or asked for, and leaves a filter that settles.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Bools
from snd_jax.criteria.base import Masks
from snd_jax.criteria.kalman.model import Model, Variances
from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.kernels import modes, riccati
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.kernels.riccati import Matrices, Steps

# Where hidden modes put a kink in the criterion, its slopes are taken with every weight at least this.
NUDGE = 1e-6
# The most steps in one cycle of a schedule.
LONGEST_CYCLE = 10**6


@pytree
class Guard:
    """The detectability test."""

    watch: modes.Watch
    partial: bool = static()  # whether a design can hide a mode and still estimate all that counts

    def visible(self, A: Float[Array, "p p"], masks: Masks) -> tuple[Matrices, Bool[Array, "q batch"]]:
        """A without the modes that each design hides, and the variables that are lost with them."""
        misses = self.watch.misses(masks)

        def all_or_nothing() -> tuple[Array, Array]:
            lost = jnp.broadcast_to(misses, (len(self.watch.wanted), len(masks)))
            return jnp.where(misses[:, None, None], 0, A), lost

        def in_part() -> tuple[Array, Array]:
            projector, lost = self.watch.hidden(masks)
            return A - A @ projector, lost

        return lax.cond(misses.any(), in_part, all_or_nothing) if self.partial else all_or_nothing()


def _guard(model: Model, counted: Bools | None) -> Guard | None:
    """None if every design is detectable. `counted` marks the variables that must all be estimable."""
    rows, periods, free = model.rows[model.row], model.periods[model.clock], model.rows[model.always > 0]
    watch = modes.watch(model.A, rows, periods, free, model.of, lasting=True)

    def covers(projectors: np.ndarray) -> bool:
        return bool((np.linalg.eigvalsh(projectors) > 1e-9).all())

    if covers(watch.always):
        return None
    return Guard(watch, partial=counted is None or not covers(watch.wanted[counted].sum(axis=0)))


def _seed(model: Model) -> np.ndarray | None:
    growing = modes.invariant_subspace(model.A, growing=True)
    return growing @ growing.T if growing.size else None


def _visible(guard: Guard | None, model: Model, masks: Masks) -> tuple[Matrices, Bool[Array, "q batch"]]:
    if guard is None:
        every = jnp.broadcast_to(model.A, (len(masks), *model.A.shape))
        return every, jnp.zeros((len(model.of), len(masks)), bool)
    return guard.visible(model.A, masks)


def _variances(model: Model, covariances: Matrices, lost: Bool[Array, "q batch"]) -> Variances:
    variances = ((covariances @ model.of.T) * model.of.T).sum(axis=1).T
    return jnp.where(lost | jnp.isnan(variances), jnp.inf, jnp.maximum(variances, 0))


@pytree
class Steady:
    """Every candidate reads at every step."""

    model: Model
    guard: Guard | None
    seed: Float[Leaf, "p p"] | None
    precision: Float[Leaf, "p p"] | None  # Q⁻¹, if that is well conditioned

    def chunk(self, batch: int) -> int:
        # The slowest design of a chunk sets its number of rounds, so a CPU gains nothing from a wide one.
        fitting = chunk_size(12 * self.model.states**2)
        return min(fitting, 32) if on_cpu() else fitting

    def _settle(self, masks: Masks) -> tuple[riccati.Settled, Variances]:
        model = self.model
        A, lost = _visible(self.guard, model, masks)
        G = model.matrices(model.always[:, None] + model.by_period(masks)[0])
        if self.precision is None:
            settled = riccati.doubling(A, G, model.Q, self.seed)
        else:
            quick = riccati.reduction(A, G, self.precision)
            settled = lax.cond(
                quick.accurate.all(), lambda: quick, lambda: riccati.doubling(A, G, model.Q, self.seed)
            )
        return settled, _variances(model, settled.filtered, lost | ~settled.accurate)

    def variances(self, masks: Masks) -> Variances:
        return self._settle(masks)[1]

    def linearised(self, masks: Masks) -> tuple[Variances, Callable[[Variances], Masks]]:
        """The variances, and the gradient of any weighted sum of them.

        At the fixed point dP = M dP Mᵀ − P dG P, where M is the closed loop. So d trace(W P) is
        −trace(Λ P dG P), with Λ = Mᵀ Λ M + W.
        """
        model, (settled, variances) = self.model, self._settle(masks)

        def pull_back(weights: Variances) -> Masks:
            W = (weights.T[:, None] * model.of.T) @ model.of
            moved = settled.filtered @ model.rows.T
            by_row = (riccati.lyapunov(settled.closed_loop, W, settled.rounds) @ moved * moved).sum(axis=1)
            return -by_row[:, model.row] * model.gain

        return variances, pull_back

    def interior(self, masks: Masks) -> Masks | None:
        """Nearby weights at which `linearised` gives a true tangent; None if the masks themselves do."""
        if self.guard is None or not self.guard.partial:
            return None
        return jnp.where(self.guard.watch.misses(masks)[:, None], jnp.maximum(masks, NUDGE), masks)


def steady(model: Model, counted: Bools | None) -> Steady:
    """With `counted`, a design that loses one of those variables may be said to lose them all."""
    sd = np.sqrt(np.diag(model.Q))
    regular = sd.all() and np.linalg.eigvalsh(model.Q / sd / sd[:, None])[0] > 1e-4
    return Steady(model, _guard(model, counted), _seed(model), np.linalg.inv(model.Q) if regular else None)


@pytree
class Periodic:
    """The mean over one cycle of the schedule, whose length is the least common multiple of its periods."""

    model: Model
    guard: Guard | None
    seed: Float[Leaf, "p p"] | None

    def chunk(self, batch: int) -> int:
        return 1 if on_cpu() else chunk_size(8 * self.model.states**2)

    def _cycle_lengths(self, masks: Masks) -> Int[Array, " batch"]:
        """0 for a cycle that is too long."""
        used = jax.ops.segment_sum(masks.T, self.model.clock, len(self.model.periods)) > 0

        def widen(length: Array, period: Array) -> tuple[Array, None]:
            factor = period // jnp.gcd(length, period)
            return jnp.where(length <= LONGEST_CYCLE // factor, length * factor, 0), None

        periods = jnp.where(used, self.model.periods[:, None], 1)
        return lax.scan(widen, jnp.ones_like(periods[0]), periods)[0]

    def variances(self, masks: Masks) -> Variances:
        model, lengths = self.model, self._cycle_lengths(masks)
        first, lost = _visible(self.guard, model, masks)
        by_period, noise = model.by_period(masks), jnp.broadcast_to(model.Q, first.shape)

        def step_at(step: Array) -> Steps:
            A = jnp.where(step == 0, first, model.A)
            return Steps(A, model.matrices(model.at_step(by_period, step)), noise)

        def through_cycle(advance: Callable, start: tuple) -> tuple:
            def body(step: Array, old: tuple) -> tuple:
                within = (step < lengths)[:, None, None]
                return jax.tree.map(lambda *pair: jnp.where(within, *pair), advance(old, step_at(step)), old)

            return lax.fori_loop(0, lengths.max(), body, start)

        def add_up(state: tuple[Matrices, Matrices], step: Steps) -> tuple[Matrices, Matrices]:
            filtered = riccati.update(state[0], step.G)
            return step.A @ filtered @ step.A.mT + step.Q, state[1] + filtered

        start = jnp.zeros_like(noise) if self.seed is None else jnp.broadcast_to(self.seed, noise.shape)
        predicted, _, settled = riccati.fixed_point(
            lambda before: Steps(*through_cycle(Steps.then, before)), start, 1 if self.seed is None else 2
        )
        total = through_cycle(add_up, (predicted, jnp.zeros_like(predicted)))[1]
        return _variances(model, total / lengths.astype(total.dtype)[:, None, None], lost | ~settled)


def periodic(model: Model, counted: Bools | None) -> Periodic:
    """`counted` is as for `steady`."""
    return Periodic(model, _guard(model, counted), _seed(model))


def cycle_length(model: Model, mask: Bools) -> int:
    """The number of steps after which a design's schedule repeats."""
    return math.lcm(*model.periods[model.clock[mask]].tolist())
