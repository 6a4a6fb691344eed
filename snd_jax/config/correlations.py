"""The covariance of one sensor type's readings, given as such or as their correlations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError
from snd_jax.plants.candidates import Candidate


def noise_covariance(covariance: Any, correlation: Any, offered: Sequence[Candidate]) -> Floats | None:
    """The covariance of the readings of `offered`, or None if their noise is independent."""
    if covariance is None and correlation is None:
        return None
    readings = [reading for candidate in offered for reading in candidate.bundle or (candidate,)]
    if offered[0].period is not None:
        raise InputError("a sensor with a `covariance` cannot have `periods`, nor one with a `correlation`.")
    if correlation is None:
        return arrays.covariance("covariance", covariance, len(readings))
    if covariance is not None or any(reading.noise is not None for reading in readings):
        raise InputError("`correlation` goes with `sd`, `percent`, `percent_of_range` or `variance`.")
    matrix = arrays.matrix("correlation", correlation, rows=len(readings), columns=len(readings))
    if not np.allclose(np.diag(matrix), 1.0) or np.abs(matrix).max() > 1 + arrays.ROUND_OFF:
        raise InputError(
            "`correlation` must have 1 on its diagonal, and the rest between −1 and 1. If these are "
            "variances, give the matrix as `covariance`."
        )
    sds = np.sqrt([reading.variance for reading in readings])
    return arrays.covariance("correlation", matrix, len(readings)) * np.outer(sds, sds)
