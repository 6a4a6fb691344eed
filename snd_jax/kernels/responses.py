"""Integrals of the free responses of a linear system over a finite horizon, in closed form. Host code."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from snd_jax.arrays import Floats


class Moments(NamedTuple):
    """Of the responses δ[k, i](t) of output k to start i."""

    products: Floats  # ∫ δ[k, i] δ[k, j] dt
    areas: Floats  # ∫ δ[k, i] dt
    ends: Floats  # δ[k, i] at the horizon


def linear_moments(A: Floats, C: Floats, starts: Floats, horizon: float) -> Moments:
    """The moments of δ(t) = C exp(A t) `starts`, by quadrature over a short time that is then doubled.

    Doubling needs neither a stable A nor an invertible one, and stiffness costs only its logarithm.
    """
    doublings = int(np.log2(max(np.linalg.norm(A, 1) * horizon, 0.5))) + 2
    step = horizon / 2**doublings
    nodes, weights = np.polynomial.legendre.leggauss(7)
    flows, weights = expm(A * (step * (1 + nodes) / 2)[:, None, None]), weights * step / 2
    # Carry a matrix per output or per pair of starts, whichever are fewer.
    by_output = len(C) < starts.shape[1] ** 2
    if by_output:
        seen = C @ flows
        carried = np.einsum("t,tka,tkb->kab", weights, seen, seen, optimize=True)
    else:
        moved = flows @ starts
        carried = np.einsum("t,tai,tbj->ijab", weights, moved, moved, optimize=True)
    flow, area = expm(A * step), np.tensordot(weights, flows, 1) @ starts
    for _ in range(doublings):
        carried += flow.T @ carried @ flow if by_output else flow @ carried @ flow.T
        area += flow @ area
        flow = flow @ flow
    products = starts.T @ carried @ starts if by_output else np.einsum("ijkb,kb->kij", C @ carried, C)
    return Moments(products, C @ area, C @ flow @ starts)
