"""The keys of [[sensors]] that say how noisy a sensor is."""

from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, listed
from snd_jax.study.tables.base import Covariance, Figures, Table


class NoiseKeys(Table):
    """Exactly one of these is given."""

    percent: Figures | None = None
    sd: Figures | None = None
    variance: Figures | None = None
    covariance: Covariance | None = None

    def noise(self, places: list[str], nominal: Floats) -> tuple[Floats, list[Any]]:
        """The variance at each place, and its noise model: None for a Gaussian with mean zero."""
        given = [key for key in NoiseKeys.model_fields if getattr(self, key) is not None]
        if len(given) != 1:
            keys = listed(f"`{key}`" for key in given or NoiseKeys.model_fields)
            raise InputError(f"say how precise the sensor is, with exactly one of {keys}.")
        return self._gaussian(given[0], places, nominal), [None] * len(places)

    def _gaussian(self, key: str, places: list[str], nominal: Floats) -> Floats:
        if key == "covariance":
            return np.diag(arrays.covariance(key, self.covariance, len(places), definite=True))
        figures = arrays.vector(key, getattr(self, key), len(places), sign="positive")
        if key == "variance":
            return figures
        if key == "sd":
            return figures**2
        for place, usual in zip(places, nominal, strict=True):
            if usual == 0 or np.isnan(usual):
                cause = "is 0, which would make the sensor noiseless" if usual == 0 else "is not given"
                raise InputError(
                    f"`percent` needs the nominal value (`flow`) of {place!r}, but that {cause}. "
                    "Give the value, or use `sd` there."
                )
        return (figures / 100 * nominal) ** 2
