"""The quick run of the cross-check. The long one is experiments/crosscheck.py."""

from collections import Counter

import numpy as np
import pytest

from experiments.random_plants import Truth
from snd_jax.search.cuts import master, separators
from snd_jax.search.cuts.covering import Cut
from snd_jax.search.tree import bounds
from snd_jax.search.tree.bounds.base import Bounds, NodeBound
from tests.crosscheck.checks import faults
from tests.crosscheck.estimates import Reading, as_masks, variances
from tests.crosscheck.generator import families
from tests.crosscheck.schedules import Thorough

RUNS = {f"{name}-{seeds[0]}": (name, seeds) for name, family in families().items() for seeds in family.QUICK}


@pytest.mark.parametrize(("family", "seeds"), RUNS.values(), ids=RUNS)
def test_results_cuts_and_bounds_agree_with_brute_force(family, seeds):
    done = Counter()
    found = list(faults(family, seeds, done, Thorough()))
    assert not found, "\n".join(found)
    assert done["optimal by enumerate"]


ONCE_FALSE = {
    "most prices stand for a meter that cannot be had": ("flows", [19], "bounds of cuts"),
    "round-off is left over after the loss of two sensors": ("delicate", [1245], "separators"),
    "a key has no weight": ("delicate", [90, 93], "separators"),
}


@pytest.mark.parametrize(("family", "seeds", "check"), ONCE_FALSE.values(), ids=ONCE_FALSE)
def test_configs_on_which_a_release_had_a_false_cut_or_bound(family, seeds, check):
    found = list(faults(family, seeds, Counter(), [check, "cuts"]))
    assert not found, "\n".join(found)


class BuysTheFirst:
    """A false separator: every design must have the first candidate that can be bought."""

    time_share = np.inf

    def __init__(self, problem, requirement):
        self.first = np.flatnonzero(problem.free)[:1]

    @staticmethod
    def applies(problem, requirement):
        return True

    def __call__(self, weights, rng):
        return [Cut(self.first, np.ones(1))]


class SlightlyHigh(NodeBound):
    """A false bound: a little more than what a node has bought."""

    @staticmethod
    def applies(problem):
        return True

    def __call__(self, nodes, cutoff):
        return Bounds((1 + 1e-7) * (nodes.on @ self.task.problem.costs))


def test_a_false_separator_or_bound_is_found_through_its_registry(monkeypatch):
    monkeypatch.setattr(separators, "SEPARATORS", (BuysTheFirst,))
    monkeypatch.setattr(bounds, "BOUNDS", [SlightlyHigh])
    monkeypatch.setattr(bounds, "RELAXATIONS", [])
    found = " ".join(faults("flows", range(4), Counter(), ["separators", "node bounds"]))
    assert "a buys the first cut" in found and "SlightlyHigh gives" in found


def test_no_incumbent_hides_a_false_bound_of_a_search(monkeypatch):
    def steps(self):
        """Wait for the local search to find a design, and call that the best."""
        while not len((pool := self.task.pool).masks):
            yield None
        pool.raise_bound(pool.best)

    monkeypatch.setattr(master.Master, "steps", steps)
    found = list(faults("flows", range(2), Counter(), ["bounds of cuts"]))
    assert len(found) == 2 and all("the bound rises" in fault for fault in found)


@pytest.mark.parametrize("seed", range(4))
def test_the_brute_force_agrees_with_fractions_over_seven_decades(seed):
    rng, designs = np.random.default_rng(seed), np.arange(64)
    rows = np.vstack([np.eye(3), rng.integers(-2, 3, (3, 3))]) @ np.triu(rng.integers(1, 3, (3, 3)))
    sds = rng.permutation([1e-7, 1, *10 ** rng.uniform(-7, 0, 4)])
    truth = Truth(rows, sds**2, rows[:2])
    covariances = [truth.covariance(mask) for mask in as_masks(designs, 6)]
    expected = np.array([[np.inf] * 2 if one is None else one.diagonal() for one in covariances], float)
    readings = list(map(Reading, rows, sds, range(6)))
    np.testing.assert_allclose(variances(readings, rows[:2], designs), expected, 1e-12)
    after_a_loss = np.max([expected[designs & ~(1 << lost)] for lost in range(6)], axis=0)
    np.testing.assert_allclose(variances(readings, rows[:2], designs, lost=1), after_a_loss, 1e-12)
