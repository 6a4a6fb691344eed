"""Criteria, searches, node bounds and cuts that were added as the manual of release 0.2.0 says still work."""

import itertools
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.criteria.flows import FlowVariances, OnFlowsheet
from snd_jax.criteria.protocols import Approximable, Differentiable, Doubting, Incremental, Sampled
from snd_jax.kernels.pytree import Leaf, pytree, static, static_names
from snd_jax.plants.graph import StreamGraph
from tests.released.interface import RELEASES

# The manual gave only the protocol of a separator.
SEPARATOR = """
import numpy as np

from snd_jax.search.cuts.covering import Cut


class BuySomething:
    time_share = np.inf

    @staticmethod
    def applies(problem, requirement):
        return requirement.criterion(np.zeros(problem.size)) > requirement.at_most

    def __init__(self, problem, requirement):
        self.cut = Cut(np.arange(problem.size), np.ones(problem.size))

    def __call__(self, weights, rng):
        print("separated")
        return [self.cut] if self.cut.at(weights) < 0.5 else []
"""
USE = """
import jax, numpy as np, snd_jax as snd
from snd_jax.search.tree.bounds import PriceBound

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
bound = PriceBound.__call__
PriceBound.__call__ = lambda *arguments: print("bounded") or bound(*arguments)

norm = snd.load_problem("ammonia", {"objective.criterion": "variance_norm", "limits.count": 4})
masks = np.arange(2**norm.size)[:, None] >> np.arange(norm.size) & 1
result = snd.solve(norm, "exact")
assert result.status == "optimal"
assert np.isclose(result.value, np.min(norm.objectives[0](masks[masks.sum(axis=1) == 4])))

rng = np.random.default_rng(0)
reach, prices = rng.uniform(1, 3, (2, 9))
missed = snd.criteria.custom(lambda mask: 1 / (1 + mask @ reach), 9, monotone=True)
masks = np.arange(2**9)[:, None] >> np.arange(9) & 1
best = (masks @ prices)[masks @ reach >= 9].min()
problem = snd.Problem(snd.criteria.cost(prices), require=[snd.Requirement(missed, 0.1)])
for method, status in ("at_random", "feasible"), ("exact", "optimal"), ("cuts", "optimal"):
    result = snd.solve(problem, method)
    assert result.status == status and np.isclose(result.value, best), result
"""


def test_a_criterion_a_search_a_bound_and_a_cut_dropped_into_the_package_are_used(tmp_path):
    package = shutil.copytree(Path(snd.__file__).parent, tmp_path / "snd_jax")
    shutil.copytree(Path(__file__).parents[2] / "configs", package / "configs")
    manual = RELEASES["0.2.0"]
    additions = {
        "config/tables/variance_norm.py": manual["added_criterion"],
        "search/methods/at_random.py": manual["added_search"],
        "search/registry.py": ['METHODS["at_random"] = "methods.at_random"'],
        "search/tree/bounds/price.py": manual["added_bound"],
        "search/tree/bounds/__init__.py": ["from .price import PriceBound", "BOUNDS = [*BOUNDS, PriceBound]"],
        "search/cuts/something.py": [SEPARATOR],
        "search/cuts/separators.py": [
            "from .something import BuySomething",
            "SEPARATORS = (BuySomething, *SEPARATORS)",
        ],
    }
    for name, lines in additions.items():
        with (package / name).open("a", encoding="utf-8") as file:
            file.write("\n".join(lines) + "\n")
    done = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert set(done.stdout.split()) == {"bounded", "separated"}


CALLED = set()
REACH = np.random.default_rng(0).random((4, 16))
PRICES = np.random.default_rng(1).integers(1, 9, 16).astype(float)
MASKS = np.arange(2**16)[:, None] >> np.arange(16) & 1
MISSED = np.exp(-MASKS @ REACH.T)
SIX = MASKS.sum(axis=1) == 6
CONVEX = snd.criteria.Traits(differentiable=True, convex=True, monotone=True)


@pytest.fixture(autouse=True)
def _nothing_called_yet():
    CALLED.clear()


@pytree
class Missed(snd.criteria.Criterion):
    """The least that a tuned criterion gives: the summed chance that each of four faults is missed."""

    reach: Leaf
    faults: tuple = static_names()
    declared: snd.criteria.Traits = static(default=CONVEX)

    @property
    def size(self):
        return self.reach.shape[1]

    @property
    def traits(self):
        return self.declared

    def score(self, masks):
        return jnp.exp(-masks @ self.reach.T).sum(axis=1)


