"""Fixed points of the Riccati recursion X ← A (X⁻¹ + G)⁻¹ Aᵀ + Q, for a batch of A and G.

Both solvers double the number of steps that they cover in each round, and stop when the whole batch has
settled. Settling says nothing of detectability: the caller tests that first. The batch axis comes first,
because the work is products of whole matrices, which XLA batches well.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snd_jax.kernels.dense import lapack

Matrices = Float[Array, "batch p p"]
_Chain = tuple[Array, Array, Array, Array, Array]

MOST_ROUNDS = 60


class Steps(NamedTuple):
    """Any number of filter steps, as the map X ↦ A (X⁻¹ + G)⁻¹ Aᵀ + Q."""

    A: Matrices
    G: Matrices
    Q: Matrices

    def then(self, later: "Steps") -> "Steps":
        """These steps, followed by `later`."""
        size = self.A.shape[-1]
        mixing = jnp.eye(size, dtype=self.A.dtype) + self.Q @ later.G
        solved = lapack.solve(mixing, jnp.concatenate([self.A, self.Q], axis=-1))
        moved = later.A @ solved
        return Steps(
            moved[..., :size],
            _symmetric(self.G + self.A.mT @ (later.G @ solved[..., :size])),
            _symmetric(later.Q + moved[..., size:] @ later.A.mT),
        )


class Settled(NamedTuple):
    filtered: Matrices
    closed_loop: Matrices  # takes one step's filtered error to the next
    rounds: Int[Array, " batch"]  # 2^rounds steps forget the start
    accurate: Bool[Array, " batch"]


def _symmetric(matrices: Matrices) -> Matrices:
    return (matrices + matrices.mT) / 2


def _diagonal(matrices: Matrices) -> Float[Array, "batch p"]:
    return jnp.diagonal(matrices, axis1=-2, axis2=-1)


def _identity(like: Matrices) -> Matrices:
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)


def update(predicted: Matrices, G: Matrices) -> Matrices:
    """(X⁻¹ + G)⁻¹, for an X that may be singular."""
    return _symmetric(lapack.solve(_identity(G) + predicted @ G, predicted))


def fixed_point(
    cycle: Callable[[Steps], Steps], start: Matrices, passes: int
) -> tuple[Matrices, Int[Array, " batch"], Bool[Array, " batch"]]:
    """The limit from `start` of the steps that `cycle` appends; the rounds taken; and whether it settled.

    What is doubled is the map of X − `start`. A start that covers the growing modes leads to the stabilising
    root even if no noise reaches them, and a second pass, from the first one's answer, mends its round-off.
    """
    eps = float(jnp.finfo(start.dtype).eps)

    def one_pass(_: Array, outer: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        origin, earlier, _ = outer

        def double(state: tuple[Steps, Array, Array]) -> tuple[Steps, Array, Array]:
            steps, rounds, moving = state
            twice = steps.then(steps)
            # Each step adds its own round-off, so the change that counts as none grows with their number.
            noise = jnp.minimum(16 * eps * jnp.exp2(rounds.astype(start.dtype)), 4 * eps**0.5)
            scale = jnp.abs(_diagonal(origin)) + jnp.abs(_diagonal(twice.Q)) + eps**1.5
            changed = (jnp.abs(_diagonal(twice.Q - steps.Q)) > noise[:, None] * scale).any(axis=1)
            kept = (jnp.where(moving[:, None, None], *pair) for pair in zip(twice, steps, strict=True))
            return Steps(*kept), rounds + moving, moving & changed

        once = cycle(Steps(_identity(origin), jnp.zeros_like(origin), origin))
        steps, rounds, moving = lax.while_loop(
            lambda state: state[2].any() & (state[1].max() < MOST_ROUNDS),
            double,
            (once._replace(Q=once.Q - origin), jnp.zeros_like(earlier), jnp.ones(len(start), bool)),
        )
        return origin + steps.Q, jnp.maximum(rounds, earlier), ~moving

    return lax.fori_loop(
        0, passes, one_pass, (start, jnp.zeros(len(start), jnp.int32), jnp.zeros(len(start), bool))
    )


def doubling(A: Matrices, G: Matrices, Q: Float[Array, "p p"], seed: Float[Array, "p p"] | None) -> Settled:
    """Structure-preserving doubling, for any semidefinite Q. `seed` covers the growing modes, if any."""
    step = Steps(A, G, jnp.broadcast_to(Q, G.shape))
    if seed is None:
        predicted, rounds, settled = fixed_point(lambda _: step, jnp.zeros_like(G), 1)
    else:
        start = jnp.broadcast_to(seed, G.shape)
        predicted, rounds, settled = fixed_point(lambda before: before.then(step), start, 2)
    solved = lapack.solve(_identity(G) + predicted @ G, jnp.concatenate([predicted, A], axis=-1))
    return Settled(_symmetric(solved[..., : len(Q)]), solved[..., len(Q) :], rounds, settled)


def reduction(A: Matrices, G: Matrices, precision: Float[Array, "p p"]) -> Settled:
    """Cyclic reduction, for a regular Q = `precision`⁻¹, at under half the cost of `doubling`.

    The information about all past states is block tridiagonal. Each round eliminates every other state, and
    what is left on the newest is the filter's information. But G is added to Q⁻¹, and where it drowns there
    the answer is marked as not accurate.
    """
    size, single = len(precision), G.dtype == jnp.float32
    link = precision @ A
    inner = precision + G + A.mT @ link

    def eliminate(state: _Chain) -> _Chain:
        newest, past, link, rounds, moving = state
        root = lapack.cholesky(past)
        both = jnp.concatenate([link, link.mT], axis=1)
        both = lapack.divide_rows(both, root)
        back, ahead = both[:, :size], both[:, size:]
        lost = back @ back.mT
        # The next loss is about the square of this one.
        changed = (_diagonal(lost) > (1e-5 if single else 1e-8) * _diagonal(newest)).any(axis=1)
        return (
            newest - lost,
            past - lost - ahead @ ahead.mT,
            back @ ahead.mT,
            rounds + moving,
            moving & changed,
        )

    newest, _, _, rounds, moving = lax.while_loop(
        lambda state: state[4].any() & (state[3].max() < 20),
        eliminate,
        (precision + G, inner, link, jnp.zeros(len(G), jnp.int32), jnp.ones(len(G), bool)),
    )
    root = lapack.cholesky(newest)
    half = lapack.divide_rows(_identity(G), root)
    filtered = half @ half.mT
    # Round-off in `inner` acts as a false reading at every step that the filter remembers.
    error = (_diagonal(inner) * _diagonal(filtered)).max(axis=1) * jnp.exp2(rounds.astype(G.dtype) - 4)
    accurate = ~moving & (error * jnp.finfo(G.dtype).eps < (2e-4 if single else 1e-10))
    return Settled(filtered, A - filtered @ (G @ A), rounds - 1, accurate)


def lyapunov(M: Matrices, W: Matrices, rounds: Int[Array, " batch"]) -> Matrices:
    """Σ (Mᵀ)ᵏ W Mᵏ over k < 2^rounds, by doubling."""

    def double(done: Array, state: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        power, total = state
        power = jnp.where((done < rounds)[:, None, None], power, 0)
        return power @ power, total + power @ total @ power.mT

    return lax.fori_loop(0, rounds.max(), double, (M.mT, W))[1]
