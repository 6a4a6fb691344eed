"""The largest eigenvalue of many small positive semidefinite matrices, with the batch axis last.

Householder reflections make each matrix tridiagonal. Bisection then finds the least x for which x I − T is
positive definite, which the signs of its leading minors tell. Repeated eigenvalues take no longer.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snd_jax.kernels.dense import lapack

# Designs per chunk on a CPU: they fit the cache, and rows this far apart do not compete for its sets.
CPU_CHUNK = 112
# Past this size the leading minors could underflow.
LARGEST_SIZE = 16


def _total(terms: Iterable[Array]) -> Array:
    """A sum written term by term, which fuses with its neighbours where a reduction would not."""
    return functools.reduce(operator.add, terms)


def _tridiagonal(matrix: Float[Array, "q q batch"]) -> tuple[Array, Array]:
    """The diagonal, and the square of the entry below each. The entries of `matrix` are at most 1.

    Unrolled, XLA would copy each step into all the later ones. So this is a loop in which each step moves the
    rest up to the corner. Half-way, a second loop takes over with smaller matrices.
    """

    def reflect(matrix: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        column, rest = matrix[0, 1:], matrix[1:, 1:]
        length = jnp.copysign(jnp.sqrt(_total(entry * entry for entry in column)), column[0])
        # The reflection is I − v vᵀ / half. A negligible column is left as it is.
        real = jnp.abs(length) > jnp.finfo(length.dtype).eps ** 2
        mirror = column + length * (jnp.arange(len(column)) == 0)[:, None]
        half = jnp.where(real, length * mirror[0], jnp.inf)
        image = _total(row * entry for row, entry in zip(rest, mirror, strict=True)) / half
        pull = _total(a * b for a, b in zip(image, mirror, strict=True)) / half
        image = image - pull / 2 * mirror
        rest = rest - mirror[:, None] * image - image[:, None] * mirror
        return jnp.pad(rest, ((0, 1), (0, 1), (0, 0))), (matrix[0, 0], length * length)

    parts, steps = list[tuple[Array, Array]](), len(matrix) - 2
    for count in filter(None, (steps // 2, steps - steps // 2)):
        matrix, part = lax.scan(reflect, matrix, length=count)
        matrix, parts = matrix[:-count, :-count], [*parts, part]
    parts.append((jnp.stack([matrix[0, 0], matrix[1, 1]]), matrix[0, 1:] ** 2))
    diagonal, squares = map(jnp.concatenate, zip(*parts, strict=True))
    return diagonal, squares


@jax.custom_jvp
def largest_eigenvalue(rows: list[Float[Array, "q batch"]]) -> Float[Array, " batch"]:
    """That of Σ row rowᵀ, to about 1e-12 of itself. The rows have at least two entries."""
    size = len(rows[0])
    trace = _total(row * row for row in rows).sum(axis=0)
    diagonal, squares = _tridiagonal(
        _total(row[:, None] * row for row in rows) / jnp.where(trace > 0, trace, 1)
    )

    def halve(high: Array, step: Array) -> Array:
        trial = high - step
        before, minor = jnp.ones_like(trial), trial - diagonal[0]
        least = minor
        for k in range(1, size):
            before, minor = minor, (trial - diagonal[k]) * minor - squares[k - 1] * before
            least = jnp.minimum(least, minor)
        return jnp.where(least > 0, trial, high)

    halvings = min(jnp.finfo(trace.dtype).nmant + 1, 44)
    steps = 0.5 ** jnp.arange(1, halvings + 1, dtype=trace.dtype)
    high, _ = lax.scan(lambda high, step: (halve(high, step), None), jnp.ones_like(trace), steps, unroll=4)
    return trace * high


@largest_eigenvalue.defjvp
def _along_the_eigenvector(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Array, Array]:
    rows = jnp.nan_to_num(jnp.stack(primals[0]), posinf=0, neginf=0)
    values, vectors = lapack.eigh(jnp.einsum("kib,kjb->bij", rows, rows))
    along, change = (
        jnp.einsum("kib,bi->kb", stack, vectors[:, :, -1]) for stack in (rows, jnp.stack(tangents[0]))
    )
    return values[:, -1], 2 * (along * change).sum(axis=0)