def made(kind, reach=REACH, **options):
    return kind(jnp.asarray(reach), tuple("abcd"[: len(reach)]), **options)


def assert_best_six(result, status="optimal"):
    assert (result.status, result.value) == (status, pytest.approx(MISSED[SIX].sum(axis=1).min()))


def test_a_subclass_that_gives_only_its_score_is_proved():
    assert_best_six(snd.solve(snd.Problem(made(Missed), count=6), "exact"))


@pytree
class Tuned(Missed):
    def chunk(self, batch):
        CALLED.add("chunk")
        return 32

    def explain(self, mask):
        return {"of": list(self.faults)}

    def gradient(self, weights):
        CALLED.add("gradient")
        return self.score(weights), -jnp.exp(-weights @ self.reach.T) @ self.reach

    def cut(self, weights):
        CALLED.add("cut")
        return Differentiable.cut(self, weights)

    def linear_part(self):
        CALLED.add("linear_part")
        return Differentiable.linear_part(self)

    def subsets(self):
        def bounds(criterion, masks, free):
            CALLED.add("subsets")
            dropped = 1 - (jnp.arange(2 ** len(free))[:, None] >> jnp.arange(len(free)) & 1)
            return jnp.exp(-masks @ criterion.reach.T) @ jnp.exp(criterion.reach[:, free] @ dropped.T)

        return bounds

    def swaps(self):
        def estimates(criterion, masks, leaving):
            CALLED.add("swaps")
            reach = jnp.pad(criterion.reach, ((0, 0), (0, 1))).T
            return jnp.exp(reach[leaving] - (masks @ criterion.reach.T)[:, None]) @ jnp.exp(-reach.T)

        return estimates


def test_the_differentiable_and_incremental_hooks_are_used():
    tuned = made(Tuned)
    for method in ("exact", "enumerate"):
        assert_best_six(snd.solve(snd.Problem(tuned, count=6), method))
    assert snd.solve(snd.Problem(tuned, count=6), "relax").value == pytest.approx(
        MISSED[SIX].sum(axis=1).min()
    )
    within = snd.solve(snd.Problem(tuned, costs=PRICES, budget=50), "enumerate")
    assert within.value == pytest.approx(MISSED[MASKS @ PRICES <= 50].sum(axis=1).min())
    assert jax.grad(tuned)(np.zeros(16)) == pytest.approx(-REACH.sum(axis=0))
    assert {"chunk", "gradient", "cut", "linear_part", "subsets", "swaps"} == CALLED
    assert snd.criteria.worst({"only": tuned}).explain(MASKS[63])["of"] == list("abcd")
    assert Incremental.swaps(tuned) is None


@pytree
class Drawn(Missed):
    def staged(self, masks):
        CALLED.add("staged")
        return np.exp(-(masks @ REACH.T)).sum(axis=1)

    def race(self, masks, cutoff):
        CALLED.add("race")
        return Sampled.race(self, masks, cutoff)

    def standard_error(self, masks):
        return np.full(len(masks), 0.25)

    def difference_error(self, masks, other):
        return np.zeros(len(masks))


def test_the_sampled_hooks_are_used():
    drawn = made(Drawn, declared=snd.criteria.Traits(sampled=True))
    result = snd.solve(snd.Problem(drawn, count=6), "enumerate")
    assert_best_six(result)
    assert {"staged", "race"} == CALLED
    assert result.standard_error == 0.25 and len(result.runners_up) and not len(result.indistinct)


@pytree
class Opaque(Missed):
    def lower_bound(self):
        CALLED.add("lower_bound")
        return made(Missed)

    def surrogate(self):
        CALLED.add("surrogate")
        return Approximable.surrogate(self)


def test_a_lower_bound_and_a_surrogate_are_used():
    problem = snd.Problem(made(Opaque, declared=snd.criteria.Traits()), count=6)
    assert snd.solve(problem, "relax").bound > 0
    assert_best_six(snd.solve(problem, "exact"))
    assert {"lower_bound", "surrogate"} == CALLED


