"""`snd run`, and the files that it writes."""

import csv
import html
import json
import re
import shutil
from pathlib import Path

import pytest

import snd_jax
from snd_jax.report.designs import designs_csv
from snd_jax.report.page import page
from tests.cli import loop

STORED = Path(__file__).parents[1] / "data" / "result-format-1.json"
BUDGETS = [95, 120, 170, 210]


@pytest.fixture(autouse=True)
def files(tmp_path):
    loop.write(tmp_path)


def places(design):
    return [sensor["at"] for sensor in design["sensors"]]


def answers(result):
    return [
        (run["sweep"], run["status"], run["sensors"], run["value"], run["cost"]) for run in result["runs"]
    ]


def rows(folder="results/loop"):
    with open(Path(folder, "designs.csv"), encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def refuse(constant):
    raise ValueError(f"{constant} is not JSON")


def test_a_sweep_finds_what_brute_force_finds(snd):
    status, out, _ = snd("run", "loop.toml")
    result = json.loads(Path("results/loop/result.json").read_bytes(), parse_constant=refuse)
    assert (status, result["format"], result["version"], result["device"]) == (
        0,
        3,
        snd_jax.__version__,
        "cpu",
    )
    assert result == snd_jax.load_result("results/loop")
    assert sorted(path.name for path in Path("results/loop").iterdir()) == [
        "designs.csv",
        "report.html",
        "result.json",
    ]

    poor, *runs = result["runs"]
    assert (poor["status"], poor["value"], poor["bound"], poor["sensors"]) == ("infeasible", None, None, [])
    assert "The cheapest budget that works is 90" in out
    for budget, run in zip(BUDGETS, runs, strict=True):
        value, cost, names = loop.best(budget)
        assert (run["sweep"], run["status"]) == ({"limits.budget": budget}, "optimal")
        assert (run["cost"], places(run)) == (cost, names)
        assert run["value"] == run["bound"] == pytest.approx(value)
        assert re.search(
            rf"^ *{budget} +{value:.5g} +optimal +{cost} +{re.escape(', '.join(names))}$", out, re.M
        )
    assert "Knee: budget = 120." in out
    assert "&lt;i&gt;back" in Path("results/loop/report.html").read_text("utf-8")


def test_each_row_of_designs_csv_stays_text_and_can_be_evaluated(snd):
    snd("run", "loop.toml")
    assert Path("results/loop/designs.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    poor, *found = rows()
    assert (poor["role"], poor["value"], poor["sensors"]) == ("none", "", "")
    assert not any(cell.startswith(("=", "+", "-", "@")) for row in found for cell in row.values())
    assert found[-1]["sensors"].startswith("'=1+1")
    designs = [part for row in found for part in ("--design", row["sensors"].removeprefix("'"))]
    scored = json.loads(snd("evaluate", "loop.toml", "--json", *designs).out)
    expected = pytest.approx([loop.best(budget)[0] for budget in BUDGETS])
    assert [design["value"] for design in scored] == expected
    assert [float(row["value"]) for row in found] == expected


def test_a_result_runs_again_without_its_files(snd):
    snd("run", "loop.toml", "--set", 'limits.installed=["<i>back"]')
    Path("loop.csv").unlink()
    assert snd("run", "results/loop/result.json", "--out", "again").status == 0
    first, second = snd_jax.load_result("results/loop"), snd_jax.load_result("again")
    assert (answers(second), second["config"]) == (answers(first), first["config"])
    assert second["runs"][0]["installed"] == [{"at": "<i>back", "sensor": "meter", "period": None}]


def test_one_run_says_what_to_buy_and_what_it_gains(snd):
    settings = "--set", "limits.budget=60", "--set", 'limits.installed=["=1+1"]'
    status, out, err = snd("run", "loop.toml", *settings, "--method", "enumerate")
    (run,) = snd_jax.load_result("results/loop")["runs"]
    assert (status, err, run["sweep"], places(run)) == (0, "", {}, ["<i>back"])
    assert "Buy 1 sensor at a cost of 60: <i>back\n" in out
    limits = "Limits: the budget is 60; installed sensors are kept; a place holds at most 1 sensor."
    assert limits in out and limits in Path("results/loop/report.html").read_text("utf-8")
    assert re.search(r"^=1\+1 +100 +2 +2 +2$", out, re.M)
    assert re.search(rf"^\[bold\]mix +140 +not estimable +{5**0.5:.4g} +1.6$", out, re.M)
    assert run["contributions"][0]["variables_lost"] == ["[bold]mix", "<i>back"]


def test_each_variable_is_shown_against_its_own_limit(snd):
    require = 'require=[{criterion = "g", of = ["=1+1", "<i>back"], at_most = [5, 2]}]'
    out = snd("run", "loop.toml", "--set", "limits.budget=120", "--set", require).out
    assert "Required: largest variance of =1+1 and <i>back\n" in out
    assert re.search(r"^=1\+1 +not estimable +4 +5\n<i>back +not estimable +1 +2$", out, re.M)
    assert "require.0" not in out + Path("results/loop/report.html").read_text("utf-8")


def test_units_and_currency_reach_every_output_and_stay_text(snd):
    currency, unit = "=<b>gold", "t/h"
    question = 'require=[{criterion = "precision", of = ["<i>back"], percent = false, at_most = 1.5}]'
    settings = [f"currency={currency}", f"plant.flow_unit={unit}", "limits.budget=120", question]
    out = snd("run", "loop.toml", *(f"--set={setting}" for setting in settings)).out
    result, report = snd_jax.load_result("results/loop"), Path("results/loop/report.html").read_text("utf-8")
    (run,), (row,) = result["runs"], rows()
    assert result["units"] == {"flow": unit, "currency": currency}
    assert (run["units"]["objectives"], run["requirements"][0]["unit"]) == (["(t/h)²"], unit)
    assert (row["unit"], row["currency"]) == ("(t/h)²", f"'{currency}")
    for words in (f"at a cost of 115 {currency}", "14 (t/h)²", "precision of <i>back, t/h", "sd, t/h"):
        assert words in out and html.escape(words) in report


def test_the_runs_of_a_sweep_over_files_are_in_one_unit(snd):
    for name, unit in (("tonnes", "t/h"), ("kilos", "kg/h")):
        Path(f"{name}.csv").write_text(
            loop.STREAMS.replace("flow,cost,sd", f"flow ({unit}),cost,sd ({unit})"), "utf-8"
        )
    snd(
        "run", "loop.toml", "--set=limits.budget=120", '--set=sweep.plant.streams=["tonnes.csv", "kilos.csv"]'
    )
    found = [(float(row["value"]), row["unit"]) for row in rows()]
    assert found == [(pytest.approx(14), "(t/h)²"), (pytest.approx(14e-6), "(t/h)²")]


def test_a_requirement_that_cannot_be_met_is_called_by_its_label(snd):
    question = 'require=[{criterion = "g", of = ["<i>back"], at_most = 0.01}]'
    status, out, _ = snd("run", "loop.toml", "--set=limits.budget=500", f"--set={question}")
    report = Path("results/loop/report.html").read_text("utf-8")
    prose = (out + report).replace("require.0.at_most", "")  # the key that --set takes
    assert (status, "require.0" in prose) == (3, False)
    assert "largest variance of <i>back" in out and "largest variance of &lt;i&gt;back" in report


def test_two_objectives_give_the_front(snd):
    objectives = 'objective=[{criterion = "cost"}, {criterion = "a"}]'
    assert snd("run", "loop.toml", "--set", "sweep={}", "--set", objectives).status == 0
    every = loop.designs()
    front = [own for own in every if not any(v < own[0] + 1e-9 and c < own[1] for v, c, _ in every)][::-1]
    (run,) = snd_jax.load_result("results/loop")["runs"]
    assert [places(design) for design in run["front"]] == [names for _, _, names in front]
    assert [float(row["value_2"]) for row in rows()] == pytest.approx([value for value, _, _ in front])
    assert [row["role"] for row in rows()].count("knee") == 1


def test_no_design_in_any_run_is_status_3_and_is_explained(snd):
    status, out, _ = snd("run", "loop.toml", "--set", "sweep.limits.budget=[10, 20]")
    assert (status, out.count("The cheapest budget that works is 90")) == (3, 2)
    assert "The cheapest budget that works is 90" in Path("results/loop/report.html").read_text("utf-8")


def test_another_configs_results_are_kept(snd):
    snd("run", "loop.toml", "--set", "limits.budget=95")
    first = Path("results/loop/result.json").read_bytes()
    assert "moved to" in snd("run", "loop.toml", "--set", "limits.budget=120").err
    assert Path("results/loop/earlier/1/result.json").read_bytes() == first


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["lop.toml"], "Did you mean 'loop.toml'?"),
        (["loop.csv"], "`snd init loop.csv` writes a config"),
        (
            ["loop.toml", "--set", "limits.cuont=3"],
            "loop.toml: limits: unknown key 'cuont'. Did you mean 'count'?",
        ),
        (["loop.toml", "--set", 'limits={budget = "90"}'], "Write it without quotes"),
        (["loop.toml", "--set", "limits.count"], "write KEY=VALUE"),
        (["loop.toml", "--set", "limits.count=9"], "room for only 4"),
        (["loop.toml", "--set", "sweep.limits.budget=[95, -1]"], "limits.budget = -1"),
        (["loop.toml", "--set", 'objective.of=["mix"]'], "'mix'"),
        (["loop.toml", "--method", "exakt"], "Did you mean 'exact'?"),
        (["loop.toml", "--out", "loop.csv"], "cannot be written"),
    ],
)
def test_bad_input_is_status_2_and_leaves_nothing(snd, tmp_path, arguments, words):
    status, out, err = snd("run", *arguments)
    assert (status, out) == (2, "")
    assert err.startswith("error: ") and words in err
    assert sorted(path.name for path in tmp_path.rglob("*") if path.is_file()) == ["loop.csv", "loop.toml"]


def test_a_stored_result_of_format_1_opens_is_drawn_and_runs_again(snd):
    """The file is what the first release wrote. It must never be regenerated."""
    shutil.copy(STORED, "stored.json")
    stored = snd_jax.load_result("stored.json")
    assert [run["value"] for run in stored["runs"][1:]] == pytest.approx([loop.best(b)[0] for b in BUDGETS])
    assert "5 runs: 1 infeasible, 4 proved best" in page(stored)
    assert len(designs_csv(stored).splitlines()) == 6
    assert snd("run", "stored.json").status == 0
    for now, then in zip(snd_jax.load_result("results/stored")["runs"], stored["runs"], strict=True):
        assert now.keys() >= then.keys()
        assert (now["status"], now["sensors"]) == (then["status"], then["sensors"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"format": 4}', "Upgrade snd_jax"),
        ('{"format": 1, "con', "cut short"),
        ("[1]", "not a result"),
        ("[" * 100_000, "not valid JSON"),
    ],
    ids=["newer", "cut", "other", "deep"],
)
def test_what_is_not_a_result_is_refused(tmp_path, text, words):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(snd_jax.InputError, match=words):
        snd_jax.load_result(tmp_path)
