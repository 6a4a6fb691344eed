"""Noise models: distributions of a sensor's error that can be sampled and give a log density.

They are plain NumPy. In Python, any object with the two methods of `Noise` serves as well, and so does a
SciPy distribution.
"""

import math
from typing import Any, Protocol

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, located

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Draws are scaled this many at a time, so that the temporary arrays stay in the cache.
BLOCK = 2**13
# Weights typed as 0.333, 0.333, 0.333 are meant to sum to one.
WEIGHTS_TOLERANCE = 0.005


class Noise(Protocol):
    """The distribution of a reading minus the true value."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` independent errors."""

    def log_density(self, errors: Floats) -> Floats:
        """The log density at each error, up to a constant; −inf where an error cannot occur."""


def _weights(weights: Any) -> Floats:
    shares = arrays.vector("weights", weights, arrays.numbers("weights", weights).size, sign="positive")
    if abs(shares.sum() - 1) > WEIGHTS_TOLERANCE:
        raise InputError(f"`weights` must sum to 1, not {shares.sum():g}.")
    return shares / shares.sum()


def _positive(name: str, value: Any) -> float:
    return float(arrays.vector(name, value, 1, sign="positive")[0])


class Mixture:
    """Σ wₖ N(meanₖ, sdₖ²): noise that is skewed, has outliers or has several modes.

    >>> noise = Mixture([0.5, 0.5], [-1, 1], 1)
    >>> noise.mean, noise.variance
    (0.0, 2.0)
    """

    def __init__(self, weights: Any, means: Any, sds: Any) -> None:
        self.weights = _weights(weights)
        self.means = arrays.vector("means", means, len(self.weights))
        self.sds = arrays.vector("sds", sds, len(self.weights), sign="positive")
        self.mean = float(self.weights @ self.means)
        self.variance = float(self.weights @ (self.sds**2 + (self.means - self.mean) ** 2))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        errors, picked = rng.random(count), np.zeros(count, np.min_scalar_type(len(self.weights)))
        for edge in np.cumsum(self.weights)[:-1]:  # many times quicker than a search, for a few components
            picked += errors > edge
        for start in range(0, count, BLOCK):
            block, components = errors[start : start + BLOCK], picked[start : start + BLOCK].astype(np.intp)
            rng.standard_normal(out=block)
            block *= self.sds.take(components)
            block += self.means.take(components)
        return errors

    def log_terms(self, errors: Floats) -> Floats:
        """The log of each component's weighted density, along a new first axis."""
        shape = (-1,) + (1,) * np.ndim(errors)
        log_peaks = np.log(self.weights / self.sds) - LOG_ROOT_TWO_PI
        scores = (errors - self.means.reshape(shape)) / self.sds.reshape(shape)
        return log_peaks.reshape(shape) - scores**2 / 2

    def log_density(self, errors: Floats) -> Floats:
        return np.logaddexp.reduce(self.log_terms(errors))

    def __repr__(self) -> str:
        parts = zip(self.weights, self.means, self.sds, strict=True)
        terms = " + ".join(f"{weight:.3g} N({mean:.4g}, {sd:.4g}²)" for weight, mean, sd in parts)
        return terms.removeprefix("1 ") if len(self.weights) == 1 else terms


class StudentT:
    """Heavy tails: a density proportional to (1 + (e / scale)² / dof)^(−(dof + 1) / 2).

    `dof` must be above 2, so that the variance, scale² dof / (dof − 2), exists.

    >>> StudentT(dof=4, scale=1).variance
    2.0
    """

    mean = 0.0

    def __init__(self, dof: float, scale: float) -> None:
        self.dof, self.scale = _positive("dof", dof), _positive("scale", scale)
        if self.dof <= 2:
            raise InputError(f"`dof` is {self.dof:g}, but must be above 2, or the noise has no variance.")
        self.variance = self.scale * self.scale * self.dof / (self.dof - 2)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.scale * rng.standard_t(self.dof, count)

    def log_density(self, errors: Floats) -> Floats:
        power = (self.dof + 1) / 2
        log_peak = math.lgamma(power) - math.lgamma(self.dof / 2) - math.log(self.dof * math.pi) / 2
        return log_peak - math.log(self.scale) - power * np.log1p((errors / self.scale) ** 2 / self.dof)

    def __repr__(self) -> str:
        return f"Student t (dof {self.dof:g}, scale {self.scale:.4g})"


class Laplace:
    """The density exp(−|e| / scale) / (2 scale), whose variance is 2 scale².

    >>> Laplace(scale=3).variance
    18.0
    """

    mean = 0.0

    def __init__(self, scale: float) -> None:
        self.scale = _positive("scale", scale)
        self.variance = 2 * self.scale * self.scale

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.laplace(0.0, self.scale, count)

    def log_density(self, errors: Floats) -> Floats:
        return -np.abs(errors) / self.scale - math.log(2 * self.scale)

    def __repr__(self) -> str:
        return f"Laplace (scale {self.scale:.4g})"


