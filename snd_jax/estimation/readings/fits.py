"""What a weighted least-squares fit gives for each row of readings, whichever way it is computed.

With V the covariance of a row's readings and a their adjustments (reading minus reconciled value), the
scores are d = V⁻¹a. Their covariance is Ω, and a bias b in the readings moves them by Ω b. So the bias of
meter j alone is estimated by d_j / Ω_jj, and d_j / √Ω_jj is standard normal if no meter has one. That is the
measurement test of greatest power (Tamhane, 1982).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints

# An exact reading is given this share of a typical variance, so that exact readings may check each other.
EXACT = 1e-13


class Fits(NamedTuple):
    """Each array has the rows on its first axis. A row that has not converged has no other figures."""

    values: Floats  # of each variable; NaN where it is not observable
    variances: Floats  # of those values
    scores: Floats  # d_j of each meter
    information: Floats  # Ω_jj; this and the score are 0 for a reading that is missing or not redundant
    statistic: Floats  # aᵀ V⁻¹ a, which is χ² if no meter has a bias
    freedom: Ints  # its degrees of freedom
    converged: Bools

    def standardised(self) -> Floats:
        """The statistic of the measurement test; 0 where nothing checks a reading."""
        return self.scores / np.sqrt(np.where(self.information > 0, self.information, 1.0))

    def take(self, rows: Ints | Bools) -> "Fits":
        return Fits._make(array[rows] for array in self)

    def put(self, rows: Ints, fits: "Fits") -> None:
        for array, part in zip(self, fits, strict=True):
            array[rows] = part


Fitter = Callable[[Floats, Floats], Fits]
"""From (rows, meters) readings and weights to their fits.

A weight divides the meter's variance, as the number of readings in a mean does. A missing reading has the
weight 0, and may be NaN.
"""


def distinct_rows(weights: Floats) -> tuple[Floats, Ints]:
    """The distinct rows, and the number of each row among them. Sorting them would take far longer."""
    numbers: dict[bytes, int] = {}
    pattern = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in weights], np.int64)
    return weights[np.unique(pattern, return_index=True)[1]], pattern
