"""Searches that size their work for a GPU find the same answers, and pad little. They run on the CPU."""

import itertools

import jax
import numpy as np
import pytest

import snd_jax as snd
from experiments.gpu.rows import above_smallest, counted, gpu_sizes
from snd_jax.execution import chunks
from snd_jax.search.enumeration import scan
from snd_jax.search.tree import search
from tests.filtering import by_scipy

SIZE = 17
_rng = np.random.default_rng(3)
ROWS, COSTS = _rng.normal(size=(SIZE, 3)), _rng.integers(1, 9, SIZE)
MASKS = (np.arange(2**SIZE)[:, None] >> np.arange(SIZE) & 1).astype(bool)

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def unoptimised():
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="module")
def traces():
    spectra = np.linalg.eigvalsh(np.tensordot(MASKS, ROWS[:, :, None] * ROWS[:, None, :], 1))
    return np.where(MASKS.sum(axis=1) >= 3, (1 / np.maximum(spectra, 1e-99)).sum(axis=1), np.inf)


def solved(problem, method, **settings):
    """The result, once it is known that each batch above the smallest shape was at least half wanted."""
    with gpu_sizes(), counted() as batches:
        result = snd.solve(problem, method, **settings)
    assert above_smallest(batches)
    assert [batch for batch in above_smallest(batches) if 2 * batch.wanted < batch.computed] == []
    return result


def test_subtrees_give_the_best_and_the_runners_up(traces, monkeypatch):
    monkeypatch.setattr(scan, "TREE_DEPTH", 8)
    monkeypatch.setattr(scan, "ROOT_WORK", 0)
    monkeypatch.setattr(chunks, "GPU_MOST", 128)  # so that there are several rounds
    result = solved(snd.Problem(snd.criteria.a_optimal(ROWS, 1.0), count=8), "enumerate")
    assert (result.status, result.evaluated) == ("optimal", 24310)
    best = np.sort(traces[MASKS.sum(axis=1) == 8])[:9]
    np.testing.assert_allclose([result.value, *result.runner_up_values], best)


def test_a_front_that_is_screened_a_round_ahead_is_exact(traces, monkeypatch):
    monkeypatch.setattr(chunks, "GPU_MOST", 2**14)
    problem = snd.Problem([snd.criteria.cost(COSTS), snd.criteria.a_optimal(ROWS, 1.0)], costs=COSTS)
    result, prices = solved(problem, "enumerate"), MASKS @ COSTS
    best = np.array([traces[prices <= budget].min() for budget in range(COSTS.sum() + 1)])
    steps = np.flatnonzero(best < np.append(np.inf, best[:-1]) - 1e-9)
    assert (result.status, result.evaluated) == ("optimal", 2**SIZE)
    np.testing.assert_allclose(result.front.values, np.column_stack([steps, best[steps]]))


def test_a_tree_that_is_split_in_pieces_proves_the_optimum(monkeypatch):
    monkeypatch.setattr(search, "PIECE", 3)
    problem = snd.Problem(snd.criteria.g_optimal(ROWS, 1.0), count=5)
    chosen = ROWS[np.array(list(itertools.combinations(range(SIZE), 5)))]
    variances = np.diagonal(np.linalg.inv(chosen.mT @ chosen), axis1=1, axis2=2)
    result = solved(problem, "exact")
    assert (result.status, result.value) == ("optimal", pytest.approx(variances.max(axis=1).min()))


@pytest.mark.parametrize("method", ["enumerate", "greedy", "genetic"])
def test_a_kalman_search(method):
    A, C = 0.9 * np.tri(2), np.random.default_rng(0).normal(size=(70, 2))
    values = [by_scipy(A, C, np.eye(2), np.ones(70), mask).sum() for mask in np.eye(70, dtype=bool)]
    search = snd.solve if method == "greedy" else solved  # greedy ranks the sensors on the host
    result = search(snd.Problem(snd.criteria.kalman(A, C, np.eye(2), 1.0), count=1), method)
    assert result.value == pytest.approx(min(values))
