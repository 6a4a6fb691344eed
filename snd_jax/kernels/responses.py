"""Integrals of the free responses of a linear system over a finite horizon, in closed form. Host code."""

from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Floats


class Moments(NamedTuple):
    """Of the responses δ[k, i](t) of output k to start i."""

    products: Floats  # ∫ δ[k, i] δ[k, j] dt
    areas: Floats  # ∫ δ[k, i] dt
    ends: Floats  # δ[k, i] at the horizon


def _flowed(short: Floats, block: Floats, fractions: Floats) -> Floats:
    """exp(`short` τ) `block` for each τ of `fractions`, by the series, for a norm of at most ½."""
    total = np.zeros((len(fractions), *block.shape))
    for order in range(15):
        total += fractions[:, None, None] ** order * block
        block = short @ block / (order + 1)
    return total


def linear_moments(A: Floats, C: Floats, starts: Floats, horizon: float) -> Moments:
    """The moments of δ(t) = C exp(A t) `starts`, by quadrature over a short time that is then doubled.

    Doubling needs neither a stable A nor an invertible one, and stiffness costs only its logarithm.
    """
    doublings = int(np.log2(max(np.linalg.norm(A, 1) * horizon, 0.5))) + 2
    step = horizon / 2**doublings
    nodes, weights = np.polynomial.legendre.leggauss(7)
    fractions, weights = (1 + nodes) / 2, weights * step / 2
    moved = _flowed(A * step, starts, fractions)
    # Carry a matrix per output or per pair of starts, whichever are fewer.
    by_output = len(C) < starts.shape[1] ** 2
    if by_output:
        seen = _flowed(A.T * step, C.T, fractions).transpose(2, 1, 0)
        carried = (seen * weights) @ seen.mT
    else:
        by_start = moved.transpose(2, 1, 0)
        carried = (by_start * weights)[:, None] @ by_start.mT
    flow, area = _flowed(A * step, np.eye(len(A)), np.ones(1))[0], np.einsum("t,tai->ai", weights, moved)
    for _ in range(doublings):
        carried += flow.T @ carried @ flow if by_output else flow @ carried @ flow.T
        area += flow @ area
        flow = flow @ flow
    products = starts.T @ carried @ starts if by_output else np.einsum("ijkb,kb->kij", C @ carried, C)
    return Moments(products, C @ area, C @ flow @ starts)


def uncancelled_squares(A: Floats, C: Floats, start: Floats, horizon: float) -> Floats:
    """About what ∫ δ² dt would be for each output, if nothing cancelled in it or in the states that feed it.

    A response that symmetry hides is round-off beside this, whatever the units.
    """
    sizes = np.sqrt(np.abs(linear_moments(A, np.eye(len(A)), start[:, None], horizon).products[:, 0, 0]))
    rates = np.maximum(np.sqrt(np.abs(A * A.T)).max(axis=1), 1 / horizon)
    for _ in range(2):
        sizes = np.maximum(sizes, (np.abs(A) * sizes).max(axis=1) / rates)
    return (np.abs(C) @ sizes) ** 2
