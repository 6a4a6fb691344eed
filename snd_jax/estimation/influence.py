"""How each reading of one design moves the estimates, from a single factorisation. Host code.

With H the readings' rows at unit noise, K the keys and Σ the covariance of the unknowns, the gains are K Σ Hᵀ
and the hat matrix is H Σ Hᵀ. A key's variance is the sum of its squared gains, plus what the prior leaves.
Dropping or adding the readings S changes it by −gₛᵀ (D + hatₛₛ)⁻¹ gₛ, where D is −1 or +1 on its diagonal.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.estimation.models import CovarianceModel, DenseModel, FilterModel, GraphModel, Model

# A pivot this small beside the first is zero, and so is a share of a reading that the others check.
NEGLIGIBLE = 1e-11
# A filter is followed for at most this many steps, and multiplications.
MOST_STEPS, MOST_WORK = 5000, 1e10


class Influence(NamedTuple):
    """The readings are those taken, then those that might be added. An exact one has no gain."""

    of_keys: Callable[[Ints], tuple[Floats, Floats]]  # some keys' variances, and their gains (keys, readings)
    hat: Callable[[Ints], Floats]  # some of its rows
    has_all_unknowns: bool  # whether the keys determine everything that the readings do
    has_exact: bool  # whether some reading is exact, so that the gains do not say what its loss does


def influence(model: Model, taken: Ints, addable: Ints | None = None) -> Influence | None:
    """The influence of the readings `taken`, if the model is a steady-state one.

    The figures of a key that is not estimable, or of an `addable` reading that is not, mean nothing.
    """
    return _influence(model, tuple(taken.tolist()), () if addable is None else tuple(addable.tolist()))


@functools.lru_cache(maxsize=4)  # a report asks about one design several times
def _influence(model: Model, on: tuple[int, ...], off: tuple[int, ...]) -> Influence | None:
    taken, readings = np.array(on, np.int64), np.array(on + off, np.int64)
    if isinstance(model, GraphModel):
        return _on_graph(model, taken, readings)
    if isinstance(model, CovarianceModel):
        return _on_field(model, taken, readings)
    return _dense(model, taken, readings) if isinstance(model, DenseModel) else None


def _scales(variance: Floats) -> Floats:
    return np.divide(1, np.sqrt(variance), out=np.zeros(len(variance)), where=variance > 0)


def _dense(model: DenseModel, taken: Ints, readings: Ints) -> Influence:
    """By QR with column pivoting, which leaves out the unknowns that the design cannot estimate."""
    from scipy import linalg

    scales = _scales(model.variance[readings])
    rows, prior, keys = model.rows[readings] * scales[:, None], model.prior, model.keys
    sizes = np.linalg.norm(np.vstack([rows[: len(taken)], prior]), axis=0)
    sizes[sizes == 0] = 1
    rows, prior, keys = rows / sizes, prior / sizes, keys / sizes
    if len(exact := model.rows[taken[scales[: len(taken)] == 0]] / sizes):
        free = linalg.null_space(exact / np.maximum(np.linalg.norm(exact, axis=1, keepdims=True), 1e-300))
        rows, prior, keys = rows @ free, prior @ free, keys @ free
    stacked = np.vstack([rows[: len(taken)], prior])
    # Householder's method is accurate for weights of any spread if the heaviest rows come first.
    stacked = stacked[np.argsort(-np.linalg.norm(stacked, axis=1))]
    factor, order = linalg.qr(stacked, mode="r", pivoting=True, overwrite_a=True, check_finite=False)
    pivots = np.abs(factor.diagonal())
    rank = int((pivots > NEGLIGIBLE * pivots.max(initial=0)).sum())

    def whitened(combinations: Floats) -> Floats:
        kept = combinations[:, order[:rank]].T
        return linalg.solve_triangular(factor[:rank, :rank], kept, trans="T", check_finite=False).T

    root = whitened(rows)

    def of_keys(which: Ints) -> tuple[Floats, Floats]:
        roots = whitened(keys[which])
        return (roots**2).sum(axis=1), roots @ root.T

    return Influence(
        of_keys, lambda which: root[which] @ root.T, len(keys) == rank == rows.shape[1], not scales.all()
    )


def _on_graph(model: GraphModel, taken: Ints, readings: Ints) -> Influence:
    """By sparse LU of the least-squares problem under the balances, [W Aᵀ; A 0]."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    graph, scales, streams = model.graph, _scales(model.variance[readings]), model.stream[readings]
    information = np.bincount(model.stream[taken], scales[: len(taken)] ** 2, graph.size)
    is_exact = np.isin(np.arange(graph.size), model.stream[taken[scales[: len(taken)] == 0]])
    # An unmeasured stream that closes a cycle of such streams has no bearing on what is observable.
    varies = ~is_exact & (
        (information > 0) | graph.spanning_forest(np.flatnonzero((information == 0) & ~is_exact))
    )
    kept, unit = np.flatnonzero(varies), np.median(information[information > 0]) if information.any() else 1.0
    ends = np.append(graph.source[kept], graph.target[kept]), np.tile(np.arange(len(kept)), 2)
    balances = sparse.csr_array((np.repeat([-1.0, 1.0], len(kept)), ends), shape=(graph.nodes, len(kept)))
    balances = balances[np.flatnonzero(graph.components(varies) != np.arange(graph.nodes))]
    system = sparse.block_array(
        [[sparse.diags_array(information[kept] / unit), balances.T], [balances, None]]
    )
    solve = splu(system.tocsc()).solve
    position = np.cumsum(varies) - 1

    def covariances(which: Ints) -> Floats:
        """Of some streams' estimates with those of all."""
        sides = np.zeros((system.shape[0], len(which)), order="F")
        sides[position[which], np.arange(len(which))] = varies[which]
        return np.asarray(solve(sides)[position].T * varies / unit)

    def of_keys(which: Ints) -> tuple[Floats, Floats]:
        found = covariances(keys := model.keys[which])
        return found[np.arange(len(keys)), keys], found[:, streams] * scales

    def hat(which: Ints) -> Floats:
        return covariances(streams[which])[:, streams] * scales * scales[which, None]

    return Influence(of_keys, hat, model.keys_determine_all, not scales.all())


