"""The cuts from disturbances, the tree over them and the bound within a budget, against plain NumPy."""

import itertools

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.problem.space import Space
from snd_jax.search.cuts import budget, separators, store
from snd_jax.search.cuts.disturbance import model
from snd_jax.search.cuts.disturbance.separator import DisturbanceCuts
from snd_jax.search.cuts.master import Master
from snd_jax.search.cuts.options import Options
from snd_jax.search.cuts.variances import raise_variance_bound
from snd_jax.search.registry import Settings
from snd_jax.search.task import Task
from tests.search.flowsheets import plants

# Five places each offer a rough and a fine sensor, and have room for both.
PLACES, UNKNOWNS = np.repeat(np.arange(5), 2), 3
MASKS = np.array(list(itertools.product((False, True), repeat=len(PLACES))))
CASES = ["g", "a", "prior", "exact reading", "one lost", "two lost"]


class Plant:
    """A random plant in mixed units, with a limit that a share of the designs meet."""

    def __init__(self, case, seed):
        rng = np.random.default_rng(seed)
        units = 10.0 ** rng.integers(-3, 4, UNKNOWNS)
        self.rows, self.keys = rng.normal(size=(5, UNKNOWNS))[PLACES] * units, rng.normal(size=(2, 3)) * units
        self.variance = rng.uniform(1, 2, 10) * np.tile([1, 0.1], 5)
        self.variance[1] *= case != "exact reading"
        self.prior = np.diag(units**2) * 0.05 * (case == "prior")
        self.prices = rng.integers(5, 20, 10) * np.tile([1.0, 3.0], 5)
        self.lost, self.is_sum = {"one lost": 1, "two lost": 2}.get(case, 0), case == "a"
        self.values = self.variances(MASKS)
        for _ in range(self.lost):
            without = [self.values[np.arange(len(MASKS)) & ~(1 << bit)] for bit in range(10)]
            self.values = np.max(without, axis=0)
        finite = np.unique(self.values[self.values < 1e6])
        self.limit = finite[int(rng.uniform(0.1, 0.5) * len(finite))] * 1.0001
        if self.lost:
            criterion = snd.criteria.residual_precision(
                self.rows, self.variance, of=self.keys, order=self.lost
            )
        else:
            build = snd.criteria.a_optimal if self.is_sum else snd.criteria.g_optimal
            criterion = build(
                self.rows, self.variance, of=self.keys, prior=self.prior if self.prior.any() else None
            )
        require = snd.Requirement(criterion, self.limit ** (0.5 if self.lost else 1))
        self.problem = snd.Problem(
            snd.criteria.cost(self.prices), require=[require], places=PLACES, per_place=2
        )

    def variances(self, masks):
        scale = np.abs(self.rows).max(axis=0)
        rows, keys = self.rows / scale, self.keys / scale
        information = np.einsum("mi,ij,ik->mjk", masks / np.maximum(self.variance, 1e-7), rows, rows)
        covariance = np.linalg.inv(
            information + self.prior / np.outer(scale, scale) + 1e-8 * np.eye(UNKNOWNS)
        )
        each = np.abs(np.einsum("ij,mjk,ik->mi", keys, covariance, keys))
        return each.sum(axis=1) if self.is_sum else each.max(axis=1)

    def sees_enough(self, cut):
        """Which designs see the cut's disturbance well enough, after their worst losses."""
        disturbance = cut.disturbance.T
        moves = ((self.rows @ disturbance) ** 2).sum(axis=1)
        needed = np.trace(self.keys[cut.keys] @ disturbance) ** 2 / self.limit
        with np.errstate(divide="ignore"):
            seen = np.where(moves > 1e-24 * moves.max(), moves / np.maximum(self.variance, 1e-100), 0)
        kept = np.sort(MASKS * seen, axis=1)[:, : 10 - self.lost].sum(axis=1)
        return kept + np.trace(disturbance.T @ self.prior @ disturbance) >= needed * (1 - 1e-9)


def finished(steps):
    for _ in steps:
        pass


