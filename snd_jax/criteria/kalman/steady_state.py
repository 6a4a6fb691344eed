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

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Masks
from snd_jax.criteria.kalman import host
from snd_jax.criteria.kalman.model import Model, Variances
from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.kernels import hewer, riccati
from snd_jax.kernels.modes.spectrum import growing_subspace
from snd_jax.kernels.modes.visibility import Visibility, visibility_of
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.kernels.riccati import Matrices, Steps

# Where hidden modes put a kink in the criterion, its gradient is taken with every weight at least this.
NUDGE = 1e-6
# The most steps in one cycle of a schedule.
LONGEST_CYCLE = 10**6
# A reading of several states that is this much more precise than their prediction spoils doubling.
TOO_SHARP = 1e8


@pytree
class Detectability:
    """The test for modes that neither decay nor are seen."""

    visibility: Visibility
    partial: bool = static()  # whether a design can hide a mode and still estimate all that counts

    def visible(self, A: Float[Array, "p p"], masks: Masks) -> tuple[Matrices, Bool[Array, "q batch"]]:
        """A without the modes that each design hides, and the variables that are lost with them."""
        misses = self.visibility.misses(masks)

        def all_or_nothing() -> tuple[Array, Array]:
            lost = jnp.broadcast_to(misses, (len(self.visibility.wanted), len(masks)))
            return jnp.where(misses[:, None, None], 0, A), lost

        def in_part() -> tuple[Array, Array]:
            projector, lost = self.visibility.hidden(masks)
            return jnp.where(misses[:, None, None], A - A @ projector, A), lost & misses

        return lax.cond(misses.any(), in_part, all_or_nothing) if self.partial else all_or_nothing()

    def interior(self, masks: Masks) -> Masks | None:
        """Nearby weights at which the gradient gives a true tangent; None if the masks themselves do."""
        if not self.partial:
            return None
        return jnp.where(self.visibility.misses(masks)[:, None], jnp.maximum(masks, NUDGE), masks)


def detectability(model: Model, counted: Bools | None) -> Detectability | None:
    """None if every design is detectable. `counted` marks the variables that must all be estimable."""
    rows, periods, free = model.rows[model.row], model.periods[model.clock], model.rows[model.always > 0]
    visibility = visibility_of(model.A, rows, periods, free, model.of, lasting=True)

    def covers(projectors: np.ndarray) -> bool:
        return bool((np.linalg.eigvalsh(projectors) > 1e-9).all())

    if covers(visibility.always):
        return None
    return Detectability(
        visibility, partial=counted is None or not covers(visibility.wanted[counted].sum(axis=0))
    )


def _seed(model: Model) -> np.ndarray | None:
    growing = growing_subspace(model.A)
    return growing @ growing.T if growing.size else None


def _ceiling(model: Model) -> Floats | None:
    """The most information that doubling may give each row; None if it can take all there is."""
    scales, mixed = host.row_variances(model), np.count_nonzero(model.rows, axis=1) > 1
    sharp = (host.most_information(model) * scales)[mixed].max(initial=0.0) > TOO_SHARP
    return host.NEARLY_EXACT / scales if model.exact or sharp else None


def visible(
    test: Detectability | None, model: Model, masks: Masks
) -> tuple[Matrices, Bool[Array, "q batch"]]:
    """Each design's A without its hidden modes, and the variables that are lost with them."""
    if test is None:
        every = jnp.broadcast_to(model.A, (len(masks), *model.A.shape))
        return every, jnp.zeros((len(model.of), len(masks)), bool)
    return test.visible(model.A, masks)


def variances_of(model: Model, covariances: Matrices, lost: Bool[Array, "q batch"]) -> Variances:
    """The variances of interest; +inf where they are `lost`."""
    variances = ((covariances @ model.of.T) * model.of.T).sum(axis=1).T
    return jnp.where(lost | jnp.isnan(variances), jnp.inf, jnp.maximum(variances, 0))


