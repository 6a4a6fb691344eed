"""One scenario of a requirement, set up for the search for disturbances. Host code.

Readings that measure the same thing share a direction. The keys are scaled so that their limit is 1.
"""

import numpy as np
from scipy import linalg, sparse

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.structure import Part
from snd_jax.problem import margins
from snd_jax.search.cuts.options import EXACT, Options, incidence
from snd_jax.search.cuts.scope import limit_on_variances, sensors_of

# A weak prior keeps the covariance finite. It is this share of the information of the fullest design, and
# down to a thousandth of that where a limit is loose. It shapes the disturbances, and no cut counts on it.
WEAK_PRIOR = 1e-6
# In the search, an exact reading has this many times the information of the best other one.
NEARLY_EXACT = 1e6
# With more directions than this, their covariances are worked out as they are needed, and not stored.
MOST_STORED = 3000


def _after_losses(options: Options, part: Part, sensors: sparse.csr_array) -> list[sparse.csr_array]:
    """The sensors of each option when none is lost, when its strongest is lost, its two strongest, and so on.

    `sensors` has the information of each sensor on each direction.
    """
    owners = np.zeros(sensors.shape[0], np.int64)
    owners[sensors_of(part)] = part.owners
    held = (options.members @ incidence(owners, options.members.shape[1]).T).tocoo()
    strength = sensors @ (1 / np.maximum(sensors.sum(axis=0), 1e-300))
    order = np.lexsort((-strength[held.col], held.row))
    option, sensor = held.row[order], held.col[order]
    rank = np.arange(len(order)) - np.searchsorted(option, option)
    return [
        sparse.csr_array((held.data[rank >= lost], (option[rank >= lost], sensor[rank >= lost])), held.shape)
        for lost in range(part.lost + 1)
    ]


