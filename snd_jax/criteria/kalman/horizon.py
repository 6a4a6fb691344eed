"""The filter over steps 1 to T from a given start: the variances at the last step, or their mean."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from snd_jax.criteria.base import Masks
from snd_jax.criteria.kalman import host
from snd_jax.criteria.kalman.model import Model, Variances
from snd_jax.criteria.kalman.steady_state import Detectability, detectability
from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.kernels import hewer, recursion
from snd_jax.kernels.modes.spectrum import growing_subspace
from snd_jax.kernels.packed_filter import PackedPlant, packed_plant
from snd_jax.kernels.pytree import pytree, static

# The covariance, its sum so far, and the states that have overflowed.
State = tuple[Array, Array | None, Array | None]

# On a CPU, up to FEW designs go FEW_CHUNK at a time, since padding is costly over a long horizon.
FEW = 32
FEW_CHUNK = 4
# Round-off may be amplified this much before a step takes its careful form.
AMPLIFIED = 1e5
# A hidden mode whose variance grows this much leaves its round-off in the variables that are seen.
DROWNING = 1e9
# A plant that grows this much within the horizon is watched for overflow.
OVERFLOWING = 1e15


@pytree
class Horizon:
    model: Model
    steps: int = static()
    average: bool = static()
    growing: bool = static()  # whether A amplifies round-off within the horizon
    sharp: bool = static()  # whether some prediction can be far vaguer than a reading
    overflowing: bool = static()  # whether a variance may overflow within the horizon
    packed: PackedPlant | None = None  # a quicker form, if none of those holds
    detectability: Detectability | None = None  # if a hidden mode may grow until it drowns the others

    def chunk(self, batch: int) -> int:
        fitting = chunk_size((6 if self.packed is None else 3) * self.model.states**2, least=16)
        if not on_cpu():
            return fitting
        return FEW_CHUNK if batch <= FEW else min(fitting, 256)

    def _run(
        self,
        masks: Masks,
        loop: Callable[[Callable[[Array, State], State], State], State],
        visible: Array | None = None,
    ) -> Variances:
        model, by_period = self.model, self.model.by_period(masks)

        def advance(step: Array, state: State) -> State:
            (P, total, unbounded), information = state, model.at_step(by_period, step)
            if model.exact:
                P = jax.vmap(hewer.predict, (-1, None, None), -1)(P, model.A, model.Q)
            else:
                P = recursion.predict(P, model.A, model.Q, careful=self.growing)
            if unbounded is not None:
                P, unbounded = recursion.set_aside(P, unbounded, model.A, model.rows, information)
            if model.exact:
                P = jax.vmap(hewer.update, (-1, None, -1), -1)(P, model.rows, information)[0]
            else:
                P = recursion.update(P, model.rows, information, careful=self.sharp)
            if visible is not None:
                P = jnp.einsum("bij,...jkb,blk->...ilb", visible, P, visible)
            return P, None if total is None else total + P, unbounded

        start = jnp.broadcast_to(model.P0[:, :, None], (*model.P0.shape, len(masks)))
        unbounded = jnp.zeros(start.shape[1:], bool) if self.overflowing else None
        start = jnp.stack([start, start]) if model.exact else start
        last, total, unbounded = loop(advance, (start, 0 * start if self.average else None, unbounded))
        P = last if total is None else total / self.steps
        variances = recursion.variances(P[1] if model.exact else P, model.of)
        lost = (
            jnp.isnan(variances) if unbounded is None else jnp.isnan(variances) | (model.of != 0) @ unbounded
        )
        return jnp.where(lost, jnp.inf, jnp.maximum(variances, 0))

    def _run_packed(self, plant: PackedPlant, masks: Masks) -> Variances:
        by_period = self.model.by_period(masks)

        def advance(step: Array, state: State) -> State:
            filtered = plant.update(plant.predict(state[0]), self.model.at_step(by_period, step))
            return filtered, None if state[1] is None else state[1] + filtered, None

        start = jnp.broadcast_to(plant.start[:, None], (len(plant.start), len(masks)))
        last, total, _ = lax.fori_loop(
            1, self.steps + 1, advance, (start, 0 * start if self.average else None, None)
        )
        variances = plant.of @ (last if total is None else total / self.steps)
        return jnp.where(jnp.isnan(variances), jnp.inf, jnp.maximum(variances, 0))

    def variances(self, masks: Masks) -> Variances:
        if self.packed is not None:
            return self._run_packed(self.packed, masks)

        def loop(advance: Callable[[Array, State], State], start: State) -> State:
            return lax.fori_loop(1, self.steps + 1, advance, start)

        variances = self._run(masks, loop)
        if self.detectability is None:
            return variances
        visibility = self.detectability.visibility
        misses = visibility.misses(masks)

        def without_hidden_modes() -> Variances:
            """The variables that do not depend on a hidden mode, from a filter that drops those modes."""
            hidden, lost = visibility.hidden(masks)
            kept = self._run(masks, loop, jnp.eye(self.model.states, dtype=hidden.dtype)[None] - hidden)
            return jnp.where(lost | ~misses[None], variances, kept)

        return lax.cond(misses.any(), without_hidden_modes, lambda: variances)

    def linearised(self, masks: Masks) -> tuple[Variances, Callable[[Variances], Masks]]:
        """The variances, and the gradient of any weighted sum of them. It stores 2 √T covariances, not T."""
        stride = math.isqrt(self.steps - 1) + 1

        def loop(advance: Callable[[Array, State], State], start: State) -> State:
            @jax.checkpoint
            def one(step: Array, state: State) -> State:
                return lax.cond(step <= self.steps, advance, lambda _, same: same, step, state)

            @jax.checkpoint
            def several(lap: Array, state: State) -> State:
                return lax.fori_loop(
                    1, stride + 1, lambda step, inner: one(lap * stride + step, inner), state
                )

            return lax.fori_loop(0, -(-self.steps // stride), several, start)

        variances, pull_back = jax.vjp(lambda weights: self._run(weights, loop), masks)
        return variances, lambda weights: pull_back(weights)[0]

    def interior(self, masks: Masks) -> Masks | None:
        """Over a finite horizon the variances are smooth down to weights of zero, unless a mode explodes."""
        return None if self.detectability is None else self.detectability.interior(masks)


def over_horizon(model: Model, steps: int, average: bool) -> Horizon:
    """The filter, with the careful form of a step only where the plant needs it. Host code."""
    vaguest, unread = np.zeros(len(model.rows)), host.history(model, np.zeros(len(model.row), bool))
    with np.errstate(all="ignore"):
        for _ in range(min(steps, model.states + model.periods.max(), 1000)):
            vaguest = np.maximum(vaguest, (model.rows @ next(unread)[0] * model.rows).sum(axis=1))
        sharpest = (vaguest * host.most_information(model)).max(initial=0)
        growth = steps * (np.linalg.matrix_power(model.A, steps) ** 2).sum(axis=1).max()
    growing, sharp = not growth < AMPLIFIED, not sharpest < AMPLIFIED
    careful = growing or sharp or model.exact
    packed = None if careful else packed_plant(model.A, model.Q, model.P0, model.of, model.rows)
    # What a schedule hides changes from step to step, so it cannot be dropped at each.
    drowning = not growth < DROWNING and model.periods.max() == 1 and growing_subspace(model.A).size
    test = detectability(model, None) if drowning else None
    return Horizon(model, steps, average, growing, sharp, not growth < OVERFLOWING, packed, test)
