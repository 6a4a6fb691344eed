"""Criteria of the largest single bias that a test would miss, and of what it would do to the keys."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, one_mask
from snd_jax.criteria.gross_errors.details import describe
from snd_jax.criteria.gross_errors.deviations import Keyed, after_one_loss, precision_of
from snd_jax.estimation.dense.fit import Fit
from snd_jax.kernels.pytree import Leaf, pytree


@pytree
class Finite(Criterion):
    """Zero wherever a monotone criterion is finite: the bound of one that is finite on no other designs."""

    inner: Criterion

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def traits(self) -> Traits:
        return Traits(monotone=True)

    def chunk(self, batch: int) -> int:
        return self.inner.chunk(batch)

    def score(self, masks: Masks) -> Values:
        values = self.inner.score(masks)
        return jnp.where(values < jnp.inf, 0, values)


@pytree
class _OfFit(Keyed):
    """A figure per key that follows from the design's fit, in NumPy as in JAX."""

    title = ""

    def figures(self, fit: Fit) -> Float[Leaf, "*batch keys"]:
        raise TypeError(f"{type(self).__name__} must define `figures`.")

    def chunk(self, batch: int) -> int:
        return self.model.chunk(batch)

    def score(self, masks: Masks) -> Values:
        fit = self.model.fit(masks)
        return jnp.where(fit.variances[:, 0] < jnp.inf, self.combined(self.figures(fit)), jnp.inf)

    def surrogate(self) -> Criterion | None:
        # A bias hides least where the sensor is least missed.
        return after_one_loss(self)

    def cheapest(self, prices: Floats) -> None:
        return None

    def explain(self, mask: ArrayLike) -> Details:
        layout, chosen = self.model.layout, one_mask(mask, self.size)
        fit, on_host = layout.fit(chosen), jax.device_get(self)
        figures = np.where(fit.variances < np.inf, on_host.figures(fit), np.inf)
        return describe(layout, chosen, {self.title: figures}, getattr(on_host, "omega", None))


@pytree
class Detectability(_OfFit):
    omega: Float[Leaf, " freedom"]
    reads: Bool[Leaf, "keys n"]
    title = "detectability"

    def figures(self, fit: Fit) -> Float[Leaf, "*batch keys"]:
        biases = self.omega[fit.freedom][..., None] * fit.per_statistic()
        return fit.xp.where(self.reads & fit.measured[..., None, :], biases[..., None, :], 0).max(axis=-1)

    def lower_bound(self) -> Criterion:
        return Finite(precision_of(self))


@pytree
class Resilience(_OfFit):
    omega: Float[Leaf, " freedom"]
    title = "resilience"

    def figures(self, fit: Fit) -> Float[Leaf, "*batch keys"]:
        shifts = fit.worst_shifts(self.omega[fit.freedom][..., None] * fit.per_statistic())
        return shifts / fit.xp.sqrt(fit.xp.where((shifts > 0) & (fit.variances < np.inf), fit.variances, 1))

    def lower_bound(self) -> Criterion:
        return Finite(after_one_loss(self))


@pytree
class WorstAccuracy(_OfFit):
    critical: Float[Leaf, ""]
    box: Float[Leaf, " n"]  # in sds; +inf for none
    title = "accuracy"

    def figures(self, fit: Fit) -> Float[Leaf, "*batch keys"]:
        shifts = fit.worst_shifts(fit.xp.minimum(self.critical * fit.per_statistic(), self.box))
        return (fit.xp.sqrt(fit.variances) + shifts) * self.scales

    def lower_bound(self) -> Criterion:
        # Losing sensor j adds (G_kj / √R_jj)² to the variance, which is the square of its shift / critical.
        unboxed = float(self.critical) >= 1 and np.isinf(np.asarray(self.box)).all()
        return after_one_loss(self) if unboxed else precision_of(self)
