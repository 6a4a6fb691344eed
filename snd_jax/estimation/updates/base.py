"""The interface that every form of model gives to rank-one updates. Host code."""

from typing import Protocol

import numpy as np

from snd_jax.arrays import Floats, Ints


class Fit(Protocol):
    """The least-squares fit from some channels.

    With V their variances, the adjustments of readings y are V T y, and the keys' estimates are λ y. Raising
    the variance of channel i by Δ raises that of key j by λⱼᵢ² / (1/Δ + Tᵢᵢ).
    """

    taken: Ints
    """The channels that have some information, in rising order."""

    def responses(self, channels: Ints) -> tuple[Floats, Floats]:
        """The columns of T and of λ for these `channels`. T has a row for each of `taken`."""

    def gains(self, keys: Ints) -> Floats:
        """The (taken, keys) gains of these keys."""

    def variances(self, keys: Ints) -> Floats:
        """The variances of these keys; +inf where one is not estimable."""

    def log_det(self) -> float:
        """log det of the covariance of all the keys."""


class Channels(Protocol):
    """Some readings of a model, whose information a search may vary."""

    most_information: Floats
    """For each channel, the information that stands for an exact reading."""

    def fit(self, information: Floats) -> Fit: ...

    def distances(self, centre: int, is_key: bool, best: Floats) -> Floats:
        """How unrelated each channel is to one channel or key, given the `best` information of each.

        A difference of about 1 is a small one.
        """


def unit_columns(size: int, rows: Ints) -> Floats:
    """The (size, k) columns of the identity that pick out `rows`."""
    columns = np.zeros((size, len(rows)), order="F")
    columns[rows, np.arange(len(rows))] = 1
    return columns


def by_rank(closeness: Floats) -> Floats:
    """Distances that grow with the logarithm of the rank in `closeness`, along the last axis."""
    return np.log2(1.0 + np.argsort(np.argsort(-closeness, axis=-1), axis=-1))
