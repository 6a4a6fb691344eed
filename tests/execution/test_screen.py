"""Enumeration with enough designs to be screened on the device, against NumPy on every design."""

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.search import driver
from snd_jax.search.checkpoint import Held
from snd_jax.search.enumeration import scan
from snd_jax.search.registry import Settings

SIZE = 17
_rng = np.random.default_rng(1)
# Sparse whole numbers, so that many designs are singular and some tie.
ROWS = _rng.integers(-1, 2, (SIZE, 4)) * (_rng.random((SIZE, 4)) < 0.45)
COSTS = _rng.integers(1, 9, SIZE)
MASKS = (np.arange(2**SIZE)[:, None] >> np.arange(SIZE) & 1).astype(bool)


@pytest.fixture(scope="module")
def values():
    spectra = np.linalg.eigvalsh(np.tensordot(MASKS, ROWS[:, :, None] * ROWS[:, None, :], 1))
    regular = spectra[:, 0] > 1e-9
    spectra[~regular] = 1
    both = {"d": -np.log(spectra).sum(axis=1), "a": (1 / spectra).sum(axis=1)}
    return {name: np.where(regular, own, np.inf) for name, own in both.items()}


def criterion(name):
    return getattr(snd.criteria, f"{name}_optimal")(ROWS, 1.0)


@pytest.mark.parametrize(("name", "limits"), [("d", {"count": 7}), ("a", {"costs": COSTS, "budget": 30})])
def test_subtrees_give_the_best_its_ties_and_the_runners_up(values, name, limits):
    fits = MASKS.sum(axis=1) == 7 if "count" in limits else MASKS @ COSTS <= 30
    own = np.where(fits, values[name], np.inf)
    ties = MASKS[own <= own.min() + 1e-9]
    result = snd.solve(snd.Problem(criterion(name), **limits), "enumerate")
    assert result.status == "optimal"
    assert result.evaluated == fits.sum() > scan.FEW_DESIGNS
    assert sorted([result.mask.tolist(), *result.ties.tolist()]) == sorted(ties.tolist())
    np.testing.assert_allclose(result.runner_up_values, np.sort(own)[len(ties) :][:8])


def test_a_slow_screen_is_taken_a_chunk_a_lane_so_that_it_can_be_stopped(values, monkeypatch):
    monkeypatch.setattr(scan, "ROUND_SECONDS", 0.0)
    monkeypatch.setattr(scan, "lane_count", lambda: 1)
    problem, shares = snd.Problem(criterion("a"), costs=COSTS, budget=30), set()
    result = driver.run(problem, Settings("enumerate"), progress=lambda done, *_: shares.add(done))
    assert result.value == pytest.approx(values["a"][MASKS @ COSTS <= 30].min())
    assert sorted(shares) == [0, 0.25, 0.5, 0.75]  # 32 subtrees, in chunks of 8


def test_a_front_that_is_stopped_at_every_chance_is_still_exact(values):
    problem, held = snd.Problem([snd.criteria.cost(COSTS), criterion("a")], costs=COSTS), Held({})
    while (result := driver.run(problem, Settings("enumerate"), checkpoint=held, turn=0)).stopped:
        assert result.status == "feasible"
    prices = MASKS @ COSTS
    best = np.array([values["a"][prices <= budget].min() for budget in range(COSTS.sum() + 1)])
    steps = np.flatnonzero(best < np.append(np.inf, best[:-1]) - 1e-9)
    assert (result.status, result.evaluated) == ("optimal", 2**SIZE)
    np.testing.assert_allclose(result.front.values, np.column_stack([steps, best[steps]]))
