"""What a criterion is, what it may declare and offer, and how batches of masks reach its kernel."""

import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snd_jax.arrays import Bools, Floats
from snd_jax.errors import InputError
from snd_jax.execution.chunks import chunk_size, map_chunks, on_cpu, retrying
from snd_jax.execution.lanes import map_rows

Masks = Float[Array, "batch n"]
Values = Float[Array, " batch"]
Details = dict[str, Any]


@dataclass(frozen=True)
class Traits:
    """What is true of a criterion. Proofs rest on these, so declare only what holds everywhere."""

    differentiable: bool = False
    """Defined on weights in [0, 1], with a gradient or a subgradient."""
    convex: bool = False
    """Convex in the weights."""
    monotone: bool = False
    """Never rises when a weight does."""
    linear: bool = False
    """A price per candidate, summed."""
    sampled: bool = False
    """A Monte Carlo estimate from fixed draws."""
    logarithmic: bool = False
    """Differences matter, not ratios, so values near zero tie within an absolute tolerance."""


class Criterion:
    """A map from masks `(..., n)` to values `(...)`: lower is better, +inf if it cannot estimate.

    A subclass is a `@pytree` that gives `size`, `traits` and `score`. Everything else is an offer that
    searches use when it is there.
    """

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
        """The values of masks of any leading shape; works under `jit`, `vmap` and `grad`."""
        return evaluate({"value": self}, masks)["value"]

    def chunk(self, batch: int) -> int:
        """About how many of `batch` designs `score` should see at once. Each answer costs a compilation."""
        return min(chunk_size(16 * self.size), 256)

    def explain(self, mask: ArrayLike) -> Details:
        """Figures about one design, ready for JSON. See docs/architecture.md for the usual keys."""
        return {}

    def relative_to(self, limits: Floats) -> "Criterion":
        """The worst ratio of a variable's figure to its own limit, so that 1 meets them all."""
        raise InputError("This criterion is one number, so `at_most` must be one number too.")

    # Offers in compiled code.

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        """Values and gradients of one chunk. An override is also what `jax.grad` uses."""
        values, pull_back = jax.vjp(self.score, weights)
        return values, pull_back(jnp.ones_like(values))[0]

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        """Height at `weights`, and slopes, of a plane below a convex criterion.

        The tangent will do. Where the criterion has kinks, a mixture of the near-worst pieces bounds better.
        """
        return self.gradient(weights)

    def subsets(self) -> Callable[[Any, Masks, Array], Float[Array, "batch subsets"]] | None:
        """A function `(self, masks, free)` that bounds all designs around each mask at once, from below.

        The candidates numbered `free` are on in `masks`. Column s of the answer is the design in which
        `free[i]` stays on only if bit i of s is set. The bounds should be nearly the values.
        """
        return None

    def swaps(self) -> Callable[[Any, Masks, Array], Float[Array, "batch out in"]] | None:
        """A function `(self, masks, leaving)` that estimates the value after each exchange of two candidates.

        `leaving` is (batch, out) candidate numbers, and any of n + 1 may enter; number n is no candidate.
        Searches score what they pick again.
        """
        return None

    def linear_part(self) -> Float[Array, " n"] | None:
        """The prices, if the criterion is a price per candidate, or that plus something curved."""
        return None

    # Offers on the host.

    def staged(self, masks: Floats | Bools) -> Floats | None:
        """What `score` gives for a batch, from programs that the criterion has compiled anyway."""
        return None

    def lower_bound(self) -> "Criterion | None":
        """A criterion that is cheaper, convex or monotone, and nowhere above this one on 0/1 masks."""
        return None

    def stand_in(self) -> "Criterion | None":
        """A differentiable criterion that likes much the same designs. It proves nothing."""
        return self if self.traits.differentiable else self.lower_bound()

    def cheapest(self, prices: Floats) -> Bools | None:
        """A design of least total price among those with a finite value; infinite prices are barred.

        All off means that there is none, or that none is needed. None means that it is not known.
        """
        return None

    def race(self, masks: Bools, cutoff: float) -> tuple[Floats, bool]:
        """Values, where a design that cannot reach `cutoff` or the best of `masks` may be given +inf.

        The flag says that every such decision is proved, and not merely likely.
        """
        return values_of(self, masks), True

    def standard_error(self, masks: Bools) -> Floats:
        """The Monte Carlo standard error of each value."""
        return np.zeros(len(masks))

    def difference_error(self, masks: Bools, other: Bools) -> Floats:
        """The standard error of each value minus that of `other`. Shared draws make it smaller than this."""
        return np.hypot(self.standard_error(masks), self.standard_error(other[None]))


def dtype_of(criterion: Any) -> np.dtype[Any]:
    """The precision in which a criterion computes."""
    for leaf in jax.tree.leaves(criterion):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.dtype
    return jnp.result_type(float)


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
def _closed_form_jvp(primals: tuple[Criterion, Masks], tangents: Any) -> tuple[Values, Values]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[0])):
        raise InputError("A criterion is differentiable in its masks only, not in its own data.")
    values, slopes = primals[0].gradient(primals[1])
    return values, (slopes * tangents[1]).sum(axis=1)


def score_chunk(criterion: Criterion, masks: Array) -> Values:
    """`criterion.score` on masks of any type, with its own gradient if it has one."""
    weights = masks.astype(dtype_of(criterion))
    if type(criterion).gradient is Criterion.gradient:
        return criterion.score(weights)
    return _closed_form(criterion, weights)


def _score_each(criteria: tuple[Criterion, ...], masks: Array) -> tuple[Values, ...]:
    return tuple(score_chunk(criterion, masks) for criterion in criteria)


@functools.partial(jax.jit, static_argnums=2)
def _score_traced(criteria: tuple[Criterion, ...], masks: Array, chunk: int) -> tuple[Values, ...]:
    with jax.default_matmul_precision("highest"):
        return map_chunks(functools.partial(_score_each, criteria), masks, chunk)


def _score_on_lanes(criteria: tuple[Criterion, ...], masks: Any) -> tuple[Floats, ...]:
    if masks.dtype != bool:
        masks = masks.astype(dtype_of(criteria), copy=False)

    def score() -> tuple[Floats, ...]:
        if len(criteria) == 1 and (values := criteria[0].staged(masks)) is not None:
            return (values.astype(dtype_of(criteria)),)
        return map_rows(_score_each, criteria, masks, min(each.chunk(len(masks)) for each in criteria))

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
    each = tuple(criteria.values())
    if not each or not all(isinstance(criterion, Criterion) for criterion in each):
        raise InputError("`criteria` must map names to criteria; wrap a function in snd.criteria.custom.")
    if len({criterion.size for criterion in each}) > 1:
        sizes = {name: criterion.size for name, criterion in criteria.items()}
        raise InputError(f"The criteria differ in their number of candidates: {sizes}.")
    array = checked_masks(masks, each[0].size)
    shape, batch = array.shape[:-1], functools.reduce(operator.mul, array.shape[:-1], 1)
    if batch == 0:
        return {name: jnp.zeros(shape, dtype_of(criterion)) for name, criterion in criteria.items()}
    if _is_tracing((each, array)) or (isinstance(array, jax.Array) and not on_cpu()):
        chunk = min(criterion.chunk(batch) for criterion in each)
        values = [value.reshape(shape) for value in _score_traced(each, array.reshape(batch, -1), chunk)]
    else:
        flat = np.asarray(array).reshape(batch, -1)
        values = [jax.device_put(value.reshape(shape)) for value in _score_on_lanes(each, flat)]
    return dict(zip(criteria, values, strict=True))
