"""`snd compare --sweep`."""

import csv
import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest

import snd_jax
from snd_jax.execution.cluster import Cluster
from snd_jax.plants.seeded.matrices import gaussian_rows
from snd_jax.report.campaign import output, summary
from snd_jax.search import comparison
from snd_jax.study import campaign
from snd_jax.study.cases import load_study
from snd_jax.study.store import as_json
from tests.cli.conftest import snd as snd

# The same shape as the example in docs/experiments.md. The second count leaves no room, and fails.
TOML = """
title = "<b>bold</b> $x$"
plant = { kind = "random", unknowns = 3 }
objective = { criterion = "d" }
[sweep]
"plant.candidates, limits.count" = [[12, 4], [12, 13]]
"plant.seed" = [0, 1, 2]
"""
CONFIG = {
    "plant": {"kind": "random", "candidates": 12, "unknowns": 3},
    "objective": {"criterion": "d"},
    "limits": {"count": 4},
    "sweep": {"plant.seed": [0, 1, 2]},
}


def value(seed, chosen):
    rows = gaussian_rows(12, 3, seed)[list(chosen)]
    return -np.linalg.slogdet(rows.T @ rows)[1]


def designs(rows):
    return [(row["run"], row["method"], row["value"], row["sensors"]) for row in rows]


@pytest.fixture(scope="module")
def whole():
    return snd_jax.compare(CONFIG, sweep=True)


def test_the_table_agrees_with_brute_force_and_a_failed_run_stops_no_other(snd):
    Path("c.toml").write_text(TOML)
    status, out, err = snd("compare", "c.toml", "--sweep", "--out", "out")
    assert status == 0 and "3 failed" in out and "room for only 12" in err
    assert {path.name for path in Path("out").iterdir()} == set(campaign.FILES)
    rows = list(csv.DictReader(Path("out/comparison.csv").read_text("utf-8-sig").splitlines()))
    assert [row["status"] == "failed" and "room" in row["error"] for row in rows] == [False] * 18 + [
        True
    ] * 18
    for row in rows[:18]:
        seed, figure = int(row["plant.seed"]), float(row["value"])
        best = min(value(seed, chosen) for chosen in itertools.combinations(range(12), 4))
        assert float(row["gap"]) == pytest.approx(abs(figure - best), abs=1e-8)
        if row["method"] == "relaxed bound":
            assert figure < best
        else:
            chosen = [int(name[1:].partition(":")[0]) - 1 for name in row["sensors"].split(",")]
            assert figure == pytest.approx(value(seed, chosen))
            assert row["reached_best"] == str(figure < best + 1e-8).lower()
        assert seed == 0 or float(row["compile_seconds"]) == 0
    page = Path("out/comparison.html").read_text("utf-8")
    assert "<svg" in page and "<b>bold" not in page


def test_an_interrupted_campaign_resumes_to_the_same_designs(whole, tmp_path, monkeypatch):
    calls, compare = itertools.count(), comparison.compare

    def interrupted_once(*arguments):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return compare(*arguments)

    monkeypatch.setattr(comparison, "compare", interrupted_once)
    monkeypatch.setattr(output, "files", lambda table: {"comparison.json": as_json(table)})  # no drawing
    part = snd_jax.compare(CONFIG, out=tmp_path, sweep=True)
    assert not part["complete"] and len(part["runs"]) == 1
    with pytest.raises(snd_jax.InputError, match="different problem"):
        snd_jax.compare(CONFIG, {"limits.count": 5}, tmp_path, sweep=True, resume=True)
    (tmp_path / "comparison.json").unlink()  # as if it had been killed
    resumed = snd_jax.compare(CONFIG, out=tmp_path, sweep=True, resume=True)
    assert designs(resumed["rows"]) == designs(whole["rows"]) and resumed["rows"][:6] == part["rows"]
    assert snd_jax.compare(CONFIG, out=tmp_path, sweep=True, resume=True) == resumed
    assert next(calls) == 4 and resumed == json.loads((tmp_path / "comparison.json").read_bytes())


def test_workers_find_the_same_designs_and_a_crash_fails_one_run(whole, monkeypatch):
    distributed, compare = pytest.importorskip("distributed"), comparison.compare

    def crashing(problem, *rest):
        if problem.model.plant.rows[0, 0] == gaussian_rows(1, 1, seed=1):
            raise ZeroDivisionError("no good")
        return compare(problem, *rest)

    monkeypatch.setattr(comparison, "compare", crashing)
    monkeypatch.setattr("snd_jax.execution.cluster.keep_compiled_programs", lambda: None)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, **options) as client:
        found = dict(campaign.runs(load_study(CONFIG), range(3), Cluster(client), None))
    assert "plant.seed = 1" in found[1]["error"] and "ZeroDivisionError: no good" in found[1]["error"]
    rows = [row | {"run": number + 1} for number in (0, 2) for row in found[number]["rows"]]
    assert designs(rows) == designs(row for row in whole["rows"] if row["run"] != 2)


def made_up():
    """Two criteria at two sizes. `slow` always finds the best design, and `quick` does for seed 0."""
    sweep = {"objective.criterion": ["a", "e"], "plant.candidates": [40, 10], "plant.seed": [0, 1]}
    runs, rows = [], []
    for run, values in enumerate(itertools.product(*sweep.values()), 1):
        point, hit = dict(zip(sweep, values, strict=True)), values[2] == 0
        runs.append({"run": run, "sweep": point, "error": None, "objective": values[0], "proved": hit})
        for method, seconds, gap in (("slow", values[1], 0.0), ("quick", 2, 0.0 if hit else 1.0)):
            figures = {"value": 4 + gap, "gap": gap, "relative_gap": gap / 4, "reached_best": not gap}
            rows.append({"run": run, "method": method, "status": "feasible", "seconds": seconds} | figures)
    return {"config": {"sweep": sweep}, "runs": runs, "rows": rows}


def test_the_summary_and_the_figure_gather_the_seeds_of_each_size():
    first, second = summary.groups(made_up())
    assert (first.sizes, first.positions, second.title) == (["10", "40"], [10, 40], "criterion = e")
    assert first.profile() == {"slow": [1, 1, 5, 20], "quick": [1, 1, math.inf, math.inf]}
    columns = first.columns()
    assert (columns["best design"][:2], columns["median gap"][:2]) == (["2 of 2", "1 of 2"], ["0%", "12.5%"])
    axes = snd_jax.plots.comparison(made_up()).axes
    assert len(axes) == 8 and axes[2].lines[0].get_xydata().tolist() == [[10, 10], [40, 40]]
    assert axes[3].lines[1].get_ydata()[-1] == 50


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["--resume"], "Add --sweep"), (["--sweep", "--set", "plant.famly=1"], "Did you mean 'family'")],
)
def test_what_would_fail_every_run_is_refused_at_once(snd, arguments, words):
    status, _, err = snd("compare", "relaxed-vs-exact", *arguments)
    assert status == 2 and words in err
