"""Configs as people get them wrong. Each message names the file, the place, the cause and the fix."""

import subprocess
import sys

import pytest

import snd_jax as snd
from snd_jax.study.cases import load_study
from snd_jax.study.survey import survey

GOOD = """
[plant]
kind = "flowsheet"
streams = [
  { name = "S1", to = "mixer", flow = 100 },
  { name = "S2", from = "mixer", to = "splitter", flow = 100 },
  { name = "S3", from = "splitter", flow = 60 },
  { name = "S4", from = "splitter", flow = 40 },
]

[[sensors]]
name = "orifice"
percent = 2
cost = 5

[objective]
criterion = "a"

[limits]
count = 2
"""

MISTAKES = [
    # Syntax
    ('"flowsheet"', "flowsheet", "line 3", "kind = flowsheet", "in quotes"),
    ('"flowsheet"', "“flowsheet”", "curly"),
    ("count = 2", "count =\xa02", "no-break"),
    ("count = 2", "budget = 3,000", "no thousands separator"),
    ("count = 2", "budget = $3000", "no unit or currency"),
    ("percent = 2", "percent = 2%", "no unit or currency"),
    ("percent = 2", "percent = .5", "a digit on each side"),
    ("percent = 2", "percent = [1 2 3 4]", "commas between numbers"),
    ("percent = 2", r'sd = "C:\Users\sd.csv"', "forward slashes"),
    ("percent = 2", r'sd = "data\noise.csv"', "sd:", "forward slashes"),
    ("flow = 60", "flow = 60, installed = True", "lower case"),
    ("count = 2", "count = 2\ncount = 3", "given twice"),
    ("[limits]", "[objective]", "write [[objective]]"),
    ("count = 2", "installed = [", "left open"),
    ("count = 2", "count = " + "[" * 5000, "not valid TOML"),
    # Keys
    ("[plant]", "[Plant]", "Did you mean 'plant'?"),
    ("[plant]", "[[plant]]", "single brackets"),
    ("count", "cuont", "limits: unknown key 'cuont'. Did you mean 'count'?"),
    ("cost =", "price =", "sensors.0 ('orifice')", "Did you mean 'cost'?"),
    ("criterion", "criteria", "Did you mean 'criterion'?"),
    ("[limits]", "", "objective: unknown key 'count'", "under [limits]"),
    ("count = 2", 'title = "x"', "top of the file"),
    ("[limits]", "average = true\n[limits]", "only with: kalman"),
    ('[objective]\ncriterion = "a"', "", "`objective` is missing. Add an [objective] table"),
    ('"a"', '"D-optimal"', "Did you mean 'd'?"),
    ('"a"', '["a", "d"]', '"objective.criterion" = ["a", "d"] under [sweep]'),
    ("[limits]", '[[require]]\ncriterion = "g"\n[limits]', "require.0: `at_most` is missing"),
    ("[limits]", "at_most = 1\n[limits]", "belongs in a [[require]]"),
    ("\n[plant]", "format = 4\n[plant]", "Upgrade"),
    # Values
    ("count = 2", 'budget = "3000"', "limits.budget: must be a number", "without quotes"),
    ("count = 2", "budget = -1", "limits.budget", "not -1"),
    ("count = 2", "budget = nan", "finite"),
    ("count = 2", "count = 2.5", "whole number"),
    ("count = 2", "count = [2, 3]", '"limits.count" = [2, 3] under [sweep]'),
    ("count = 2", "count = 9", "room for only 4"),
    ("count = 2", 'installed = "S1, S2"', 'Write ["S1", "S2"]'),
    ("count = 2", 'installed = ["s1"]', "limits.installed", "Did you mean 'S1'?"),
    ("count = 2", 'installed = ["S1:venturi"]', "At 'S1' there is: S1:orifice"),
    ("count = 2", 'installed = ["S1"]\nforbidden = ["S1"]', "S1 is both installed and forbidden"),
    ("percent = 2", 'percent = "2 %"', "without quotes or units"),
    ("percent = 2", "percent = [1, 2]", "lists 2", "S1, S2, S3, S4"),
    ("percent = 2", "variance = [1, 2, -3, 4]", "must be non-negative, but is -3 at 'S3'"),
    ("percent = 2", "variance = nan", "not finite"),
    ("percent = 2", "sd = 1e200", "Change the units"),
    ("percent = 2", "percent = 2\nsd = 1", "exactly one of `percent`, `sd`"),
    ("percent = 2", 'at = ["S1", "S2"]\ncovariance = [[1, 2], [2, 1]]', "not positive semidefinite"),
    ("percent = 2", 'sd = "missing.csv"', "missing.csv: no such file"),
    ("cost = 5", "cost = -5", "must be non-negative, but is -5."),
    ("cost = 5", "cost = 1e308", "use `forbidden`"),
    ("cost = 5", "cost = " + "9" * 400, "too large"),
    ("cost = 5", "at = []", "at: is empty"),
    ("[objective]", '[[sensors]]\nname = "orifice"\nsd = 1\n[objective]', "offered twice at 'S1'"),
    ("[limits]", 'of = ["S9"]\n[limits]', "objective: `of` names 'S9'", "Known: S1, S2, S3, S4."),
    # The flowsheet
    ('"S2"', '"S1"', "'S1' 2 times"),
    ("flow = 60", 'flow = "60"', "plant.streams.2 ('S3').flow"),
    ('from = "splitter", flow = 60', "flow = 60", "('S3')", "neither `from` nor `to`"),
    ('to = "splitter"', 'to = "spliter"', "misspelling of 'splitter'"),
    (", flow = 60", "", "nominal value (`flow`) of 'S3'"),
    # Sweeps
    ("count = 2", '[sweep]\n"limits.cont" = [2]', "with limits.cont = 2", "Did you mean 'count'?"),
    ("count = 2", "[sweep]\ncount = [2]", "write limits.count"),
    ("count = 2", '[sweep]\n"limits.count" = 2', "must be a list"),
    ("count = 2", '[sweep]\n"limits.count" = [2, 9]', "with limits.count = 9"),
    ("count = 2", '[sweep]\n"sweep.limits.count" = [2]', 'without "sweep."'),
    ("count = 2", '[sweep]\n"sensors.3.cost" = [2]', "a number below 1"),
    ("count = 2", f"[sweep]\nsearch.seed = {[*range(101)]}\nlimits.budget = {[*range(100)]}", "10100 runs"),
]


