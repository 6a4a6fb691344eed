"""Node bounds against brute force: none may cut off a design that is at or below the cutoff."""

import itertools

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.criteria.base import values_of
from snd_jax.problem import prices_of
from snd_jax.search import driver
from snd_jax.search.checkpoint import Held
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task
from snd_jax.search.tree import bounds, copies, leaves
from snd_jax.search.tree.bounds import factorisation, newton
from snd_jax.search.tree.bounds.base import Bounds, NodeBatch, NodeBound
from snd_jax.search.tree.nodes import encode, join
from snd_jax.search.tree.root import relaxed_weights
from snd_jax.search.tree.search import prove
from tests.problems import brute_force, every_mask, problem_of


def information(rows, prior, masks):
    return prior + np.einsum("bn,ni,nj->bij", 1.0 * masks, rows, rows)


def assert_never_cuts_off(bound, choices, values, rng):
    """Split random nodes at a random cutoff. Returns the share of the worse designs that were ruled out."""
    space, cutoff = bound.task.space, np.quantile(values[values < np.inf], 0.02)
    allowed = space.valid & (rng.random((24, *space.valid.shape)) < 0.85)
    allowed[np.arange(24)[:, None], choices[rng.choice(len(choices), 24)], space.index] = True
    weights = allowed * rng.random(allowed.shape) ** 4
    nodes = join([bound.root(1.0 * space.valid, -np.inf)] * 24)
    nodes = nodes._replace(codes=encode(weights / weights.sum(axis=1, keepdims=True), allowed))
    children = bound.split(nodes, cutoff).children
    in_node = allowed[:, choices, space.index].all(axis=2)
    in_child = (children.codes > 0)[:, choices, space.index].all(axis=2)
    kept = in_child & (children.bounds[:, None] <= values + 1e-9 * (1 + np.abs(values)))
    times_kept = kept.reshape(24, 2, -1).sum(axis=1)
    np.testing.assert_array_equal(times_kept[:, values < cutoff], in_node[:, values < cutoff])
    is_open = (in_child & (children.bounds[:, None] <= cutoff)).reshape(24, 2, -1).any(axis=1)
    return 1 - is_open[:, values > cutoff].sum() / in_node[:, values > cutoff].sum()


