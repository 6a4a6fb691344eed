"""The channels of a Kalman filter, ranked from one Riccati and one Lyapunov solve. Host code.

With P the filtered covariance, M = (I − P F) A the closed loop and W = Mᵀ W M + KᵀK, a further reading c of
variance v lowers trace K P Kᵀ by about cᵀ P W P c / (v + cᵀ P c). That is the gain of a steady-state model
with the covariance P and the keys W^½. A sensor that samples every k steps counts as 1/k of one that always
does.
"""

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.models import FilterModel
from snd_jax.estimation.updates.posterior import Posterior, Rows

# Each doubling covers twice as many steps. A mode that nobody sees keeps a large but finite variance.
MOST_DOUBLINGS, LARGEST_VARIANCE = 24, 1e10
SETTLED = 1e-6
# An exact reading is given this much information for each unit of its row's squared length.
EXACT = 1e6


class FilterChannels:
    """The model's states are scaled to variances of about 1."""

    def __init__(self, model: FilterModel, readings: Ints) -> None:
        self.model, self.rows = model, Rows(model.rows[model.row[readings]])
        self._share, lengths = 1 / model.period[readings], (self.rows.matrix**2).sum(axis=1)
        self.most_information = EXACT / np.where(lengths > 0, lengths, 1.0)
        self._always = np.minimum(model.always, EXACT / np.maximum((model.rows**2).sum(axis=1), 1e-300))
        self.keys, self.largest_variances = (
            model.keys,
            1e-4 * LARGEST_VARIANCE * (model.keys**2).sum(axis=1) + 1e-300,
        )
        self._doublings = min(model.horizon.bit_length(), MOST_DOUBLINGS) if model.horizon else MOST_DOUBLINGS

    def _filtered(self, readings: Floats) -> Floats:
        """By structured doubling (Chu, Fan and Lin, 2005), from rows of unit noise."""
        model, identity = self.model, np.eye(len(self.model.A))
        A, G, H = model.A.T, readings.T @ readings, model.Q + 1e-9 * identity
        for _ in range(self._doublings):
            solved = np.linalg.solve(identity + G @ H, np.hstack([A, G]))
            moved, shrunk = np.hsplit(solved, 2)
            change = A.T @ (H @ moved)
            A, G, H = A @ moved, G + A @ shrunk @ A.T, H + (change + change.T) / 2
            if (np.diag(change) <= SETTLED * np.diag(H)).all() or np.diag(H).max() > LARGEST_VARIANCE:
                break
        if model.horizon:
            H = H + A.T @ np.linalg.solve(identity + model.P0 @ G, model.P0) @ A
        shared = readings @ H
        return np.asarray(H - shared.T @ np.linalg.solve(np.eye(len(readings)) + shared @ readings.T, shared))

    def posterior(self, information: Floats, weights: Floats | None = None) -> Posterior:
        model, taken = self.model, np.flatnonzero(information)
        amounts = np.append((information * self._share)[taken], self._always)
        readings = (np.vstack([self.rows.matrix[taken], model.rows]) * np.sqrt(amounts)[:, None])[amounts > 0]
        covariance = self._filtered(readings)
        weights = np.ones(len(model.keys)) if weights is None else weights
        loop, metric = (
            model.A - covariance @ readings.T @ (readings @ model.A),
            model.keys.T * weights @ model.keys,
        )
        for _ in range(self._doublings):
            change = loop.T @ metric @ loop
            metric, loop = metric + change, loop @ loop
            if np.trace(change) <= 1e-3 * np.trace(metric) or not np.abs(loop).max() < LARGEST_VARIANCE**0.5:
                break
        shared = self.rows.matrix @ covariance
        variances, squares = (shared * self.rows.matrix).sum(axis=1), (shared @ metric * shared).sum(axis=1)
        key_variances = (model.keys @ covariance * model.keys).sum(axis=1)
        figures = variances * self._share, key_variances, squares * self._share
        return Posterior(covariance, self.rows, Rows(model.keys), weights, *figures)
