"""The filter over steps 1 to T from a given start: the variances at the last step, or their mean."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from snd_jax.criteria.base import Masks
from snd_jax.criteria.kalman.model import Model, Variances
from snd_jax.execution.chunks import chunk_size, on_cpu
from snd_jax.kernels import recursion
from snd_jax.kernels.pytree import pytree, static

State = tuple[Array, Array | None]  # the covariance, and its sum so far

# Up to FEW designs go FEW_CHUNK at a time: a long horizon makes padding dear.
FEW = 32
FEW_CHUNK = 4
# Round-off may be amplified this much before a step takes its careful form.
AMPLIFIED = 1e5


@pytree
class Horizon:
    model: Model
    steps: int = static()
    average: bool = static()
    growing: bool = static()  # whether A amplifies round-off within the horizon
    sharp: bool = static()  # whether some prediction can be far vaguer than a reading

    def chunk(self, batch: int) -> int:
        fitting = chunk_size(6 * self.model.states**2, least=16)
        return FEW_CHUNK if batch <= FEW else min(fitting, 256) if on_cpu() else fitting

    def _run(
        self, masks: Masks, loop: Callable[[Callable[[Array, State], State], State], State]
    ) -> Variances:
        model, by_period = self.model, self.model.by_period(masks)

        def advance(step: Array, state: State) -> State:
            predicted = recursion.predict(state[0], model.A, model.Q, careful=self.growing)
            information = model.at_step(by_period, step)
            filtered = recursion.update(predicted, model.rows, information, careful=self.sharp)
            return filtered, None if state[1] is None else state[1] + filtered

        start = jnp.broadcast_to(model.P0[:, :, None], (*model.P0.shape, len(masks)))
        last, total = loop(advance, (start, jnp.zeros_like(start) if self.average else None))
        variances = recursion.variances(last if total is None else total / self.steps, model.of)
        return jnp.where(jnp.isnan(variances), jnp.inf, jnp.maximum(variances, 0))

    def variances(self, masks: Masks) -> Variances:
        return self._run(masks, lambda advance, start: lax.fori_loop(1, self.steps + 1, advance, start))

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

    def interior(self, masks: Masks) -> None:
        """Over a finite horizon the variances are smooth in the weights, down to zero."""


def over_horizon(model: Model, steps: int, average: bool) -> Horizon:
    """The filter, careful only where the plant needs it."""
    vaguest, unread = np.zeros(len(model.rows)), model.history(np.zeros(len(model.row), bool))
    with np.errstate(all="ignore"):
        for _ in range(min(steps, model.states + model.periods.max(), 1000)):
            vaguest = np.maximum(vaguest, (model.rows @ next(unread)[0] * model.rows).sum(axis=1))
        sharpest = (vaguest * (model.always + np.bincount(model.row, model.gain, len(vaguest)))).max(
            initial=0
        )
        growth = steps * (np.linalg.matrix_power(model.A, steps) ** 2).sum(axis=1).max()
    return Horizon(model, steps, average, growing=not growth < AMPLIFIED, sharp=not sharpest < AMPLIFIED)