def with_prior(seed, unknowns):
    """Precise sensors whose strengths span three decades, a weak prior, and each kind of limit in turn."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(12, unknowns)) * 10 ** rng.uniform(0, 3, (12, 1))
    root = rng.normal(size=(2 * unknowns, unknowns))
    limits = [{"count": 4}, {"costs": rng.uniform(1, 2, 12), "budget": 5}][seed % 2]
    criterion = snd.criteria.d_optimal(rows, 1.0, prior=root.T @ root)
    problem = snd.Problem(criterion, installed=[0], forbidden=[1], **limits)
    masks = every_mask(12)[problem.within_limits(every_mask(12))]
    return problem, masks, -np.linalg.slogdet(information(rows, root.T @ root, masks))[1]


@pytest.mark.parametrize("unknowns", [8, 13], ids=["more sensors than unknowns", "fewer"])
def test_every_plane_of_the_factorisation_bound_is_below_every_design(unknowns):
    for seed in range(12):
        problem, masks, values = with_prior(seed, unknowns)
        function, weights = (
            factorisation.factorised(problem),
            np.random.default_rng(seed).random((8, 12)) ** 3,
        )
        heights, gradients = map(np.asarray, function.cut(np.vstack([weights, masks[-8:]])))
        planes = heights[:8, None] + gradients[:8] @ masks.T - (gradients[:8] * weights).sum(axis=1)[:, None]
        assert (planes <= values + 1e-8).all()
        np.testing.assert_allclose(heights[8:], values[-8:], atol=1e-6)


def test_the_factorisation_bound_keeps_the_good_designs_and_is_close_at_the_root():
    shares = []
    for seed in range(0, 16, 2):
        problem, masks, values = with_prior(seed, 8)
        task = Task(problem, Settings())
        assert factorisation.FactorisationBound.applies(problem)
        bound = factorisation.FactorisationBound(task)
        choices = task.space.choices(masks)
        shares.append(assert_never_cuts_off(bound, choices, values, np.random.default_rng(seed)))
        list(relaxed_weights(task, thorough=False))
        assert values.min() - 1.5 < task.pool.bound <= values.min() + 1e-8
    assert np.mean(shares) > 0.25


def test_the_factorisation_bound_needs_a_regular_prior_and_precise_sensors():
    rows = np.random.default_rng(0).normal(size=(12, 8))
    for variance, prior, applies in [(1e-4, np.eye(8), True), (1e4, np.eye(8), False), (1e-4, None, False)]:
        problem = snd.Problem(snd.criteria.d_optimal(rows, variance, prior=prior), count=4)
        assert factorisation.FactorisationBound.applies(problem) == applies


def repeated(seed, name):
    """Six sensors with two copies each, in any order. Odd seeds have a prior and a wide range of sizes."""
    rng = np.random.default_rng(seed)
    distinct = rng.normal(size=(6, 3)) * 10 ** rng.uniform(0, 2 * (seed % 2), (6, 1))
    rows, prior = rng.permutation(np.repeat(distinct, 2, axis=0)), np.eye(3) * (seed % 2)
    build = getattr(snd.criteria, f"{name}_optimal")
    problem = snd.Problem(build(rows, 1.0, prior=prior if seed % 2 else None), count=int(rng.integers(3, 7)))
    masks = every_mask(12)[every_mask(12).sum(axis=1) == problem.count]
    spectra = np.linalg.eigvalsh(information(rows, prior, masks))
    is_regular, spectra = spectra[:, 0] > 1e-9, np.abs(spectra) + 1e-300
    values = (1 / spectra if name == "a" else -np.log(spectra)).sum(axis=1)
    return problem, masks, np.where(is_regular, values, np.inf)


@pytest.fixture
def newton_always(monkeypatch):
    monkeypatch.setattr(newton, "LEAST_DESIGNS", 0)
    monkeypatch.setattr(leaves, "LEAF_BITS", 1)


@pytest.mark.parametrize("name", ["a", "d"])
def test_newton_steps_keep_the_good_designs_and_rule_out_most_others(name, newton_always):
    shares = []
    for seed in range(40):
        problem, masks, values = repeated(seed, name)
        grouped = copies.merged(Task(problem, Settings()))
        bound = bounds.relaxation_for(grouped)
        assert isinstance(bound, newton.NewtonBound)
        choices = grouped.space.choices(masks)
        shares.append(assert_never_cuts_off(bound, choices, values, np.random.default_rng(seed)))
    assert np.mean(shares) > 0.5


def test_repeated_rows_are_proved_as_integer_variables_and_every_tie_is_listed(newton_always):
    for seed, way in itertools.product(range(0, 12, 2), ("straight", "in turns")):
        problem, masks, values = repeated(seed, "d")
        held, turn = Held({}, interval=0), 0 if way == "in turns" else np.inf
        while (result := driver.run(problem, Settings("exact"), checkpoint=held, turn=turn)).stopped:
            assert held.parts["search"]["codes"].shape[1:] == (3, 6)
        assert (result.status, result.value) == ("optimal", pytest.approx(values.min()))
        ties = masks[values <= values.min() + 1e-9]
        assert sorted([result.mask.tolist(), *result.ties.tolist()]) == sorted(ties.tolist())


def test_copies_with_different_prices_or_constraints_stay_apart():
    problem = repeated(0, "d")[0]
    for changes in (
        {"costs": np.arange(12.0)},
        {"constraints": [snd.problem.Constraint(np.arange(12), ub=30)]},
    ):
        task = Task(problem.replace(**changes), Settings())
        assert copies.merged(task) is task


class ProbingBound(NodeBound):
    """A bound as a newcomer would add one: it fixes what a requirement needs, and what is then too dear."""

    fixings = 0

    @staticmethod
    def applies(problem):
        return problem.objectives[0].traits.linear

    def __call__(self, nodes, cutoff):
        problem = self.task.problem
        (requirement,), prices = problem.require, prices_of(problem.objectives[0])
        without = nodes.possible[:, None] & ~np.eye(problem.size, dtype=bool)
        fails = values_of(requirement.criterion, without.reshape(-1, problem.size)) > requirement.ceiling
        on = nodes.on | fails.reshape(len(nodes), -1) & nodes.possible
        off = ~on & ((on @ prices)[:, None] + prices > cutoff + 1e-9)
        ProbingBound.fixings += (on & ~nodes.on).sum() + (off & nodes.possible).sum()
        return Bounds(on @ prices - 1e-9, on, off)


def test_a_registered_bound_is_used_and_its_fixings_are_applied(monkeypatch):
    monkeypatch.setattr(leaves, "LEAF_BITS", 1)
    visited = []
    for registered in ([], [ProbingBound]):
        monkeypatch.setattr(bounds, "BOUNDS", [*bounds.BOUNDS, *registered])
        visited.append(0)
        for seed in range(6):
            task = Task(problem_of("g", "least cost", seed), Settings())
            list(prove(task))
            assert task.pool.best == pytest.approx(brute_force(task.problem)[1].min(initial=np.inf))
            visited[-1] += task.snapshot()["visited"]
    assert ProbingBound.fixings > 0
    assert task.notes[0].startswith("Node bounds used: convex, monotone") and "probing" in task.notes[0]
    assert visited[1] < visited[0]


def test_fixings_of_candidates_remove_the_options_that_disagree():
    space = Task(problem_of("t", "two per place", 0), Settings()).space
    nodes, only = NodeBatch(space, space.valid[None], np.zeros(1, bool)), np.eye(12, dtype=bool)[:, None]
    allowed = nodes.after(Bounds(np.zeros(1), on=only[0], off=only[1] | only[5]))
    assert [space.options[0][option] for option in np.flatnonzero(allowed[0, :, 0])] == [(0,), (0, 2)]
    narrowed = NodeBatch(space, allowed, nodes.relaxed)
    np.testing.assert_array_equal([narrowed.on, ~narrowed.possible], [only[0], only[1] | only[5]])
