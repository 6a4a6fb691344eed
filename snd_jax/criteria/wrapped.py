"""A user's own JAX function as a criterion."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Masks, Traits, Values
from snd_jax.errors import InputError
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static


@pytree
class Custom(Criterion):
    zero: Float[Leaf, ""]  # carries the working precision
    function: Callable[[Array], Array] = static()
    candidates: int = static()
    declared: Traits = static()

    @property
    def size(self) -> int:
        return self.candidates

    @property
    def traits(self) -> Traits:
        return self.declared

    def score(self, masks: Masks) -> Values:
        values = _by_draw(self, masks).mean(axis=1)
        return jnp.where(jnp.isnan(values), jnp.inf, values)

    def standard_error(self, masks: Bools) -> Floats:
        return self._error(masks, None)

    def difference_error(self, masks: Bools, other: Bools) -> Floats:
        return self._error(masks, other)

    def _error(self, masks: Bools, other: Bools | None) -> Floats:
        if not self.traits.sampled:
            return np.zeros(len(masks))
        every = np.asarray(masks if other is None else np.vstack([masks, other]), self.zero.dtype)
        terms = map_rows(_by_draw, self, every, 1)
        if terms.shape[1] == 1:
            return np.full(len(masks), np.inf)  # nothing is known of it
        with np.errstate(invalid="ignore"):  # that a design cannot estimate is certain
            terms = terms if other is None else terms[:-1] - terms[-1]
            return np.nan_to_num(terms.std(axis=1, ddof=1)) / terms.shape[1] ** 0.5


def _by_draw(criterion: Custom, masks: Masks) -> Float[Array, "batch draws"]:
    return jax.vmap(criterion.function)(masks).astype(masks.dtype).reshape(len(masks), -1)


def custom(
    function: Callable[[Array], Array],
    size: int,
    *,
    differentiable: bool = False,
    convex: bool = False,
    monotone: bool = False,
    sampled: bool = False,
    dtype: DTypeLike | None = None,
) -> Criterion:
    """A criterion from a JAX function of one mask of `size` floats. NaN counts as +inf.

    `relax` needs `differentiable`, which `convex` implies. `exact` prunes with `convex` (in the weights, over
    [0, 1]) or `monotone` (no added sensor raises the value). They are taken on trust: a false claim gives a
    false proof.

    `sampled` declares a Monte Carlo estimate from fixed draws. The function then returns one term for each
    independent draw, and the value is their mean, with its standard error. If it returns one number, the
    error is not known, and is given as infinite.

    >>> spread = custom(lambda mask: 1 / (1 + mask.sum()), 3, convex=True, monotone=True)
    >>> float(spread([1, 1, 1]))
    0.25
    """
    size = arrays.count("size", size)
    traits = Traits(
        differentiable=differentiable or convex, convex=convex, monotone=monotone, sampled=bool(sampled)
    )
    criterion = on_device(Custom(0.0, function, size, traits), dtype)
    shape = getattr(
        jax.eval_shape(function, jax.ShapeDtypeStruct((size,), criterion.zero.dtype)), "shape", None
    )
    if shape != () and not (sampled and shape and len(shape) == 1 and shape[0]):
        wanted = "one number for each draw" if sampled else "one number for one mask"
        raise InputError(f"`function` must return {wanted}, but its shape is {shape}.")
    return criterion
