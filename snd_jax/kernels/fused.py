"""One GPU kernel from masks to values: sum a small matrix, factor it, and reduce the factor. Traced.

Each thread takes one design and keeps its packed triangle in registers, so the kernel reads a mask and writes
a value, and no matrix passes through the device's memory. The recurrence and the condition estimate are those
of `cholesky.unrolled`, entry by entry. Every array here is a vector over the designs of one block.

It is written in Pallas for the Triton back end, the only one that compiles it for cards before Hopper. JAX
has deprecated that back end, so it is named in `_launch` alone, and callers must be ready to do without it.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from snd_jax.kernels.dense.cholesky import growth_limit

# Designs in a block: two warps, and a divisor of every chunk in a GPU's ladder.
BLOCK = 64
WARP = 32
# A thread has 255 registers, two for each float64. Past this size most of the triangle would not fit.
MOST_UNKNOWNS = 16

Vector = Float[Array, " block"]
Ref = Any
"""An array in the device's memory, which a kernel reads by indexing."""


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


@dataclass(frozen=True)
class Triangle:
    """The trailing block L of the factor, where S = L Lᵀ. Column k holds rows k and below.

    `regular`, `growth` and `complete` are as on `cholesky.Unrolled`.
    """

    columns: list[list[Vector]]
    reciprocals: list[Vector]  # of the diagonal
    regular: Bool[Array, " block"]
    growth: Vector
    complete: Bool[Array, " block"]
    chosen: Vector  # the number of candidates with a positive weight

    def log_det(self) -> Vector:
        """log det S, with one logarithm for each group of pivots whose product cannot overflow."""
        group = 16 if self.reciprocals[0].dtype == jnp.float64 else 3
        starts = range(0, len(self.reciprocals), group)
        products = (functools.reduce(operator.mul, self.reciprocals[k : k + group]) for k in starts)
        return -2 * _total(jnp.log(product) for product in products)

    def solved_square(self, right: Ref, index: Array) -> Vector:
        """The squared length of L⁻¹ times column `index` of `right`."""
        solved: list[Vector] = []
        for k, reciprocal in enumerate(self.reciprocals):
            entry = right[k, index]
            for j in range(k):
                entry = entry - self.columns[j][k - j] * solved[j]
            solved.append(entry * reciprocal)
        return _total(entry * entry for entry in solved)

    def multiplied_square(self, right: Ref, index: Array) -> Vector:
        """The squared length of Lᵀ times column `index` of `right`."""
        vector = [right[k, index] for k in range(len(self.columns))]
        products = (_total(map(operator.mul, column, vector[k:])) for k, column in enumerate(self.columns))
        return _total(entry * entry for entry in products)

    def over_columns(
        self, combine: Callable[[Vector, Vector], Vector], term: Callable[[Ref, Array], Vector], right: Ref
    ) -> Vector:
        """The non-negative `term` of each column of `right`, combined. The loop keeps the program short."""
        return _loop(
            right.shape[1],
            lambda index, combined: combine(combined, term(right, index)),
            jnp.zeros_like(self.reciprocals[0]),
        )


def _loop(count: int, step: Callable[[Array, Any], Any], start: Any) -> Any:
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), step, start)


def _summed(masks: Ref, packed: Ref, prior: Ref | None) -> tuple[list[Vector], Vector]:
    """The packed entries of F = prior + Σ maskᵢ packedᵢ, and the number of its terms."""

    def add(candidate: Array, sums: tuple[list[Vector], Vector]) -> tuple[list[Vector], Vector]:
        weight = masks[:, candidate].astype(packed.dtype)
        entries = [entry + weight * packed[index, candidate] for index, entry in enumerate(sums[0])]
        return entries, sums[1] + (weight > 0).astype(packed.dtype)

    zero = jnp.zeros(BLOCK, packed.dtype)
    start = [zero if prior is None else zero + prior[index] for index in range(packed.shape[0])]
    return _loop(packed.shape[1], add, (start, zero))


def _factored(entries: list[Vector], chosen: Vector, size: int, skip: int) -> Triangle:
    """Left-looking Cholesky, with its condition estimate."""
    limit = growth_limit(chosen.dtype)
    columns, reciprocals, probe = list[list[Vector]](), list[Vector](), list[Vector]()
    complete, leading, trailing = jnp.ones(BLOCK, bool), jnp.zeros_like(chosen), jnp.zeros_like(chosen)
    for k in range(size):
        column, entries = entries[: size - k], entries[size - k :]
        scale, pull = jnp.sqrt(column[0]), jnp.zeros_like(chosen)
        for j in range(k):
            above = columns[j][k - j :]
            column = [entry - other * above[0] for entry, other in zip(column, above, strict=True)]
            pull = pull + above[0] * probe[j]
        reciprocal = 1 / jnp.sqrt(column[0])
        growth = -(pull + jnp.where(pull < 0, -scale, scale)) * reciprocal
        if k < skip:
            independent = jnp.abs(growth) < limit  # false for the NaN of a negative or zero pivot
            reciprocal, growth = jnp.where(independent, reciprocal, 0), jnp.where(independent, growth, 0)
            leading, complete = jnp.maximum(leading, jnp.abs(growth)), complete & independent
        else:
            trailing += growth * growth
        columns.append([entry * reciprocal for entry in column])
        reciprocals.append(reciprocal)
        probe.append(growth)
    regular, growth = trailing < limit**2, jnp.maximum(leading, jnp.sqrt(trailing))
    return Triangle(columns[skip:], reciprocals[skip:], regular, growth, complete & regular, chosen)


def _launch(kernel: Callable[..., None], masks: Array, shared: Any, dtype: Any, interpret: bool) -> Array:
    """`kernel(masks, shared, values)` on each block of masks."""
    from jax.experimental import pallas
    from jax.experimental.pallas import triton

    def whole(array: Array) -> Any:
        return pallas.BlockSpec(array.shape, lambda _: (0,) * array.ndim)

    return pallas.pallas_call(
        kernel,
        jax.ShapeDtypeStruct(masks.shape[:1], dtype),
        grid=(len(masks) // BLOCK,),
        in_specs=[
            pallas.BlockSpec((BLOCK, masks.shape[1]), lambda block: (block, 0)),
            jax.tree.map(whole, shared),
        ],
        out_specs=pallas.BlockSpec((BLOCK,), lambda block: (block,)),
        compiler_params=triton.CompilerParams(num_warps=BLOCK // WARP, num_stages=1),
        interpret=interpret,
    )(masks, shared)


def factor_and_reduce(
    reduce: Callable[..., Vector],
    operands: Sequence[Array],
    masks: Shaped[Array, "batch n"],
    packed: Float[Array, "triangle n"],
    prior: Float[Array, " triangle"] | None,
    *,
    size: int,
    skip: int,
    interpret: bool = False,
) -> Float[Array, " batch"]:
    """`reduce(triangle, *operands)` for each mask.

    `interpret` runs the same kernel as ordinary JAX operations, on any device.
    """

    def fused_cholesky(block: Ref, shared: tuple[Ref, Ref | None, Sequence[Ref]], values: Ref) -> None:
        values[...] = reduce(_factored(*_summed(block, *shared[:2]), size, skip), *shared[2])

    padded = jnp.pad(masks, ((0, -len(masks) % BLOCK), (0, 0))) if len(masks) % BLOCK else masks
    return _launch(fused_cholesky, padded, (packed, prior, operands), packed.dtype, interpret)[: len(masks)]
