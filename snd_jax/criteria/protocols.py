"""What a criterion may declare, and the small protocols that a family of criteria may adopt.

Each method has a default that is always right, so a family overrides only the protocols that it can serve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snd_jax.arrays import Bools, Floats
from snd_jax.estimation.batches import Masks as Masks
from snd_jax.estimation.batches import Values as Values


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


class Differentiable(Protocol):
    """Derivatives in the weights, for relaxations and convex bounds. These methods are traced."""

    def score(self, masks: Masks) -> Values: ...

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        """The values and the gradients of one chunk. An override is also what `jax.grad` uses."""
        values, pull_back = jax.vjp(self.score, weights)
        return values, pull_back(jnp.ones_like(values))[0]

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        """The value at `weights`, and the gradient, of a plane that lies below a convex criterion.

        The tangent will do. Where the criterion has kinks, a mixture of the near-worst pieces bounds better.
        """
        return self.gradient(weights)

    def linear_part(self) -> Float[Array, " n"] | None:
        """The prices, if the criterion is a price per candidate, or that plus a nonlinear term."""
        return None


class Incremental(Protocol):
    """The values of many neighbouring designs from one factorisation. The functions returned are traced."""

    def subsets(self) -> Callable[[Any, Masks, Array], Float[Array, "batch subsets"]] | None:
        """A function `(self, masks, free)` that gives lower bounds on all designs around each mask.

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


class Sampled(Protocol):
    """A Monte Carlo estimate: its errors, and ways to spend fewer draws. These methods run on the host."""

    def __call__(self, masks: ArrayLike) -> Array: ...

    def staged(self, masks: Floats | Bools) -> Floats | None:
        """What `score` gives for a batch, if it is quicker to compute in several compiled stages."""
        return None

    def race(self, masks: Bools, cutoff: float) -> tuple[Floats, bool]:
        """The values, where a design that cannot reach `cutoff` or the best of `masks` may be given +inf.

        The flag says that every such decision is proved, and not merely likely.
        """
        values = np.asarray(self(masks), np.float64)
        return np.where(np.isnan(values), np.inf, values), True

    def standard_error(self, masks: Bools) -> Floats:
        """The Monte Carlo standard error of each value."""
        return np.zeros(len(masks))

    def difference_error(self, masks: Bools, other: Bools) -> Floats:
        """The standard error of each value minus that of `other`. Shared draws make it smaller than this."""
        return np.hypot(self.standard_error(masks), self.standard_error(other[None]))


class Approximable(Protocol):
    """Simpler problems that bound or resemble the criterion's own. These methods run on the host."""

    @property
    def traits(self) -> Traits: ...

    def lower_bound(self) -> Any:
        """A criterion that is cheaper, convex or monotone, and nowhere above this on 0/1 masks; or None."""
        return None

    def surrogate(self) -> Any:
        """A differentiable criterion that prefers much the same designs, or None. It proves nothing."""
        return self if self.traits.differentiable else self.lower_bound()

    def worst_of(self) -> list[tuple[Any, float]] | None:
        """If the value is the largest of several criteria, each with its positive factor; else None."""
        return None

    def cheapest(self, prices: Floats) -> Bools | None:
        """A design of least total price among those with a finite value; infinite prices are barred.

        All off means that there is none, or that none is needed. None means that it is not known.
        """
        return None


class IllConditioned(Protocol):
    """A criterion that knows when float64 cannot decide what is estimable. This method runs on the host."""

    def why_unproved(self, masks: Bools) -> str | None:
        """A sentence if round-off decides what the plant or one of `masks` can estimate; else None."""
        return None


Doubting = IllConditioned  # its name in release 0.2.0
