"""Exact discretisation of dx/dt = A x + w, which keeps undamped modes on the unit circle. Host code."""

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.errors import InputError
from snd_jax.kernels.modes.spectrum import Complexes, coupled_groups

EPS = np.finfo(float).eps
# Up to this many doublings leave too little round-off to move a mode off the unit circle.
HARMLESS_DOUBLINGS = 5


def discretise(A: Floats, Q: Floats, dt: float) -> tuple[Floats, Floats]:
    """exp(A dt) and ∫₀ᵈᵗ exp(A t) Q exp(Aᵀ t) dt.

    Van Loan's block exponential holds exp(−A dt), which overflows for a stiff plant. So both are summed as
    series over a short step, which is then doubled. Carrying exp(A h) − I keeps the digits of slow modes.
    """
    doublings = max(int(np.frexp(np.abs(A).sum(axis=1).max() * dt)[1]) + 2, 0)
    short = np.ldexp(dt, -doublings)
    change, noise = np.zeros_like(A), np.zeros_like(Q)
    power, spread = A * short, Q * short
    for order in range(2, 24):
        change, noise = change + power, noise + spread
        moved = A @ spread * (short / order)
        power, spread = A @ power * (short / order), moved + moved.T
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            step = np.eye(len(A)) + change
            change, noise = 2 * change + change @ change, noise + step @ noise @ step.T
    if not (np.isfinite(change).all() and np.isfinite(noise).all()):
        raise InputError(f"The plant grows beyond any number within one step of {dt:g}. Shorten `dt`.")
    transition = np.eye(len(A)) + change
    for group in coupled_groups(A) if doublings > HARMLESS_DOUBLINGS else []:
        if group.sum() > 1:
            block = np.ix_(group, group)
            transition[block] = _on_unit_circle(transition[block], A[block] * dt)
    return transition, (noise + noise.T) / 2


def _null_vectors(A: Floats) -> Floats:
    """Columns x with A x = 0 to within the round-off of each row, however the rates differ between rows."""
    _, values, vectors = np.linalg.svd(A / np.abs(A).max(axis=1, keepdims=True))
    return vectors[values <= 4 * EPS * values[0]].T


def _undamped(A: Floats) -> tuple[Complexes, Complexes]:
    """The eigenvectors of the modes that are constant or oscillate for ever, and their frequencies."""
    from scipy import linalg

    values, left, right = linalg.eig(A, left=True)
    overlap, noise = np.abs((left.conj() * right).sum(axis=0)), 8 * EPS * np.linalg.norm(A, 1)
    # Round-off can turn a repeated zero into a slow oscillation, whose frequency is within its error.
    swinging = (np.abs(values.real) <= noise) & (np.abs(values.imag) * overlap > 100 * noise)
    constant = _null_vectors(A)
    return np.hstack([constant, right[:, swinging]]), np.append(0 * constant[0], values.imag[swinging])


def _on_unit_circle(transition: Floats, A: Floats) -> Floats:
    """`transition` ≈ exp(A), changed as little as possible so that its undamped modes are exactly so.

    Each doubling doubles the round-off. In a stiff plant that would let a conserved total leak away, and
    give its random walk a steady state.
    """
    from scipy import linalg

    balanced, (units, _) = linalg.matrix_balance(A, permute=False, separate=True)
    scaled, largest = transition * units / units[:, None], 1e3 * EPS * np.linalg.norm(balanced, 1)
    for _ in ("right eigenvectors", "left eigenvectors"):
        vectors, frequencies = _undamped(balanced)
        if vectors.size:
            misfit = vectors * np.exp(1j * frequencies) - scaled @ vectors
            correction = (misfit @ np.linalg.pinv(vectors)).real
            if np.abs(correction).max() <= largest * max(np.abs(scaled).max(), 1):
                scaled = scaled + correction
        balanced, scaled = balanced.T, scaled.T
    return scaled * units[:, None] / units
