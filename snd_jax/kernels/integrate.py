"""Adaptive integration of many runs of one ODE on shared time steps.

The solvers and the step-size controller are diffrax's. The loop is here so that an integral over all runs
together can be summed on the way: nothing is stored per step, and memory does not depend on their number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.kernels.pytree import Leaf, pytree, static

States = Float[Array, "runs n"]
Field = Callable[[Array, Array], Array]
Summand = Callable[[Any, Float[Array, "nodes runs n"], Float[Array, " nodes"]], Any]

FINISHED, STALLED, BLEW_UP, OUT_OF_STEPS = range(4)

ORDER = 5  # of both solvers
# States are scaled to be about 1, and this far out they have left every range that a model describes.
BLOW_UP = 1e6

# So many steps are summed at once, which makes the sum a matrix product.
BLOCK = 16

# Three Gauss nodes a step have order 6, above that of the solvers, and positive weights.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@pytree
class Accuracy:
    tolerance: Float[Leaf, ""]
    round_off: Float[Leaf, ""]  # an error in a state that no tolerance can ask to be smaller
    max_steps: Int[Leaf, ""]
    stiff: bool = static()


class Outcome(NamedTuple):
    states: States
    time: Float[Array, ""]
    step: Float[Array, ""]  # the size to try next
    steps: Int[Array, ""]
    status: Int[Array, ""]
    culprit: Int[Array, ""]  # the run that blew up, or else the one that held the last step back


_Carry = tuple[Outcome, Any, Any, Array]  # with the solver's memory, the controller's, and each run's peak


def _beyond_noise(correction: Array) -> Array:
    """The size of a Newton correction. One well within tolerance may be noise, and is no divergence."""
    size = jnp.abs(correction).max()
    return jnp.where(size < 0.1, 0, size)


def _stepper(field: Field, stiff: bool) -> tuple[Any, Any]:
    """A solver's `init` and `step` for a batch of runs."""
    # An explicit solver takes the batch as one system; an implicit one needs a Jacobian per run.
    rates = field if stiff else jax.vmap(field)
    term = diffrax.ODETerm(lambda _, states, constants: rates(states, constants))

    def solver(rate_error: Any) -> Any:
        if not stiff:
            return diffrax.Tsit5(scan_kind="lax")
        chord = diffrax.VeryChord(rtol=1e-13, atol=rate_error, norm=_beyond_noise)
        return diffrax.Kvaerno5(root_finder=chord, scan_kind="lax")

    def init(states: Array, constants: Array) -> Any:
        return solver(1.0).init(term, 0.0, 1.0, states, constants)

    def step(start: Array, end: Array, states: Array, constants: Array, memory: Any, allowed: Array) -> Any:
        method = solver(allowed / (end - start))
        new, error, dense, memory, result = method.step(term, start, end, states, constants, memory, False)
        curve = method.interpolation_cls(t0=start, t1=end, **dense)
        inside = jnp.stack([curve.evaluate(start + (end - start) * (1 + node) / 2) for node in _NODES])
        return new, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf), inside, memory

    if stiff:
        return jax.vmap(init), jax.vmap(step, (None, None, 0, 0, 0, 0), (0, 0, 1, 0))
    return init, step