@pytree
class Steady:
    """Every candidate reads at every step."""

    model: Model
    detectability: Detectability | None
    seed: Float[Leaf, "p p"] | None
    precision: Float[Leaf, "p p"] | None  # Q⁻¹, if that is well conditioned
    ceiling: Float[Leaf, " r"] | None  # if given, doubling only finds the start for Newton's method

    def chunk(self, batch: int) -> int:
        # The slowest design of a chunk sets its number of rounds, so a CPU gains nothing from a wide one.
        fitting = chunk_size(12 * self.model.states**2)
        return min(fitting, 32) if on_cpu() else fitting

    def _reduced(self, A: Matrices, G: Matrices, precision: Array) -> riccati.Settled:
        """Cyclic reduction, and doubling for the designs on which that is not accurate."""
        quick = riccati.reduction(A, G, precision)

        def mended() -> riccati.Settled:
            general = riccati.doubling(A, G, self.model.Q, self.seed)
            return jax.tree.map(jax.vmap(jnp.where), riccati.Settled(*[quick.accurate] * 4), quick, general)

        return lax.cond(quick.accurate.all(), lambda: quick, mended)

    def _refined(self, A: Matrices, information: Array, ceiling: Array) -> riccati.Settled:
        """Doubling with the sharpest readings blunted, and then Newton's method with them as they are."""
        model, noise = self.model, self.model.Q + hewer.extra_noise(self.model.Q)
        rough = riccati.doubling(
            A, model.matrices(jnp.minimum(information, ceiling[:, None])), noise, self.seed
        )

        def refine(A: Array, information: Array, filtered: Array) -> riccati.Settled:
            start = A @ filtered @ A.T + noise
            cycle, rounds, accurate = hewer.refine(start, model.Q, model.rows, lambda _: (A, information), 1)
            return riccati.Settled(cycle.total, cycle.transfer @ A, rounds, accurate)

        return jax.vmap(refine)(A, information.T, rough.filtered)

    def _settle(self, masks: Masks) -> tuple[riccati.Settled, Variances]:
        model = self.model
        A, lost = visible(self.detectability, model, masks)
        information = model.always[:, None] + model.by_period(masks)[0]
        if self.ceiling is not None:
            settled = self._refined(A, information, self.ceiling)
        elif self.precision is None:
            settled = riccati.doubling(A, model.matrices(information), model.Q, self.seed)
        else:
            settled = self._reduced(A, model.matrices(information), self.precision)
        return settled, variances_of(model, settled.filtered, lost | ~settled.accurate)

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
        return None if self.detectability is None else self.detectability.interior(masks)


def steady(model: Model, counted: Bools | None) -> Steady:
    """With `counted`, a design that loses one of those variables may be said to lose them all."""
    sd = np.sqrt(np.diag(model.Q))
    regular = sd.all() and np.linalg.eigvalsh(model.Q / sd / sd[:, None])[0] > 1e-4
    precision = np.linalg.inv(model.Q) if regular else None
    return Steady(model, detectability(model, counted), _seed(model), precision, _ceiling(model))


@pytree
class Periodic:
    """The mean over one cycle of the schedule, whose length is the least common multiple of its periods."""

    model: Model
    detectability: Detectability | None
    seed: Float[Leaf, "p p"] | None
    ceiling: Float[Leaf, " r"] | None  # as for `Steady`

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
        first, lost = visible(self.detectability, model, masks)
        by_period, noise = model.by_period(masks), jnp.broadcast_to(model.Q, first.shape)
        if self.ceiling is not None:
            noise += hewer.extra_noise(noise)

        def step_at(step: Array) -> Steps:
            A, information = jnp.where(step == 0, first, model.A), model.at_step(by_period, step)
            if self.ceiling is not None:
                information = jnp.minimum(information, self.ceiling[:, None])
            return Steps(A, model.matrices(information), noise)

        def refine(start: Array, first: Array, by_period: Array, length: Array) -> tuple[Array, Array]:
            def one_step(step: Array) -> tuple[Array, Array]:
                return jnp.where(step == 0, first, model.A), model.at_step(by_period[..., None], step)[:, 0]

            refined = hewer.refine(start, model.Q, model.rows, one_step, length)
            return refined.cycle.total, refined.accurate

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
        if self.ceiling is None:
            total = through_cycle(add_up, (predicted, jnp.zeros_like(predicted)))[1]
        else:
            total, settled = jax.vmap(refine, (0, 0, 2, 0))(predicted, first, by_period, lengths)
        return variances_of(model, total / lengths.astype(total.dtype)[:, None, None], lost | ~settled)


def periodic(model: Model, counted: Bools | None) -> Periodic:
    """`counted` is as for `steady`."""
    return Periodic(model, detectability(model, counted), _seed(model), _ceiling(model))


def cycle_length(model: Model, mask: Bools) -> int:
    """The number of steps after which a design's schedule repeats."""
    return math.lcm(*model.periods[model.clock[mask]].tolist())
