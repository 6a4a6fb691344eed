"""What a result says about each sensor of a design."""

import dataclasses

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.study import records
from snd_jax.study.explanations import contributions


@pytest.mark.parametrize("work", [0, contributions.LITTLE_WORK], ids=["by updates", "directly"])
def test_the_value_without_each_sensor(monkeypatch, work):
    monkeypatch.setattr(contributions, "LITTLE_WORK", work)
    problem = snd.load_problem("ammonia", {"objective.criterion": "a"})
    mask = problem.model.parse("x1,x2,x3,x5,x6")
    rows = problem.model.plant.rows / np.sqrt(problem.model.variances)[:, None]
    of, expected = problem.model.plant.combinations(["x1", "x4", "x6"]), []
    for index in np.flatnonzero(mask):
        kept = rows[mask & (np.arange(8) != index)]
        is_regular = np.linalg.matrix_rank(kept) == 3
        expected.append(np.trace(of @ np.linalg.solve(kept.T @ kept, of.T)) if is_regular else np.inf)
    assert 0 < expected.count(np.inf) < len(expected)
    found = [row["value_without"] for row in records.contributions(problem, mask)]
    assert found == pytest.approx(expected)


def test_a_very_large_design_lists_few_ties_and_no_value_without_each_sensor(monkeypatch):
    monkeypatch.setattr(records, "MOST_LISTED", 7)
    monkeypatch.setattr(contributions, "MOST_WORK", 10)
    problem = snd.load_problem("ammonia", {"objective.criterion": "a", "limits.count": 3})
    result = snd.solve(problem)
    others = {"runners_up": result.runners_up[3:], "runner_up_values": result.runner_up_values[3:]}
    record = records.run_record(
        problem, dataclasses.replace(result, ties=result.runners_up[:3], **others), {}
    )
    assert (len(record["ties"]), len(record["tie_costs"]), len(record["runners_up"])) == (2, 2, 2)
    assert "only 2 of the 3 ties" in record["notes"][-1]
    assert [sorted(row) for row in record["contributions"]] == [["at", "cost", "period", "sensor"]] * 3