def build(folder, old="", new=""):
    assert old in GOOD
    (folder / "plant.toml").write_text(GOOD.replace(old, new, 1), "utf-8")
    return survey(load_study(folder / "plant.toml"))


@pytest.mark.parametrize("mistake", MISTAKES, ids=lambda mistake: mistake[1][:30])
def test_a_mistake_is_named(tmp_path, mistake):
    old, new, *expected = mistake
    with pytest.raises(snd.InputError) as caught:
        build(tmp_path, old, new)
    for words in ["plant.toml", *expected]:
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("flow = 60", "flow = 70", "unit 'splitter': in minus out is -10"),
        ("flow = 60", "flow = 60, cost = 3", "streams' `cost` is not used"),
        ("cost = 5", "periods = [1, 5]", "`periods` makes no difference"),
        ("[objective]", '[[sensors]]\nname = "vortex"\nsd = 1\n[objective]', "'vortex', so it costs 1"),
    ],
)
def test_what_is_usable_but_doubtful_gets_a_warning(tmp_path, old, new, expected):
    with pytest.warns(snd.InputWarning, match=expected):
        build(tmp_path, old, new)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_is_the_same_config(tmp_path, encoding):
    (tmp_path / "saved.toml").write_bytes(GOOD.replace("\n", "\r\n").encode(encoding))
    (tmp_path / "clean.toml").write_text(GOOD)
    assert load_study(tmp_path / "saved.toml").resolved() == load_study(tmp_path / "clean.toml").resolved()


def test_an_error_comes_back_before_jax_is_loaded(tmp_path):
    (tmp_path / "plant.toml").write_text(GOOD.replace("[limits]", 'of = ["S9"]\n[limits]'))
    code = (
        "import sys, snd_jax\n"
        "try: snd_jax.load_problem('plant.toml')\n"
        "except snd_jax.InputError: print('jax' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout == "False\n"
