"""A Gaussian mixture fitted to a sensor's recorded errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError
from snd_jax.plants.noise.distributions import Mixture

MOST_COMPONENTS = 8
TRIED_COMPONENTS = 4
ERRORS_PER_COMPONENT = 10
# Errors are pooled on a grid of this many steps per spread, so that a long record costs no more time.
STEPS_PER_SPREAD = 400
SCOUTING_ROUNDS = 25
ROUNDS = 500


def fit_mixture(errors: Any, components: int | None = None) -> Mixture:
    """The Gaussian mixture of greatest likelihood for `errors`, which are readings minus true values.

    Expectation-maximisation runs from several fixed starts, so the fit is repeatable. Without `components`,
    1 to 4 are tried and the Bayesian information criterion picks. The errors are taken as independent. No
    component is narrower than the record's resolution, so rounded readings do not become spikes.

    >>> truth = Mixture([0.7, 0.3], [3, -7], 0.5)
    >>> fit_mixture(truth.sample(np.random.default_rng(0), 5000)).means.round(1).tolist()
    [3.0, -7.0]
    """
    record = arrays.numbers("errors", errors)
    if record.ndim != 1:
        raise InputError(f"`errors` must be one list of numbers, not of shape {record.shape}.")
    if components is not None and components not in range(1, MOST_COMPONENTS + 1):
        raise InputError(f"`components` must be from 1 to {MOST_COMPONENTS}, not {components!r}.")
    if len(record) < (needed := ERRORS_PER_COMPONENT * (components or 1)):
        raise InputError(f"{len(record)} recorded errors are too few for this fit, which needs {needed}.")
    if np.ptp(record) == 0:
        raise InputError(f"every recorded error is {record[0]:g}, so there is no noise to fit.")

    spread = min(record.std(), np.ptp(np.quantile(record, [0.25, 0.75])) or np.inf)
    step = spread / STEPS_PER_SPREAD
    _, cell, counts = np.unique(np.round(record / step), return_inverse=True, return_counts=True)
    points = np.bincount(cell, record) / counts
    least_sd = max(float(np.diff(points).min()), step)

    def best(size: int) -> tuple[float, Mixture]:
        scouted = [
            _climb(start, points, counts, least_sd, SCOUTING_ROUNDS) for start in _starts(record, size)
        ]
        likelihood, mixture = _climb(max(scouted, key=_first)[1], points, counts, least_sd, ROUNDS)
        return 2 * likelihood - (3 * size - 1) * np.log(len(record)), mixture

    most = min(TRIED_COMPONENTS, len(record) // ERRORS_PER_COMPONENT)
    fitted = max(map(best, [int(components)] if components else range(1, most + 1)), key=_first)[1]
    order = np.argsort(-fitted.weights, kind="stable")
    return Mixture(fitted.weights[order], fitted.means[order], fitted.sds[order])


def _first(scored: tuple[float, Mixture]) -> float:
    return scored[0]


def _starts(record: Floats, size: int) -> Iterator[Mixture]:
    """Components side by side by mass, side by side by range, inside one another, and at random."""
    even, middles, sd = np.full(size, 1 / size), (np.arange(size) + 0.5) / size, record.std()
    yield Mixture(even, np.quantile(record, middles), sd / size)
    if size > 1:
        low, high = np.quantile(record, [0.002, 0.998])
        yield Mixture(even, np.linspace(low, high, size), sd / size)
        yield Mixture(even, np.median(record), sd * np.geomspace(0.3, 3, size))
        for shares in np.random.default_rng(0).random((3, size)):
            yield Mixture(even, np.quantile(record, shares), sd / size)


def _climb(
    mixture: Mixture, points: Floats, counts: Any, least_sd: float, rounds: int
) -> tuple[float, Mixture]:
    """The log likelihood and the mixture after expectation-maximisation on points with counts."""
    likelihood = -np.inf
    for _ in range(rounds):
        terms = mixture.log_terms(points)
        top = terms.max(axis=0)
        shares = np.exp(terms - top)
        total = shares.sum(axis=0)
        before, likelihood = likelihood, float(counts @ (top + np.log(total)))
        if likelihood - before < 1e-4:
            break
        shares *= counts / total
        masses = shares.sum(axis=1) + 1e-12
        means = shares @ points / masses
        variances = (shares * (points - means[:, None]) ** 2).sum(axis=1) / masses
        mixture = Mixture(masses / masses.sum(), means, np.maximum(np.sqrt(variances), least_sd))
    return likelihood, mixture