@pytest.mark.parametrize("case", CASES)
def test_each_cut_follows_from_its_disturbance(case):
    for seed in range(3):
        plant, rng = Plant(case, seed), np.random.default_rng(seed)
        options = Options(Space(plant.problem), keep_ties=True)
        separate = DisturbanceCuts(options, plant.problem.require[0])
        members = options.members.toarray()
        here = np.equal.outer(PLACES[members.argmax(axis=1)[options.first + 1]][options.place], PLACES)
        designs = 1.0 * (
            (members.sum(axis=1) == MASKS @ members.T) & (members.sum(axis=1) == MASKS @ (1.0 * here.T))
        )
        failing = rng.permutation(designs[plant.values > 1.01 * plant.limit])[:3]
        points = [*failing, 0.7 * failing[0] + 0.3 * designs[-1], 0.6 * designs[0] + 0.4 * designs[-1]]
        for number, point in enumerate(points):
            cuts = separate(point, options.prices, rng)
            assert cuts or number >= len(failing)
            for cut in cuts:
                is_enough = plant.sees_enough(cut)
                assert cut.coefficients @ point < 1 and is_enough[plant.values <= plant.limit].all()
                assert (designs[is_enough] @ cut.coefficients >= 1 - 1e-9).all()


@pytest.mark.parametrize("case", ["g", "one lost"])
def test_these_cuts_alone_prove_the_cheapest_design_even_with_little_memory(monkeypatch, case):
    monkeypatch.setattr(separators, "SEPARATORS", (DisturbanceCuts,))
    monkeypatch.setattr(store, "MOST_ENTRIES", 50)
    monkeypatch.setattr(model, "MOST_STORED", 0)
    for seed in range(3):
        plant = Plant(case, seed)
        task, least = (
            Task(plant.problem, Settings(seed=seed)),
            (MASKS @ plant.prices)[plant.values <= plant.limit].min(),
        )
        for _ in Master(task).steps():
            assert min(task.pool.bound, task.pool.best) <= least
        assert task.pool.closed and task.pool.best == least and task.pool.evaluated < len(MASKS) / 4


@pytest.mark.parametrize("limits", [{"budget": 90}, {"count": 4}])
def test_the_bound_within_a_budget_rises_to_the_optimum(limits):
    plant = Plant("g", 0)
    problem = plant.problem.replace(objective=plant.problem.require[0].criterion, require=(), **limits)
    fits = problem.within_limits(MASKS)
    order = np.flatnonzero(fits)[np.argsort(plant.values[fits])]
    task, least = Task(problem, Settings(time_limit=600)), plant.values[order[0]]
    task.pool.add(MASKS[order[20:21]])
    for _ in budget.raise_bound_by_cuts(task):
        assert task.pool.bound <= least * (1 + 1e-6)
    assert task.pool.closed and task.pool.best == pytest.approx(least, rel=1e-6)


def test_an_option_is_left_out_only_for_a_cheaper_one_that_reads_as_much():
    criterion = snd.criteria.g_optimal([[1.0, 0], [1, 0], [1, 0], [0, 1], [1, 1]], [1, 2, 0.5, 1, 1])
    require = [snd.Requirement(criterion, 5)]
    problem = snd.Problem(snd.criteria.cost([1, 2, 3, 4, 5]), require=require, places=[0, 0, 0, 0, 1])
    assert Options(Space(problem)).members.sum(axis=0).tolist() == [1, 0, 1, 1, 1]
    assert Options(Space(problem), keep_ties=True).members.sum(axis=0).all()


def test_bundles_and_scenarios_keep_the_cuts_and_the_bound_on_the_graph():
    precision = {"criterion": "precision", "of": plants.KEYS, "percent": False}
    owners = [0, 1, 2, 3, 4, 5, 6, 7, 1, 4]
    seasons = [plants.problem(precision, seed=seed, grades=1).objectives[0] for seed in (0, 1)]
    criterion = snd.criteria.worst([snd.criteria.bundled(season, owners) for season in seasons])
    masks, prices = MASKS[::4, :8], np.random.default_rng(0).integers(10, 60, 8)
    values = np.asarray(criterion(masks))
    limit = 1.0001 * np.quantile(values[values < np.inf], 0.3)
    cheapest = snd.Problem(snd.criteria.cost(prices), require=[snd.Requirement(criterion, limit)])
    used = {each.name for each in separators.separators_for(cheapest, Options(Space(cheapest)))}
    assert used == {"bounded gains", "local cover", "cover"}
    task = Task(cheapest, Settings())
    finished(Master(task).steps())
    assert task.pool.closed and task.pool.best == (masks @ prices)[values <= limit].min()
    task, least = Task(snd.Problem(criterion, count=5), Settings()), values[masks.sum(axis=1) == 5].min()
    finished(raise_variance_bound(task))
    assert 0.5 * least < task.pool.bound <= least * (1 + 1e-9)