class ScenarioModel:
    def __init__(self, options: Options, part: Part, ceiling: float) -> None:
        model = part.dense
        assert model is not None
        self.lost = part.lost
        labels, amounts = model.directions
        first = np.unique(labels, return_index=True)[1]
        rows, prior = model.rows[first] / model.leading[first, None], model.prior
        keys = model.keys * np.sqrt(part.weights / limit_on_variances(part, ceiling))[:, None]
        self.directions = len(rows)
        self._rows = sparse.csr_array(np.vstack([rows, keys, prior]))
        self._sizes, self.keys = abs(self._rows), self.directions + np.arange(len(keys))
        """The keys are numbered after the directions."""

        self._scale = np.abs(np.vstack([rows, prior])).max(axis=0)
        self._scale[self._scale == 0] = 1
        is_exact = amounts >= EXACT
        self._exact = np.unique(labels[is_exact])
        self._exact_rows = rows[self._exact] / self._scale
        lengths = ((rows / self._scale) ** 2).sum(axis=1)[labels] + 1e-300
        strongest = max(
            (amounts * lengths)[~is_exact].max(initial=0), ((keys / self._scale) ** 2).sum(axis=1).max()
        )
        readings = incidence(sensors_of(part), sensors_of(part).max() + 1).T

        def sensors(exact: Floats | float) -> sparse.csr_array:
            return sparse.csr_array(
                readings @ incidence(labels, len(rows), np.where(is_exact, exact, amounts))
            )

        held = sparse.vstack(_after_losses(options, part, sensors(strongest / lengths)), "csr")
        self.information = sparse.csr_array(held @ sensors(NEARLY_EXACT * strongest / lengths))
        """The information of each option on each direction. A block of rows follows for each loss."""
        self._proved_information = sparse.csr_array(held @ sensors(EXACT))
        fullest = (held[: len(options)] @ sensors(strongest / lengths)).max(axis=0).toarray().ravel()
        self._factor(np.vstack([rows, keys]), prior, fullest, self.information[options.first].sum(axis=0))

    def _factor(self, variables: Floats, prior: Floats, fullest: Floats, cheapest: Floats) -> None:
        """Factor the covariance of the directions and the keys, with the cheapest option at every place."""
        rows = variables[: self.directions]
        weighted = np.vstack([rows * np.sqrt(fullest)[:, None], prior])
        lengths = np.linalg.norm(weighted, axis=0)
        lengths[lengths == 0] = 1
        _, sizes, axes = linalg.svd(weighted / lengths, full_matrices=False)
        is_seen = sizes > 1e-12 * sizes[0]
        # In these coordinates the fullest design has the identity as its information.
        basis = axes[is_seen].T / sizes[is_seen] / lengths[:, None]
        moved = variables @ basis
        least = (moved[self.directions :] ** 2).sum(axis=1)
        weak = WEAK_PRIOR * np.clip(least[least > 0].min(initial=1.0), 1e-3, 1)
        known = [moved[: self.directions] * np.sqrt(cheapest)[:, None], prior @ basis]
        root = np.linalg.qr(
            np.vstack([known[0][cheapest > 0], known[1], np.sqrt(weak) * np.eye(is_seen.sum())]), "r"
        )
        self.root: Floats = np.ascontiguousarray(linalg.solve_triangular(root, moved.T, trans="T").T)
        """Times its transpose, this is the covariance."""
        self.covariance = self.root @ self.root.T if len(moved) <= MOST_STORED else np.zeros((0, 0))
        self._responses = self.root @ linalg.solve_triangular(root, basis.T, trans="T")

    def disturbances(self, combinations: Floats) -> Floats:
        """The covariance of the unknowns with combinations (..., directions + keys) of those variables."""
        flat = combinations.reshape(-1, combinations.shape[-1])
        used = np.flatnonzero(flat.any(axis=0))
        return np.reshape(flat[:, used] @ self._responses[used], (*combinations.shape[:-1], -1))

    def hidden_from_exact_readings(self, disturbances: Floats) -> Floats:
        """The disturbances, changed so that an exact reading that hardly sees one does not see it at all."""
        if not len(self._exact):
            return disturbances
        scaled, lengths = disturbances * self._scale, np.linalg.norm(self._exact_rows, axis=1) + 1e-300
        for each in scaled:
            seen = np.linalg.norm(each @ self._exact_rows.T, axis=0) / lengths
            rows = (self._exact_rows / lengths[:, None])[seen <= 1e-4 * np.linalg.norm(each)]
            for _ in range(2 * bool(len(rows))):
                each -= np.linalg.lstsq(rows, rows @ each.T, rcond=1e-13)[0].T
        return scaled / self._scale  # type: ignore[no-any-return]

    def seen(self, disturbances: Floats, keys: Ints, *, proved: bool = False) -> tuple[Floats, Floats]:
        """How much of each disturbance every option sees, and how much a design must see beside the prior.

        `disturbances` is (chains, keys of a chain, unknowns), and the first answer is (losses, chains,
        options). Both are shares of the whole need. If `proved`, round-off is allowed for on the safe side.
        """
        chains, width, _ = disturbances.shape
        flat, count = disturbances.reshape(chains * width, -1).T, self.directions
        moves = (self._rows @ flat).reshape(-1, chains, width)
        errors = margins.SUM * (self._sizes @ np.abs(flat)).reshape(moves.shape) if proved else 0 * moves
        own = keys, np.arange(chains)[:, None], np.arange(width)
        need = np.maximum((moves[own] - errors[own]).sum(axis=1), 0) ** 2
        squares = ((np.abs(moves) + errors) ** 2).sum(axis=2)
        if proved and len(self._exact):
            reach = np.outer(
                (self._exact_rows**2).sum(axis=1), ((disturbances * self._scale) ** 2).sum(axis=(1, 2))
            )
            squares[self._exact] *= (moves[self._exact] ** 2).sum(axis=2) > margins.ROW**2 * reach
        is_moved = (need > 0) & np.isfinite(squares).all(axis=0) & (need > 1e-100 * squares.max(axis=0))
        squares = np.where(is_moved, squares, 0) / np.where(is_moved, need, 1)
        by_option = (self._proved_information if proved else self.information) @ squares[:count]
        # A design's value may be below its true one by the criterion's accuracy, or twice that once squared.
        left = margins.lowered(1.0, 2 * margins.ACCURACY) - squares[count + len(self.keys) :].sum(axis=0)
        return by_option.reshape(self.lost + 1, -1, chains).swapaxes(1, 2), np.where(is_moved, left, 0)