@pytree
class Graded(Missed):
    def grades(self):
        CALLED.add("grades")
        return np.arange(self.size), np.zeros(self.size)

    def cheapest(self, prices):
        CALLED.add("cheapest")
        return np.zeros(self.size, bool)


@pytree
class WorstFault(Missed):
    factors: tuple = static(default=(1.0,) * 4)

    def score(self, masks):
        return (jnp.exp(-masks @ self.reach.T) * jnp.array(self.factors)).max(axis=1)

    def relative_to(self, limits):
        return made(WorstFault, factors=tuple(1 / np.asarray(limits)))

    def worst_of(self):
        CALLED.add("worst_of")
        return [(made(Graded, row[None]), factor) for row, factor in zip(REACH, self.factors, strict=True)]


def test_a_requirement_with_a_limit_for_each_part_gets_cuts_for_each():
    limits = [0.1, 0.2, 0.05, 0.3]
    problem = snd.Problem(snd.criteria.cost(PRICES), require=[snd.Requirement(made(WorstFault), limits)])
    result = snd.solve(problem, "cuts")
    assert (result.status, result.value) == (
        "optimal",
        (MASKS @ PRICES)[(limits >= MISSED).all(axis=1)].min(),
    )
    assert {"worst_of", "grades"} <= CALLED


def test_the_cheapest_design_that_can_estimate_is_asked_for():
    snd.solve(snd.Problem(made(Graded), costs=PRICES, budget=1), "enumerate")
    assert "cheapest" in CALLED


@pytree
class Unsure(Missed):
    def why_unproved(self, masks):
        return Doubting.why_unproved(self, masks) or "Round-off decides this."


def test_a_criterion_that_doubts_its_values_withholds_the_proof():
    result = snd.solve(snd.Problem(made(Unsure), count=6), "enumerate")
    assert_best_six(result, "feasible")
    assert "Round-off decides this." in result.notes and result.bound is None


# Seven streams among four units, and each flow as a sum of the three that determine them.
GRAPH = StreamGraph(np.array([0, 1, 2, 3, 3, 4, 4]), np.array([1, 2, 3, 1, 4, 1, 0]), 5)
FLOWS = np.array([[1, 0, 0], [1, 1, 1], [1, 1, 1], [0, 1, 0], [1, 0, 1], [0, 0, 1], [1, 0, 0]], float)
VARIANCE = np.array([4.0, 8.0, 7.0, 0.2, 6.0, 0.3, 3.0])


@pytree
class TotalVariance(snd.criteria.Criterion):
    """A user's own kernel, which says what it is on the flowsheet's graph."""

    rows: Leaf

    @property
    def size(self):
        return len(self.rows)

    @property
    def traits(self):
        return CONVEX

    def score(self, masks):
        eigenvalues = jnp.linalg.eigvalsh(jnp.einsum("bn,ni,nj->bij", masks / VARIANCE, self.rows, self.rows))
        return jnp.where(eigenvalues[:, 0] > 1e-12, (1 / eigenvalues).sum(axis=1), jnp.inf)

    def flow_variances(self):
        return FlowVariances(GRAPH, np.arange(7), VARIANCE, "sum", np.arange(7), np.ones(7))


def test_a_criterion_that_gives_its_flow_variances_is_searched_on_the_graph():
    total = TotalVariance(jnp.asarray(np.linalg.qr(FLOWS)[0]))
    assert isinstance(total, OnFlowsheet)
    values = {}
    for chosen in itertools.chain(*(itertools.combinations(range(7), size) for size in range(3, 8))):
        rows = (FLOWS / VARIANCE[:, None] ** 0.5)[list(chosen)]
        if np.linalg.matrix_rank(rows) == 3:
            values[chosen] = np.trace(FLOWS @ np.linalg.solve(rows.T @ rows, FLOWS.T))
    result = snd.solve(snd.Problem(total, count=4), "local_search")
    best = min(value for chosen, value in values.items() if len(chosen) == 4)
    assert (result.status, result.value) == ("optimal", pytest.approx(best))

    cheapest = snd.Problem(snd.criteria.cost(PRICES[:7]), require=[snd.Requirement(total, 9.0)])
    result = snd.solve(cheapest, "local_search")
    least = min(PRICES[list(chosen)].sum() for chosen, value in values.items() if value <= 9.0)
    assert (result.status, result.value) == ("optimal", least)
