"""What a criterion is, and how batches of masks reach its kernel."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array
from numpy.typing import ArrayLike

from snd_jax.arguments import explained
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.protocols import Approximable, Differentiable, IllConditioned, Incremental, Sampled
from snd_jax.criteria.protocols import Masks as Masks
from snd_jax.criteria.protocols import Traits as Traits
from snd_jax.criteria.protocols import Values as Values
from snd_jax.criteria.released import ReleasedHooks
from snd_jax.errors import InputError
from snd_jax.execution.chunks import chunk_size, map_chunks, on_cpu, retrying
from snd_jax.execution.compiler import full_precision
from snd_jax.execution.lanes import map_rows

Details = dict[str, Any]

# An optimiser may leave a weight this far below zero. Any lower, and the value is NaN.
LEAST_WEIGHT = -1e-9


class Criterion(Differentiable, Incremental, Sampled, Approximable, IllConditioned, ReleasedHooks):
    """A map from masks `(..., n)` to values `(...)`: lower is better, +inf if it cannot estimate.

    A subclass is a `@pytree` that gives `size`, `traits` and `score`, and perhaps `explain`. Its
    `structure` lets searches use rank-one updates, cuts and bounds. It may also override the methods of the
    protocols in `criteria/protocols.py`.
    """

    stand_in = Approximable.surrogate  # its name in release 0.1.0

    @property
    def size(self) -> int:
        """The number of candidates, n."""
        raise TypeError(f"{type(self).__name__} must define `size`.")

    @property
    def traits(self) -> Traits:
        return Traits()

    def score(self, masks: Masks) -> Values:
        """The kernel: the values of one chunk of masks, which are floats. Must be traceable."""
        raise TypeError(f"{type(self).__name__} must define `score`.")

    def __call__(self, masks: ArrayLike) -> Array:
        """The values of masks of any leading shape; works under `jit`, `vmap` and `grad`.

        A mask with a negative, infinite or NaN weight has the value NaN.
        """
        return evaluate({"value": self}, masks)["value"]

    def chunk(self, batch: int) -> int:
        """About how many of `batch` designs `score` should see at once. Each answer costs a compilation."""
        return min(chunk_size(16 * self.size), 256 if on_cpu() else 4096)

    def explain(self, mask: ArrayLike) -> Details:
        """Figures about one design, ready for JSON. See docs/architecture.md for the usual keys."""
        return {}

    def relative_to(self, limits: Floats) -> "Criterion":
        """The worst ratio of a variable's figure to its own limit, so that 1 meets them all."""
        raise InputError("This criterion is one number, so `at_most` must be one number too.")


def dtype_of(criterion: Any) -> np.dtype[Any]:
    """The precision in which a criterion computes."""
    for leaf in jax.tree.leaves(criterion):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.dtype
    return jnp.result_type(float)


@explained
def checked_masks(masks: ArrayLike, size: int) -> Any:
    """`masks` as an array whose last axis runs over the candidates."""
    array = masks if isinstance(masks, jax.Array) else np.asarray(masks)
    if array.shape[-1:] != (size,) or array.dtype.kind not in "biuf":
        raise InputError(
            f"Masks must be numbers with a last axis of {size}, one per candidate, "
            f"not {array.dtype} of shape {array.shape}."
        )
    return array


def one_mask(mask: ArrayLike, size: int) -> Bools:
    """One design as booleans, for `explain`."""
    array = np.asarray(checked_masks(mask, size))
    if array.ndim != 1 or not np.isin(array, (0, 1)).all():
        raise InputError(f"A design is one mask of {size} zeros and ones.")
    return array.astype(bool)


@jax.custom_jvp
def _closed_form(criterion: Criterion, weights: Masks) -> Values:
    return criterion.score(weights)


@functools.partial(_closed_form.defjvp, symbolic_zeros=True)
@full_precision  # traced later than the values, so outside any setting made for them
def _closed_form_jvp(primals: tuple[Criterion, Masks], tangents: Any) -> tuple[Values, Values]:
    """The criterion's own gradient for the weights; automatic differentiation if its data moves too."""
    if all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[0])):
        values, gradients = primals[0].gradient(primals[1])
        return values, (gradients * tangents[1]).sum(axis=1)
    (leaves, structure), directions = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [index for index, tangent in enumerate(directions) if not isinstance(tangent, SymbolicZero)]

    def score(*moved: Array) -> Values:
        changed = dict(enumerate(leaves)) | dict(zip(moving, moved, strict=True))
        criterion, weights = jax.tree.unflatten(structure, changed.values())
        return criterion.score(weights)

    return jax.jvp(score, [leaves[index] for index in moving], [directions[index] for index in moving])