def integrate(
    field: Field,
    states: States,
    constants: Float[Array, "runs q"],
    horizon: Array,
    *,
    accuracy: Accuracy,
    first_step: Array,
    summand: Summand | None = None,
    total: Any = None,
) -> tuple[Outcome, Any]:
    """Integrate d`states`/dt = `field(states, constants)`, a row per run, from 0 to `horizon`.

    Each run's error is held to the tolerance times the largest entry that the run has reached, so a faint
    response is as accurate as a strong one. After each block of steps, `total` becomes
    `summand(total, states at the quadrature nodes, their weights)`; it is returned beside the outcome.
    Failure is reported in `status`.
    """
    init, step = _stepper(field, accuracy.stiff)
    tolerance = accuracy.tolerance
    # The proportional term avoids most rejected steps where stability, and not accuracy, limits them.
    controller: Any = diffrax.PIDController(
        rtol=tolerance, atol=accuracy.round_off, pcoeff=0.3, icoeff=0.4, norm=jnp.max
    )
    peak = jnp.abs(states).max(axis=1)
    nothing = diffrax.ODETerm(lambda *_: peak)
    _, control = controller.init(nothing, 0.0, horizon, peak, first_step, None, nothing.vf, ORDER)

    def advance(carry: _Carry) -> tuple[_Carry, Array, Array]:
        now, memory, control, peak = carry
        end = jnp.minimum(now.time + now.step, horizon)
        allowed = accuracy.round_off + tolerance * peak
        new, error, inside, new_memory = step(now.time, end, now.states, constants, memory, allowed)
        errors = jnp.where(jnp.isfinite(new) & jnp.isfinite(error), jnp.abs(error), jnp.inf).max(axis=1)
        reached = jnp.where(errors < jnp.inf, jnp.maximum(peak, jnp.abs(new).max(axis=1)), peak)
        keep, time, following, _, control, _ = controller.adapt_step_size(
            now.time, end, peak, reached, None, errors, ORDER, control
        )
        states, memory, peak = jax.tree.map(
            lambda taken, kept: jnp.where(keep, taken, kept),
            (new, new_memory, reached),
            (now.states, memory, peak),
        )
        # A last step that was cut short says nothing about the size that would do.
        size = jnp.where(time < horizon, following - time, now.step)
        blown = peak.max() > BLOW_UP
        stalled = ~(size > 1e-15 * time + 1e-30 * horizon)
        tired = (now.steps + 1 >= accuracy.max_steps) & (time < horizon)
        status = jnp.select([blown, stalled, tired], [BLEW_UP, STALLED, OUT_OF_STEPS], FINISHED)
        culprit = jnp.where(blown, peak, errors / (accuracy.round_off + tolerance * reached)).argmax()
        after = Outcome(states, time, size, now.steps + 1, status, culprit)
        return (after, memory, control, peak), inside, (time - now.time) / 2 * _WEIGHTS

    def unfinished(carry: _Carry) -> Array:
        return (carry[0].time < horizon) & (carry[0].status == FINISHED)

    zero = jnp.zeros((), int)
    start = Outcome(states, jnp.zeros_like(horizon), first_step, zero, zero + FINISHED, zero)
    carry = (start, init(states, constants), control, peak)
    if summand is None:
        return lax.while_loop(unfinished, lambda carry: advance(carry)[0], carry)[0], None

    def record(state: tuple[_Carry, Array, Array, Array]) -> tuple[_Carry, Array, Array, Array]:
        carry, nodes, weights, filled = state
        carry, inside, added = advance(carry)
        # A rejected step has no weight, and the next one overwrites it.
        return carry, nodes.at[filled].set(inside), weights.at[filled].set(added), filled + (added[0] > 0)

    def block(state: tuple[_Carry, Array, Any]) -> tuple[_Carry, Array, Any]:
        carry, nodes, total = state
        carry, nodes, weights, _ = lax.while_loop(
            lambda state: unfinished(state[0]) & (state[3] < BLOCK),
            record,
            (carry, nodes, jnp.zeros(nodes.shape[:2]), zero),
        )
        return carry, nodes, summand(total, nodes.reshape(-1, *states.shape), weights.ravel())

    nodes = jnp.broadcast_to(states, (BLOCK, len(_NODES), *states.shape))
    carry, _, total = lax.while_loop(lambda state: unfinished(state[0]), block, (carry, nodes, total))
    return carry[0], total


def explained(status: int, time: float, stiff: bool) -> str:
    """The end of a sentence about a run that did not finish: what happened, and what to try."""
    if status == BLEW_UP:
        return (
            f"blew up at time {time:.4g}: a state moved by more than {BLOW_UP:g} times its scale. "
            "Try a smaller change, or check the model and its `state_scales`."
        )
    if status == STALLED:
        return (
            f"cannot be continued past time {time:.4g}: the rates there are not finite, or grow without "
            "limit. Try a smaller change, so that the states stay where the model holds."
        )
    remedy = "Loosen `tolerance`" if stiff else "If the plant is stiff, set `stiff`"
    return f"reached only time {time:.4g} in `max_steps` steps. {remedy}, or raise `max_steps`."
