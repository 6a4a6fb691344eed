"""What a result says about each sensor of a design."""

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.study import records


@pytest.mark.parametrize("large", [0, records.LARGE], ids=["by rank-one steps", "directly"])
def test_the_value_without_each_sensor(monkeypatch, large):
    monkeypatch.setattr(records, "LARGE", large)
    problem = snd.load_problem("ammonia", {"objective.criterion": "a"})
    mask = problem.model.parse("x1,x2,x3,x5,x6")
    rows = problem.model.plant.rows / np.sqrt(problem.model.variances)[:, None]
    of, expected = problem.model.plant.combinations(["x1", "x4", "x6"]), []
    for index in np.flatnonzero(mask):
        kept = rows[mask & (np.arange(8) != index)]
        is_regular = np.linalg.matrix_rank(kept) == 3
        expected.append(np.trace(of @ np.linalg.solve(kept.T @ kept, of.T)) if is_regular else np.inf)
    assert 0 < expected.count(np.inf) < len(expected)
    found = [own["value_without"] for own in records.contributions(problem, mask)]
    assert found == pytest.approx(expected)
