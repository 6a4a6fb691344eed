"""The noise models in compiled form: log likelihoods of residuals, and weights for reweighted least squares.

Each family holds all the sensors of one kind. Residuals have the sensors on their first axis, and are in
each sensor's standard units: less the mean of its noise, over the sd.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from snd_jax.arrays import Floats
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.plants.noise.distributions import Foreign, Laplace, Mixture, Model, StudentT
from snd_jax.plants.noise.fitting import fit_mixture

Residuals = Float[Array, "sensors draws"]
Switches = Bool[Array, "sensors 1"]

# A start that takes a heavy-tailed reading for an outlier widens it by this factor.
OUTLIER_WIDTH = 30.0
# Within this many sds of its kink, the Laplace log density is climbed as a parabola.
KINK = 1e-4
# A foreign log density is tabulated at centre + spread · sinh(u), for |u| up to REACH.
NODES = 4097
REACH = 8.0
# Outside its support it falls like a Gaussian of this many spreads, so that a search can find its way back.
WALL = 0.003
# Sums of up to this many rows are written out.
WRITTEN_OUT = 8


class Family(Protocol):
    def log_likelihood(self, residuals: Residuals, on: Switches) -> Float[Array, " draws"]:
        """The log density, up to a constant, summed over the sensors that are on."""

    def pulls(self, residuals: Residuals) -> tuple[Residuals, Residuals]:
        """Minus the slope of each log density, and the curvature of a parabola that touches it from below."""


def over_rows(
    combine: Callable[[Array, Array], Array], rows: Residuals, identity: float
) -> Float[Array, " draws"]:
    """A reduction along the first axis. A short one is written out, so that it fuses with its neighbours."""
    if len(rows) > WRITTEN_OUT:
        return lax.reduce(rows, np.array(identity, rows.dtype), combine, (0,))
    return functools.reduce(combine, [rows[k] for k in range(len(rows))])


def _total(terms: Residuals, on: Switches) -> Float[Array, " draws"]:
    return over_rows(lax.add, jnp.where(on, terms, 0), 0)


@pytree
class Mixtures:
    log_peaks: Float[Leaf, "components sensors 1"]  # log(weight / sd); −inf for padding
    means: Float[Leaf, "components sensors 1"]
    precisions: Float[Leaf, "components sensors 1"]
    largest_only: bool = static(default=False)  # take the log likelihood from each largest term alone

    def _terms(self, residuals: Residuals) -> list[Residuals]:
        parts = zip(self.log_peaks, self.means, self.precisions, strict=True)
        return [log_peak - precision / 2 * (residuals - mean) ** 2 for log_peak, mean, precision in parts]

    def margin(self, residuals: Residuals, on: Switches) -> Residuals:
        """The lead of the largest log term over the next; +inf for a sensor that is off."""
        first, *rest = self._terms(residuals)
        second = jnp.full_like(first, -jnp.inf)
        for term in rest:
            first, second = jnp.maximum(first, term), jnp.maximum(second, jnp.minimum(first, term))
        return jnp.where(on, first - second, jnp.inf)

    def _shares(self, residuals: Residuals) -> tuple[Residuals, list[Residuals]]:
        """The largest log term, and each term relative to it."""
        terms = self._terms(residuals)
        top = terms[0]
        for term in terms[1:]:
            top = jnp.maximum(top, term)
        if len(terms) == 2:
            # One of the two is 1, which saves an exponential.
            leads, smaller = terms[0] >= terms[1], jnp.exp(-jnp.abs(terms[0] - terms[1]))
            return top, [jnp.where(leads, 1, smaller), jnp.where(leads, smaller, 1)]
        return top, [jnp.exp(term - top) if len(terms) > 1 else jnp.ones_like(top) for term in terms]

    def log_likelihood(self, residuals: Residuals, on: Switches) -> Float[Array, " draws"]:
        top, shares = self._shares(residuals)
        if len(shares) == 1 or self.largest_only:
            return _total(top, on)
        sums = jnp.where(on, sum(shares), 1)
        if len(shares) ** len(sums) > 1e38:
            return _total(top + jnp.log(sums), on)
        # A logarithm costs more than all the rest, so take one of the product, which cannot overflow.
        return _total(top, on) + jnp.log(over_rows(lax.mul, sums, 1))

    def pulls(self, residuals: Residuals) -> tuple[Residuals, Residuals]:
        _, shares = self._shares(residuals)
        weights = [share * precision for share, precision in zip(shares, self.precisions, strict=True)]
        pull = sum(weight * (residuals - mean) for weight, mean in zip(weights, self.means, strict=True))
        total = sum(shares[1:], shares[0])
        return pull / total, sum(weights) / total


@pytree
class Students:
    dof: Float[Leaf, "sensors 1"]  # at unit variance, dof · scale² is dof − 2

    def log_likelihood(self, residuals: Residuals, on: Switches) -> Float[Array, " draws"]:
        return _total(-(self.dof + 1) / 2 * jnp.log1p(residuals**2 / (self.dof - 2)), on)

    def pulls(self, residuals: Residuals) -> tuple[Residuals, Residuals]:
        weights = (self.dof + 1) / (self.dof - 2 + residuals**2)
        return weights * residuals, weights


@pytree
class Laplaces:
    def log_likelihood(self, residuals: Residuals, on: Switches) -> Float[Array, " draws"]:
        sizes = jnp.abs(residuals)
        return _total(-(2**0.5) * jnp.where(sizes < KINK, (sizes**2 / KINK + KINK) / 2, sizes), on)

    def pulls(self, residuals: Residuals) -> tuple[Residuals, Residuals]:
        weights = 2**0.5 / jnp.maximum(jnp.abs(residuals), KINK)
        return weights * residuals, weights


@pytree
class Tables:
    centres: Float[Leaf, "sensors 1"]
    spreads: Float[Leaf, "sensors 1"]
    columns: Float[Leaf, "3 sensors nodes"]  # log density, pull and weight

    def _read(self, column: int, residuals: Residuals) -> Residuals:
        position = (jnp.arcsinh((residuals - self.centres) / self.spreads) / REACH + 1) * (NODES // 2)
        left = jnp.clip(position.astype(jnp.int32), 0, NODES - 2)
        low, high = (jnp.take_along_axis(self.columns[column], left + side, axis=1) for side in (0, 1))
        return low + (high - low) * jnp.clip(position - left, 0, 1)

    def log_likelihood(self, residuals: Residuals, on: Switches) -> Float[Array, " draws"]:
        return _total(self._read(0, residuals), on)

    def pulls(self, residuals: Residuals) -> tuple[Residuals, Residuals]:
        return self._read(1, residuals), self._read(2, residuals)


def rough(family: Family) -> Family:
    """A far cheaper family that ranks starts alike, provided that its components barely overlap."""
    return dataclasses.replace(family, largest_only=True) if isinstance(family, Mixtures) else family


def _standard(model: Model, mixture: Mixture) -> Mixture:
    sd = np.sqrt(model.variance)
    return Mixture(mixture.weights, (mixture.means - model.mean) / sd, mixture.sds / sd)


def outline(model: Model) -> Mixture:
    """Components, in standard units, whose assignments to the readings reach each peak of the likelihood."""
    if isinstance(model, Mixture):
        return _standard(model, model)
    if isinstance(model, StudentT):
        return _standard(model, Mixture([0.8, 0.2], 0.0, [model.scale, OUTLIER_WIDTH * model.scale]))
    if isinstance(model, Laplace):
        return Mixture(1.0, 0.0, 1.0)  # log-concave: there is one peak
    return _standard(model, fit_mixture(model.draws[:4096]))


def stacked(mixtures: Sequence[Mixture]) -> tuple[Floats, Floats, Floats]:
    """Weights, means and sds as (components, sensors), padded with components of no weight."""
    table = np.zeros((3, max(len(mixture.weights) for mixture in mixtures), len(mixtures)))
    table[2] = 1.0
    for sensor, mixture in enumerate(mixtures):
        table[:, : len(mixture.weights), sensor] = mixture.weights, mixture.means, mixture.sds
    return table[0], table[1], table[2]


def _nearest(sorted_points: Floats, points: Floats) -> Any:
    return np.searchsorted((sorted_points[1:] + sorted_points[:-1]) / 2, points)


def _tabulated(model: Foreign) -> tuple[float, float, Floats]:
    sd = np.sqrt(model.variance)
    low, centre, high = (np.quantile(model.draws, [0.25, 0.5, 0.75]) - model.mean) / sd
    nodes = centre + (high - low) * np.sinh(np.linspace(-REACH, REACH, NODES))
    log_densities = model.log_density(model.mean + sd * nodes)
    inside = np.flatnonzero(np.isfinite(log_densities))
    edge = inside[_nearest(nodes[inside], nodes)]
    log_densities = (
        log_densities[edge]
        - log_densities[inside].max()
        - ((nodes - nodes[edge]) / (WALL * (high - low))) ** 2 / 2
    )
    pulls = -np.gradient(log_densities, nodes)
    # The parabola with this slope whose top is at the nearest mode, unless the density itself curves more.
    padded = np.pad(log_densities, 1, constant_values=-np.inf)
    modes = nodes[(log_densities >= padded[:-2]) & (log_densities >= padded[2:])]
    distances = np.maximum(np.abs(nodes - modes[_nearest(modes, nodes)]), np.gradient(nodes))
    weights = np.maximum(np.abs(pulls) / distances, np.gradient(pulls, nodes))
    return centre, high - low, np.stack([log_densities, pulls, np.maximum(weights, 1e-6)])


def family(models: Sequence[Any]) -> Family:
    """The compiled form of models of one type."""
    if isinstance(models[0], Mixture):
        weights, means, sds = (part[..., None] for part in stacked([outline(model) for model in models]))
        with np.errstate(divide="ignore"):
            return Mixtures(np.log(weights / sds), means, sds**-2)
    if isinstance(models[0], StudentT):
        return Students(np.array([[model.dof] for model in models]))
    if isinstance(models[0], Laplace):
        return Laplaces()
    centres, spreads, columns = zip(*map(_tabulated, models), strict=True)
    return Tables(np.array(centres)[:, None], np.array(spreads)[:, None], np.stack(columns, axis=1))
