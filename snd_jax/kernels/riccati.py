"""Fixed points of the Riccati recursion X ← A (X⁻¹ + G)⁻¹ Aᵀ + Q, for a batch of A and G.

The solvers double the number of steps that they cover in each round. A design that has settled is left as it
is, so its value does not depend on the rest of its batch. Settling says nothing of detectability: the caller
tests that first. The batch axis comes first, because the work is products of whole matrices.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snd_jax.kernels.dense import lapack

Matrices = Float[Array, "batch p p"]
_Chain = tuple[Array, Array, Array, Array, Array, Array]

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


_Doubled = tuple[Steps, Int[Array, " batch"], Bool[Array, " batch"]]  # with its rounds, and whether it moves


def _first_round(cycle: Callable[[Steps], Steps], origin: Matrices) -> _Doubled:
    once = cycle(Steps(_identity(origin), jnp.zeros_like(origin), origin))
    return once._replace(Q=once.Q - origin), jnp.zeros(len(origin), jnp.int32), jnp.ones(len(origin), bool)


def _next_round(origin: Matrices, state: _Doubled, *, forget: bool = False) -> _Doubled:
    """One doubling step. With `forget`, a design also moves until its closed loop has died away."""
    (steps, rounds, moving), eps = state, float(jnp.finfo(origin.dtype).eps)
    twice = steps.then(steps)
    # Each step adds its own round-off, so the change that counts as none grows with their number.
    noise = jnp.minimum(16 * eps * jnp.exp2(rounds.astype(origin.dtype)), 4 * eps**0.5)
    scale = jnp.abs(_diagonal(origin)) + jnp.abs(_diagonal(twice.Q)) + eps**1.5
    changed = (jnp.abs(_diagonal(twice.Q - steps.Q)) > noise[:, None] * scale).any(axis=1)
    if forget:
        changed |= ~(jnp.abs(twice.A).max(axis=(1, 2)) < eps**0.375)
    kept = (jnp.where(moving[:, None, None], *pair) for pair in zip(twice, steps, strict=True))
    return Steps(*kept), rounds + moving, moving & changed


def fixed_point(
    cycle: Callable[[Steps], Steps], start: Matrices, passes: int
) -> tuple[Matrices, Int[Array, " batch"], Bool[Array, " batch"]]:
    """The limit from `start` of the steps that `cycle` appends; the rounds taken; and whether it settled.

    What is doubled is the map of X − `start`. A start that covers the growing modes leads to the stabilising
    root even if no noise reaches them, and a second pass, from the first one's answer, mends its round-off.
    The loop ends as soon as the batch has settled.
    """

    def one_pass(_: Array, outer: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        origin, earlier, _ = outer
        steps, rounds, moving = lax.while_loop(
            lambda state: state[2].any() & (state[1].max() < MOST_ROUNDS),
            functools.partial(_next_round, origin),
            _first_round(cycle, origin),
        )
        return origin + steps.Q, jnp.maximum(rounds, earlier), ~moving

    return lax.fori_loop(
        0, passes, one_pass, (start, jnp.zeros(len(start), jnp.int32), jnp.zeros(len(start), bool))
    )


def scanned_fixed_point(
    cycle: Callable[[Steps], Steps], start: Matrices, length: int
) -> tuple[Matrices, Int[Array, " batch"], Bool[Array, " batch"]]:
    """One pass of `fixed_point` as a `lax.scan` of `length` rounds, which can be differentiated in reverse.

    A design has settled only when it has forgotten `start`, so its derivatives have settled too.
    """

    def scanned(state: _Doubled, _: None) -> tuple[_Doubled, None]:
        advance = functools.partial(_next_round, start, forget=True)
        return lax.cond(state[2].any(), advance, lambda same: same, state), None

    steps, rounds, moving = lax.scan(scanned, _first_round(cycle, start), length=length)[0]
    return start + steps.Q, rounds, ~moving


def beyond_round_off(filtered: Matrices, G: Matrices, rounds: Int[Array, " batch"]) -> Bool[Array, " batch"]:
    """False where round-off in G, which acts as a faint reading, may be what made the filter settle."""
    error = jnp.abs(_diagonal(G) * _diagonal(filtered)).max(axis=1) * jnp.exp2(rounds.astype(G.dtype))
    return error * jnp.finfo(G.dtype).eps < 1e-2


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

    tolerance = 1e-5 if single else 1e-8

    def eliminate(state: _Chain) -> _Chain:
        newest, past, link, last, rounds, moving = state
        root = lapack.cholesky(past)
        both = jnp.concatenate([link, link.mT], axis=1)
        both = lapack.divide_rows(both, root)
        back, ahead = both[:, :size], both[:, size:]
        lost = back @ back.mT
        # The next loss is about the square of this one. A precise reading of several states swells their
        # diagonal entries and says nothing of the other directions, so Q⁻¹ caps the scale.
        scale = jnp.minimum(_diagonal(newest), jnp.diag(precision)[None])
        return (
            jnp.where(moving[:, None, None], newest - lost, newest),
            past - lost - ahead @ ahead.mT,
            back @ ahead.mT,
            jnp.where(moving[:, None], _diagonal(lost), last),
            rounds + moving,
            moving & (_diagonal(lost) > tolerance * scale).any(axis=1),
        )

    newest, _, _, last, rounds, moving = lax.while_loop(
        lambda state: state[5].any() & (state[4].max() < 20),
        eliminate,
        (precision + G, inner, link, _diagonal(G), jnp.zeros(len(G), jnp.int32), jnp.ones(len(G), bool)),
    )
    root = lapack.cholesky(newest)
    half = lapack.divide_rows(_identity(G), root)
    filtered = half @ half.mT
    # Round-off in `inner` acts as a false reading at every step that the filter remembers.
    error = (_diagonal(inner) * _diagonal(filtered)).max(axis=1) * jnp.exp2(rounds.astype(G.dtype) - 4)
    accurate = ~moving & (error * jnp.finfo(G.dtype).eps < (2e-4 if single else 1e-10))
    accurate &= (last * _diagonal(filtered)).max(axis=1) < 300 * tolerance
    return Settled(filtered, A - filtered @ (G @ A), rounds - 1, accurate)


def lyapunov(M: Matrices, W: Matrices, rounds: Int[Array, " batch"]) -> Matrices:
    """Σ (Mᵀ)ᵏ W Mᵏ over k < 2^rounds, by doubling."""

    def double(done: Array, state: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        power, total = state
        power = jnp.where((done < rounds)[:, None, None], power, 0)
        return power @ power, total + power @ total @ power.mT

    return lax.fori_loop(0, rounds.max(), double, (M.mT, W))[1]
