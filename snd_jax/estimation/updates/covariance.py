"""The channels of variables with a prior covariance. A fit costs the size of the design. Host code."""

import numpy as np
from scipy import linalg

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.models import CovarianceModel, DenseModel, row_labels
from snd_jax.estimation.updates.base import by_rank
from snd_jax.estimation.updates.posterior import Posterior, Selection

# An exact reading is given this share of its variable's prior variance as noise.
EXACT = 1e-9
# A dense model with at least this many unknowns, and not many more variables, is quicker in this form.
MANY_UNKNOWNS, MOST_VARIABLES_EACH = 128, 4


def as_covariance(model: DenseModel) -> CovarianceModel | None:
    """A model with many unknowns and a regular prior, as the covariance of what it reads and of its keys."""
    unknowns, variables = model.rows.shape[1], len(model.rows) + len(model.keys)
    if not MANY_UNKNOWNS <= unknowns <= len(model.prior) or variables > MOST_VARIABLES_EACH * unknowns:
        return None
    lower, failed = linalg.lapack.dpotrf(known := model.prior.T @ model.prior, lower=True)
    if failed or (np.diag(lower) ** 2 / np.diag(known)).min() < 1e-13:
        return None
    both = np.vstack([model.rows, model.keys])
    _, first, at = np.unique(row_labels(both), return_index=True, return_inverse=True)
    root = linalg.solve_triangular(lower, both[first].T, lower=True, check_finite=False)
    return CovarianceModel(root.T @ root, at[: len(model.rows)], model.variance, at[len(model.rows) :])


class CovarianceChannels:
    def __init__(self, model: CovarianceModel, readings: Ints) -> None:
        self.covariance, self.at, self.keys = model.covariance, model.at[readings], model.keys
        self.diagonal = np.diag(model.covariance).copy()
        self.most_information = 1 / (EXACT * np.where(self.diagonal > 0, self.diagonal, 1.0)[self.at])
        self.largest_variances = np.full(len(self.keys), np.inf)
        self._prior_squares: dict[bytes, Floats] = {}

    def fit(self, information: Floats) -> "CovarianceFit":
        return CovarianceFit(self, information)

    def posterior(self, information: Floats, weights: Floats | None = None) -> Posterior:
        fit, size = self.fit(information), len(self.covariance)
        updates = fit.whitening @ self.covariance[self.at[fit.taken]]
        variances, squares = self.diagonal - (updates**2).sum(axis=0), np.zeros(size)
        if weights is not None:
            spread = np.bincount(self.keys, weights, size)
            if (known := spread.tobytes()) not in self._prior_squares:
                self._prior_squares = {
                    known: np.einsum("ij,ij,j->i", self.covariance, self.covariance, spread)
                }
            weighted = updates * spread
            change = (weighted @ updates.T) @ updates - 2 * weighted @ self.covariance
            squares = self._prior_squares[known] + (change * updates).sum(axis=0)
        operators = Selection(self.at, size), Selection(self.keys, size)
        found = Posterior(
            self.covariance, *operators, weights, variances[self.at], variances[self.keys], squares[self.at]
        )
        found.updates = updates
        return found

    def distances(self, centre: int, is_key: bool, best: Floats) -> Floats:
        """By the prior correlation."""
        shared = self.covariance[(self.keys if is_key else self.at)[centre], self.at]
        return by_rank(shared**2 * self.most_information)


class CovarianceFit:
    def __init__(self, channels: CovarianceChannels, information: Floats) -> None:
        self.channels, self.taken = channels, np.flatnonzero(information)
        self._at, self._information = channels.at[self.taken], information[self.taken]
        joint = channels.covariance[np.ix_(self._at, self._at)] + np.diag(1 / self._information)
        self.whitening = np.linalg.inv(np.linalg.cholesky(joint))
        """The inverse of the Cholesky factor of the readings' covariance."""

    def _whitened(self, keys: Ints | slice) -> Floats:
        return self.whitening @ self.channels.covariance[self._at][:, self.channels.keys[keys]]

    def responses(self, channels: Ints) -> tuple[Floats, Floats]:
        columns = self.whitening[:, np.searchsorted(self.taken, channels)]
        return self.whitening.T @ columns, self._whitened(slice(None)).T @ columns

    def gains(self, keys: Ints) -> Floats:
        return self.whitening.T @ self._whitened(keys)

    def variances(self, keys: Ints) -> Floats:
        return self.channels.diagonal[self.channels.keys[keys]] - (self._whitened(keys) ** 2).sum(axis=0)

    def log_det(self) -> float:
        """Of all the variables, less its value with no reading."""
        return float(2 * np.log(np.diag(self.whitening)).sum() - np.log(self._information).sum())
