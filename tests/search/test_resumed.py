"""Populations and fronts, stopped at every step and read back from disk, end as if they never stopped."""

import numpy as np
import pytest

from snd_jax.search import driver
from snd_jax.search.checkpoint import Checkpoint
from snd_jax.search.registry import Settings
from tests.problems import problem_of


@pytest.mark.parametrize(
    ("criterion", "limits", "method"),
    [("e", "count and budget", "genetic"), ("d", "curved front", "nsga2"), ("a", "cost front", "exact")],
)
def test_a_search_taken_in_turns_goes_the_same_way(criterion, limits, method, tmp_path):
    problem, settings = problem_of(criterion, limits, 1), Settings(method, generations=80, patience=80)
    straight, broken = (Checkpoint(tmp_path / name, "ours", interval=0) for name in ("straight", "broken"))
    expected = driver.run(problem, settings, checkpoint=straight)

    turns = 1
    while (result := driver.run(problem, settings, checkpoint=broken, turn=0)).stopped:
        turns += 1
    assert turns > 2
    assert (result.status, result.value) == (expected.status, expected.value)
    np.testing.assert_equal(broken.load()["search"], straight.load()["search"])
    if expected.front is None:
        np.testing.assert_array_equal(result.runners_up, expected.runners_up)
    else:
        np.testing.assert_array_equal(result.front.values, expected.front.values)
