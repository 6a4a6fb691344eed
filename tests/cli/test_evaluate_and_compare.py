"""`snd evaluate` and `snd compare`."""

import json
import re
from pathlib import Path

import pytest

from tests.cli import loop


@pytest.fixture(autouse=True)
def files(tmp_path):
    loop.write(tmp_path)


def test_evaluate_scores_each_design_and_says_which_are_feasible(snd):
    designs = ["=1+1, <i>back:meter", "=1+1,Süd, out", "=1+1,[bold]mix,<i>back", ""]
    arguments = ["evaluate", "loop.toml", "--set", "limits.budget=120"]
    arguments += [part for design in designs for part in ("--design", design)]
    status, out, _ = snd(*arguments, "--json")
    scored = json.loads(out)
    values = [loop.variances([0, 2]).sum(), None, loop.variances([0, 1, 2]).sum(), None]
    assert [design["value"] for design in scored] == pytest.approx(values)
    assert [design["cost"] for design in scored] == [115, 105, 155, 0]
    assert (status, [design["feasible"] for design in scored]) == (0, [True, False, False, False])
    sds = [variable["sd"] for variable in scored[2]["details"]["variables"]]
    assert sds == pytest.approx(loop.variances([0, 1, 2]) ** 0.5)
    assert re.search(r"^=1\+1,Süd, out +inf +105 +no +\[bold\]mix, <i>back$", snd(*arguments).out, re.M)


def test_evaluate_adds_the_installed_sensors_for_nothing(snd):
    out = snd(
        "evaluate", "loop.toml", "--set", 'limits.installed=["=1+1"]', "--design", "<i>back", "--json"
    ).out
    assert [(own["value"], own["cost"]) for own in json.loads(out)] == [(pytest.approx(14), 60)]


def test_evaluate_writes_a_report_that_says_which_limit_each_design_misses(snd):
    at_most = 0.9 * (fullest := loop.variances([0, 1, 2]).sum())
    arguments = ["evaluate", "loop.toml", "--out", "here", "--set", "limits.budget=120"]
    arguments += ["--set", f'require=[{{criterion = "a", at_most = {at_most}}}]']
    status, out, _ = snd(*arguments, "--design", "=1+1,[bold]mix,<i>back", "--design", "=1+1,<i>back")
    dear, cheap = (
        design["misses"] for design in json.loads(Path("here/evaluation.json").read_bytes())["designs"]
    )
    assert (status, [miss["limit"] for miss in dear]) == (0, ["limits.budget", "require.0 (a)"])
    expected = [35, fullest - at_most, loop.variances([0, 2]).sum() - at_most]
    assert [miss["by"] for miss in dear + cheap] == pytest.approx(expected)
    page = Path("here/report.html").read_text("utf-8")
    assert all("the design has 155, which is 35 over the limit of 120" in shown for shown in (out, page))
    assert "None of the 2 designs" in page and "&lt;i&gt;back" in page and "<i>back" not in page
    assert snd(*arguments, "--design", "=1+1").status == 0
    assert Path("here/earlier/1/report.html").read_text("utf-8") == page


@pytest.mark.parametrize(
    ("design", "words"),
    [("<i>bak", "Did you mean '<i>back'?"), ("=1+1:radar", "not on offer"), ("=1+1,=1+1", "named too often")],
)
def test_evaluate_names_what_is_wrong_with_a_design(snd, design, words):
    status, out, err = snd("evaluate", "loop.toml", "--design", design)
    assert (status, out) == (2, "")
    assert f"--design {design!r}" in err and words in err


def test_compare_puts_every_method_between_the_bound_and_the_worst(snd):
    status, out, _ = snd("compare", "loop.toml", "--set", "limits.budget=120", "--out", "here")
    table = json.loads(Path("here/comparison.json").read_bytes())
    value, _, names = loop.best(120)
    bound, *others, exact = table["rows"]
    assert (status, exact["method"], exact["status"]) == (0, "exact", "optimal")
    assert (exact["value"], exact["gap"]) == (pytest.approx(value), 0)
    assert [sensor["at"] for sensor in table["sensors"]] == names
    assert 0 < bound["value"] < value and bound["gap"] == pytest.approx(value - bound["value"])
    found = [row for row in others if row["value"] is not None]
    assert len(found) >= 3
    assert [row["value"] - row["gap"] for row in found] == pytest.approx([value] * len(found))
    weights = [candidate["weight"] for candidate in table["weights"]]
    assert loop.COSTS @ weights == pytest.approx(120, rel=1e-3)
    assert all(row["method"] in out for row in table["rows"]) and "[bold]mix" in out
    assert Path("here/comparison.png").read_bytes().startswith(b"\x89PNG")


def test_compare_takes_one_objective(snd):
    status, _, err = snd(
        "compare", "loop.toml", "--set", 'objective=[{criterion = "cost"}, {criterion = "a"}]'
    )
    assert status == 2 and "one objective" in err
