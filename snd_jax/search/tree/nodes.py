"""The nodes of the search tree. A node allows a set of options at each place, and carries a warm start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8

from snd_jax.arrays import Bools, Floats
from snd_jax.kernels.pytree import Leaf

# The names of the fields of `Nodes` in a checkpoint.
STORED_KEYS = "codes", "bounds", "stiffness", "multipliers", "sides", "barred"


class Nodes(NamedTuple):
    codes: UInt8[Leaf, "batch options places"]  # 0 bars an option; 1 to 255 is the square root of its weight
    bounds: Float[Leaf, " batch"]
    curvature: Float[Leaf, " batch"]
    multipliers: Float[Leaf, "batch limits"]
    sides: Int[Leaf, " batch"]  # of the split that made the node, as `branching.Pseudocosts` numbers them
    barred: Float[Leaf, " batch"]  # the parent's weight on the options that the split took away


def encode(weights: Leaf, allowed: Leaf) -> Leaf:
    return (allowed * (1.5 + 254 * abs(weights) ** 0.5)).astype(np.uint8)


def decode(codes: Leaf) -> Leaf:
    """Weights that sum to about 1 at each place."""
    return (codes > 0) * ((codes - 1.0) / 254) ** 2


def roots(weights: Floats, valid: Bools, bound: float, limits: int) -> Nodes:
    """The whole space as a node, once for each of the (starts, options, places) weights."""
    ones = np.ones(len(weights))
    sides = np.zeros(len(ones), np.int32)
    return Nodes(encode(weights, valid), bound * ones, ones, np.zeros((len(ones), limits)), sides, 0 * ones)


def take(nodes: Nodes, rows: np.ndarray | slice) -> Nodes:
    return Nodes(*(array[rows] for array in nodes))


def join(blocks: list[Nodes]) -> Nodes:
    return Nodes(*map(np.concatenate, zip(*blocks, strict=True)))