@full_precision
def score_chunk(criterion: Criterion, masks: Array) -> Values:
    """`criterion.score` on masks of any type, with its own gradient if it has one."""
    weights = masks.astype(dtype_of(criterion))
    if type(criterion).gradient is Criterion.gradient:
        return criterion.score(weights)
    return _closed_form(criterion, weights)


def _score_each(criteria: tuple[Criterion, ...], masks: Array) -> tuple[Values, ...]:
    values = tuple(score_chunk(criterion, masks) for criterion in criteria)
    if masks.dtype == bool:
        return values
    valid = ((masks >= LEAST_WEIGHT) & (masks < jnp.inf)).all(axis=1)
    return tuple(jnp.where(valid, column, jnp.nan) for column in values)


@functools.partial(jax.jit, static_argnums=2)
def _score_traced(criteria: tuple[Criterion, ...], masks: Array, chunk: int) -> tuple[Values, ...]:
    return map_chunks(functools.partial(_score_each, criteria), masks, chunk)


def _score_on_lanes(criteria: tuple[Criterion, ...], masks: Any) -> tuple[Floats, ...]:
    if masks.dtype != bool:
        masks = masks.astype(dtype_of(criteria), copy=False)

    def score() -> tuple[Floats, ...]:
        if len(criteria) == 1 and (values := criteria[0].staged(masks)) is not None:
            valid = ((masks >= LEAST_WEIGHT) & (masks < np.inf)).all(axis=1)
            return (np.where(valid, values, np.nan).astype(dtype_of(criteria)),)
        return map_rows(_score_each, criteria, masks, min(item.chunk(len(masks)) for item in criteria))

    return retrying(score)


def values_of(criterion: Criterion, masks: Any) -> Floats:
    """The values of `(batch, n)` NumPy masks, in NumPy. Any batch size reuses the same programs."""
    if len(masks) == 0:
        return np.zeros(0)
    values = _score_on_lanes((criterion,), masks)[0].astype(np.float64, copy=False)
    return np.where(np.isnan(values), np.inf, values)


def _is_tracing(tree: Any) -> bool:
    """Whether a transformation is open around this call, even if it does not touch `tree`."""
    probe = jax.device_put(np.False_)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((tree, probe)))


def evaluate(criteria: Mapping[str, Criterion], masks: ArrayLike) -> dict[str, Array]:
    """Score masks `(..., n)` under several criteria in one compiled pass.

    >>> import snd_jax as snd
    >>> rows = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
    >>> both = {"a": snd.criteria.a_optimal(rows, 1.0), "t": snd.criteria.t_optimal(rows, 1.0)}
    >>> {name: round(float(value), 6) for name, value in snd.evaluate(both, [1, 1, 0]).items()}
    {'a': 2.0, 't': -2.0}
    """
    members = tuple(criteria.values())
    if not members or not all(isinstance(criterion, Criterion) for criterion in members):
        raise InputError("`criteria` must map names to criteria; wrap a function in snd.criteria.custom.")
    if len({criterion.size for criterion in members}) > 1:
        sizes = {name: criterion.size for name, criterion in criteria.items()}
        raise InputError(f"The criteria differ in their number of candidates: {sizes}.")
    array = checked_masks(masks, members[0].size)
    shape, batch = array.shape[:-1], functools.reduce(operator.mul, array.shape[:-1], 1)
    if batch == 0:
        return {name: jnp.zeros(shape, dtype_of(criterion)) for name, criterion in criteria.items()}
    if _is_tracing((members, array)) or (isinstance(array, jax.Array) and not on_cpu()):
        chunk = min(criterion.chunk(batch) for criterion in members)
        values = [value.reshape(shape) for value in _score_traced(members, array.reshape(batch, -1), chunk)]
    else:
        flat = np.asarray(array).reshape(batch, -1)
        values = [jax.device_put(value.reshape(shape)) for value in _score_on_lanes(members, flat)]
    return dict(zip(criteria, values, strict=True))
