"""A user's own JAX function as a criterion."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from snd_jax import arrays
from snd_jax.criteria.base import Criterion, Masks, Traits, Values
from snd_jax.errors import InputError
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
        values = jax.vmap(self.function)(masks).astype(masks.dtype)
        return jnp.where(jnp.isnan(values), jnp.inf, values)


def custom(
    function: Callable[[Array], Array],
    size: int,
    *,
    differentiable: bool = False,
    convex: bool = False,
    monotone: bool = False,
    dtype: DTypeLike | None = None,
) -> Criterion:
    """A criterion from a JAX function of one mask of `size` floats. NaN counts as +inf.

    `relax` needs `differentiable`, which `convex` implies. `exact` prunes with `convex` (in the weights, over
    [0, 1]) or `monotone` (no added sensor raises the value). They are taken on trust: a false claim gives a
    false proof.

    >>> spread = custom(lambda mask: 1 / (1 + mask.sum()), 3, convex=True, monotone=True)
    >>> float(spread([1, 1, 1]))
    0.25
    """
    size = arrays.count("size", size)
    traits = Traits(differentiable=differentiable or convex, convex=convex, monotone=monotone)
    criterion = on_device(Custom(0.0, function, size, traits), dtype)
    shape = getattr(
        jax.eval_shape(function, jax.ShapeDtypeStruct((size,), criterion.zero.dtype)), "shape", None
    )
    if shape != ():
        raise InputError(f"`function` must return one number for one mask, but its shape is {shape}.")
    return criterion