def _on_field(model: CovarianceModel, taken: Ints, readings: Ints) -> Influence:
    """By conditioning the prior covariance on the readings."""
    prior, read, at = model.covariance, model.at[taken], model.at[readings]
    scales = _scales(model.variance[readings])
    inverse = np.linalg.pinv(prior[np.ix_(read, read)] + np.diag(model.variance[taken]), hermitian=True)

    def posterior(variables: Ints) -> tuple[Floats, Floats]:
        weights = (shared := prior[np.ix_(variables, read)]) @ inverse
        cross = prior[np.ix_(variables, at)] - weights @ prior[np.ix_(read, at)]
        return prior[variables, variables] - (weights * shared).sum(axis=1), cross * scales

    return Influence(
        lambda which: posterior(model.keys[which]),
        lambda which: posterior(at[which])[1] * scales[which, None],
        has_all_unknowns=False,
        has_exact=not scales.all(),
    )


def after_change(variances: Floats, gains: Floats, hat: Floats, signs: Floats) -> tuple[Floats, Floats]:
    """For each of several changes, the keys' variances, and the rise in the log det of Σ.

    `gains` is (changes, readings, keys) and `hat` (changes, readings, readings), of the readings that each
    change drops (sign −1) or adds (+1).
    """
    values, axes = np.linalg.eigh(hat + signs[..., None] * np.eye(hat.shape[-1]))
    along, is_lost = (axes.mT @ gains) ** 2, np.abs(values) < 100 * NEGLIGIBLE
    values = np.where(is_lost, 1, values)
    after = variances - (along * (~is_lost / values)[..., None]).sum(axis=1)
    needs_it = (along * is_lost[..., None]).sum(axis=1) > NEGLIGIBLE * variances
    rise = np.where(is_lost.any(axis=1), np.inf, -np.log(np.abs(values)).sum(axis=1))
    return np.where(needs_it, np.inf, after), rise


def filter_parts(model: FilterModel, taken: Ints) -> tuple[Floats, Floats] | None:
    """The keys' filtered variances at the last step, and the part of each that each reading's noise causes.

    The filter is run forward, and each key's error is then traced back through it. None if that takes long.
    """
    rows = np.vstack([model.rows[model.row[taken]], model.rows[model.always > 0]])
    information = np.append(model.information[taken], model.always[model.always > 0])
    rows = rows * np.sqrt(information)[:, None]
    periods = np.pad(model.period[taken], (0, len(rows) - len(taken)), constant_values=1)
    most = min(MOST_STEPS, int(MOST_WORK / (10 * (len(model.A) + len(rows) + len(model.keys)) ** 3)))
    if (model.horizon or 1) > most or not np.isfinite(rows).all() or (periods > 1).any():
        return None
    covariance, gains = model.P0, []
    for _ in range(model.horizon or most):
        predicted = model.A @ covariance @ model.A.T + model.Q
        gains.append(np.linalg.solve(rows @ predicted @ rows.T + np.eye(len(rows)), rows @ predicted).T)
        kept = np.eye(len(predicted)) - gains[-1] @ rows
        earlier, covariance = covariance, kept @ predicted @ kept.T + gains[-1] @ gains[-1].T
        if not np.abs(covariance).max() < 1e100:
            return None
        if model.horizon is None and np.allclose(earlier, covariance, rtol=1e-12, atol=0):
            break
    errors, parts = model.keys, np.zeros((len(model.keys), len(rows)))
    for gain in reversed(gains):
        parts += (moved := errors @ gain) ** 2
        errors = (errors - moved @ rows) @ model.A
    return ((model.keys @ covariance) * model.keys).sum(axis=1), parts[:, : len(taken)]
