"""`snd.run`, `snd.compare`, and plots of what `snd.solve` returns."""

import json
import tomllib

import jax
import numpy as np
import pytest

import snd_jax as snd
from tests.cli import loop


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loop.write(tmp_path)


def test_run_returns_what_it_writes_and_prints_nothing(tmp_path, capsys):
    result = snd.run("loop.toml", {"limits.budget": np.int64(120)}, out="out")
    assert result == snd.load_result("out") and result["complete"]
    assert result["runs"][0]["value"] == pytest.approx(loop.best(120)[0])
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "result.json",
        "designs.csv",
        "report.html",
    }
    assert capsys.readouterr() == ("", "")


def test_run_takes_a_dict_writes_no_file_and_leaves_float32_on(tmp_path):
    config = tomllib.loads(loop.CONFIG) | {"sweep": {"limits.budget": range(120, 171, 50)}}
    jax.config.update("jax_enable_x64", False)
    try:
        values = [run["value"] for run in snd.run(config)["runs"]]
        assert not jax.config.read("jax_enable_x64")
    finally:
        jax.config.update("jax_enable_x64", True)
    assert values == pytest.approx([loop.best(120)[0], loop.best(170)[0]], rel=1e-12)
    assert {path.name for path in tmp_path.iterdir()} == {"loop.csv", "loop.toml"}


def test_compare_takes_a_problem_with_no_names(tmp_path):
    named = snd.load_problem("loop.toml", {"limits.budget": 120})
    table = snd.compare(snd.Problem(named.objectives[0], costs=loop.COSTS, budget=120), out="out", seed=1)
    assert table["rows"][-1]["value"] == pytest.approx(loop.best(120)[0]) and len(table["sensors"]) == 2
    assert table == json.loads((tmp_path / "out/comparison.json").read_bytes())
    assert "relaxed bound" in repr(table) and "{" not in repr(table)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: snd.run("loop.toml", resume=True), "needs `out`"),
        (lambda: snd.run(snd.load_problem("loop.toml")), "use snd.solve"),
        (lambda: snd.run("loop.toml", {"limits.cuont": 3}), "Did you mean 'count'"),
        (lambda: snd.compare("loop.toml", time_limt=3), "Did you mean 'time_limit'"),
        (lambda: snd.plots.history([1.0]), "not a list"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(snd.InputError, match=words):
        call()


def test_plots_take_a_result():
    result = snd.solve(snd.load_problem("loop.toml", {"limits.budget": 120}), "relax")
    assert snd.plots.history(result).axes[0].lines[0].get_ydata()[-1] == pytest.approx(loop.best(120)[0])
    bars = snd.plots.weights(result).axes[0].patches
    assert [bar.get_height() for bar in bars] == pytest.approx(sorted(result.weights, reverse=True))
    bars = snd.plots.uncertainty(result).axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx(loop.variances([0, 2]) ** 0.5)
    labels = snd.plots.flowsheet(result).axes[0].texts
    assert {label.get_text() for label in labels if label.get_color() == "white"} == set(loop.best(120)[2])

    objectives = [{"criterion": "cost"}, {"criterion": "a"}]
    result = snd.solve(snd.load_problem("loop.toml", {"objective": objectives}))
    assert snd.plots.front(result).axes[0].lines[1].get_xydata() == pytest.approx(result.front.values)
