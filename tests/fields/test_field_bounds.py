"""The bounds on entropy and on a field's variances against brute force, with no incumbent to hide them."""

import itertools

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.plants.spatial import field as field_module
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task
from snd_jax.search.tree import bounds, leaves
from snd_jax.search.tree.bounds import entropy, spectral
from snd_jax.search.tree.entropy import choice, planes, relaxations
from snd_jax.search.tree.root import raise_root_bound
from snd_jax.search.tree.search import prove
from tests.problems import every_mask
from tests.search.test_bounds import assert_never_cuts_off

MASKS = every_mask(10)


def covariance(seed, rank=12):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(10, rank)) * 0.7 ** np.arange(rank) * 10 ** rng.uniform(-0.5, 0.5, (10, 1))
    return root @ root.T


def root_bound(problem):
    list(raise_root_bound(task := Task(problem, Settings())))
    return task.pool.bound


def log_dets(matrix):
    return np.linalg.slogdet(np.where(MASKS[:, None] & MASKS[..., None], matrix, np.eye(10)))[1]


@pytest.mark.parametrize("kind", ["Factorisation", "Complement", "Linx"])
def test_every_plane_is_above_every_subset_and_touches_that_of_its_weights(kind):
    for seed in range(6):
        rng, matrix = np.random.default_rng(seed), covariance(seed, 12 if kind == "Complement" else 6 + seed)
        values, rows = log_dets(matrix), np.arange(8)
        whole = rng.choice(np.flatnonzero((MASKS.sum(axis=1) >= 2) & (MASKS.sum(axis=1) <= 5)), 2)
        x = np.vstack([rng.random((6, 10)) ** (1 + seed % 3), np.clip(MASKS[whole], 1e-9, 1 - 1e-9)])
        bound = getattr(planes, kind)(np.array([matrix] * 8), *[np.zeros(8)] * (kind == "Linx"))
        plane = bound.at(rows, x)
        heights = plane.constant[:, None] + plane.slopes @ MASKS.T
        assert (heights >= values - 1e-10).all()
        np.testing.assert_allclose(heights[[6, 7], whole], values[whole], atol=1e-2)


def problem_of(seed):
    """Entropy, mutual information and the worst of two entropies, under a count or a budget."""
    rng, matrices = np.random.default_rng(seed), [covariance(seed), covariance(seed + 100)]
    fields = [snd.plants.field(covariance=matrix) for matrix in matrices]
    first, second = (log_dets(matrix + 0.01 * np.eye(10)) for matrix in matrices)
    criterion, values = [
        (snd.criteria.entropy(fields[0], 0.01), -first),
        (snd.criteria.mutual_information(fields[0], 0.01), (first.take(-1) - first - first[::-1]) / 2),
        (
            snd.criteria.worst([snd.criteria.entropy(each, 0.01) for each in fields]),
            -np.minimum(first, second),
        ),
    ][seed % 3]
    limits = [{"count": 2 + seed}, {"costs": rng.uniform(1, 2, 10), "budget": 6}][seed % 2]
    problem = snd.Problem(criterion, installed=[0], forbidden=[1], **limits)
    fits = problem.within_limits(MASKS)
    return problem, MASKS[fits], values[fits]


@pytest.mark.parametrize("seed", range(6))
def test_each_bound_keeps_the_good_designs_and_the_highest_is_used(seed, monkeypatch):
    monkeypatch.setattr(choice, "TUNINGS", 3)
    monkeypatch.setattr(leaves, "LEAF_BITS", 1)
    problem, masks, values = problem_of(seed)
    task, heights, shares = Task(problem, Settings()), {}, []
    for kind in (entropy.EntropyFactorisationBound, entropy.ComplementBound, entropy.LinxBound):
        bound = kind(task)
        heights[kind] = bound.root(None, -np.inf).bounds[0]
        shares.append(
            assert_never_cuts_off(bound, task.space.choices(masks), values, np.random.default_rng(seed))
        )
    assert max(shares) > 0.02
    assert values.min() - 2 < max(heights.values()) <= values.min()
    assert bounds.relaxation_type(problem) is max(heights, key=heights.get)
    if seed < 2:
        list(prove(task))
        assert task.pool.closed and task.pool.best == pytest.approx(values.min())


def test_the_bound_from_products_alone_is_true(monkeypatch):
    monkeypatch.setattr(relaxations, "MOST_FACTORISED", 0)
    for seed, axes in itertools.product(range(4), (2, 10)):
        monkeypatch.setattr(relaxations, "MOST_AXES", axes)
        problem, _, values = problem_of(seed)
        assert values.min() - 5 < root_bound(problem) <= values.min()


@pytest.mark.parametrize("few_modes", [0, 64])
def test_the_spectral_bound_is_below_the_least_variance(few_modes, monkeypatch):
    monkeypatch.setattr(field_module, "FEW_MODES", few_modes)
    for seed, noise in enumerate((1e-3, 0.1, 10)):
        prior, subsets = covariance(seed), np.array(list(itertools.combinations(range(10), 3)))
        gains = np.linalg.solve(
            prior[subsets[..., None], subsets[:, None]] + noise * np.eye(3), prior[subsets]
        )
        left = prior.diagonal() - (gains * prior[subsets]).sum(axis=1)
        for name, least in (("a_optimal", left.sum(axis=1).min()), ("g_optimal", left.max(axis=1).min())):
            problem = snd.Problem(
                getattr(snd.criteria, name)(snd.plants.field(covariance=prior), noise), count=3
            )
            assert 0.1 * least < root_bound(problem) <= least


def test_the_eigenvalues_of_a_large_matrix_are_bounded_from_above(monkeypatch):
    monkeypatch.setattr(spectral, "MOST_EXACT", 0)
    x, scale = np.random.default_rng(0).uniform(0.5, 1, (2, 400))
    for length, slack in ((0.1, 1.001), (1e-4, 30)):
        matrix = np.exp(-np.abs(x - x[:, None]) / length)
        ratios = (
            spectral.leading_eigenvalues(matrix, scale, 4)
            / np.linalg.eigvalsh(matrix * np.outer(scale, scale))[:-5:-1]
        )
        assert ((ratios >= 1 - 1e-12) & (ratios < slack)).all()


def test_more_exact_readings_than_modes_are_known_to_be_singular():
    criterion = snd.criteria.entropy(snd.plants.field(covariance=covariance(0, rank=3)), 0)
    assert [root_bound(snd.Problem(criterion, count=count)) == np.inf for count in (3, 4)] == [False, True]