class JointMixture:
    """A Gaussian mixture of several variables, to serve as the `reference` of `sampled_kld`.

    `means` has a row per component, and `covariances` a matrix, a diagonal or a scalar per component.

    >>> JointMixture([0.9, 0.1], [[0, 0], [3, 3]], [1, [4, 9]]).sample(np.random.default_rng(0), 5).shape
    (5, 2)
    """

    def __init__(self, weights: Any, means: Any, covariances: Any) -> None:
        self.weights = _weights(weights)
        self.means = arrays.matrix("means", means, rows=len(self.weights))
        if not hasattr(covariances, "__len__") or len(covariances) != len(self.weights):
            raise InputError(f"`covariances` must have {len(self.weights)} entries, one per component.")
        size = self.means.shape[1]
        self.roots = [
            np.linalg.cholesky(arrays.covariance("covariances", matrix, size, definite=True))
            for matrix in covariances
        ]

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        picked = rng.choice(len(self.weights), count, p=self.weights)
        draws = rng.standard_normal((count, self.means.shape[1]))
        for component, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            draws[picked == component] = mean + draws[picked == component] @ root.T
        return draws


def draw(source: Any, rng: np.random.Generator, count: int) -> Floats:
    """`count` draws from one of our models, a user's, or a SciPy distribution of either generation."""
    if hasattr(source, "rvs"):
        draws = source.rvs(size=count, random_state=rng)
    else:
        draws = source.sample(count, rng=rng) if hasattr(source, "logpdf") else source.sample(rng, count)
    draws = arrays.numbers("sample", draws)
    if draws.shape[:1] != (count,):
        raise InputError(f"`sample` was asked for {count} draws, but gave an array of shape {draws.shape}.")
    return draws


def can_sample(source: Any) -> bool:
    """Whether `draw` knows how to use `source`. A table of data may have a `sample` method, but is none."""
    return (hasattr(source, "sample") or hasattr(source, "rvs")) and not hasattr(source, "__array__")


class Foreign:
    """A user's or SciPy's distribution, checked, with its mean and variance estimated from fixed draws."""

    DRAWS = 2**16

    def __init__(self, source: Any) -> None:
        self._source = source
        self._log_density = getattr(source, "log_density", None) or getattr(source, "logpdf", None)
        if self._log_density is None:
            raise InputError("a noise model needs `log_density(errors)` beside `sample(rng, count)`.")
        self.draws = self.sample(np.random.default_rng(0), self.DRAWS)
        if self.draws.ndim != 1 or np.ptp(np.quantile(self.draws, [0.25, 0.75])) == 0:
            raise InputError("`sample` must give one number per draw, from a continuous distribution.")
        if np.isfinite(self.log_density(self.draws)).mean() < 0.999:
            raise InputError("`log_density` is not finite at errors that `sample` gives. Do they match?")
        self.mean, self.variance = float(self.draws.mean()), float(self.draws.var())

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return draw(self._source, rng, count)

    def log_density(self, errors: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = np.asarray(self._log_density(errors), np.float64)  # type: ignore[misc]
        if values.shape != errors.shape:
            raise InputError(f"`log_density` must give one value per error, not shape {values.shape}.")
        return values

    def __repr__(self) -> str:
        return f"a model given in Python (mean {self.mean:.3g}, sd {self.variance**0.5:.3g})"


Model = Mixture | StudentT | Laplace | Foreign


def noise_models(noise: Any, size: int) -> list[Model]:
    """One model per candidate, from one entry or a list of them. A number is the variance of a Gaussian."""
    listed = isinstance(noise, list | tuple) or (not can_sample(noise) and np.ndim(noise) > 0)
    entries = list(noise) if listed else [noise] * size
    if len(entries) != size:
        raise InputError(f"`noise` has {len(entries)} entries, but must be one, or one per row: {size}.")
    known: dict[int, Model] = {}
    for number, entry in enumerate(entries):
        if id(entry) not in known:
            with located(f"`noise`, entry {number + 1}"):
                known[id(entry)] = _model(entry)
    return [known[id(entry)] for entry in entries]


def _model(entry: Any) -> Model:
    if type(entry) in (Mixture, StudentT, Laplace):  # a subclass may have changed the density
        return entry
    if can_sample(entry):
        return Foreign(entry)
    if np.ndim(entry) or np.asarray(entry).dtype.kind not in "iuf":
        raise InputError("give a variance, or a model with `sample(rng, count)` and `log_density(errors)`.")
    return Mixture(1.0, 0.0, math.sqrt(_positive("variance", entry)))
