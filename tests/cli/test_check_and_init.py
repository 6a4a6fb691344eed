"""`snd init` and `snd check` as commands."""

import subprocess
import sys
import tomllib

import pytest

from snd_jax.report.terminal import show
from snd_jax.report.understood import understood
from snd_jax.study.cases import bundled, load_study
from snd_jax.study.survey import survey

TABLE = """Stream;Source;Destination;Flow;Price;Installed
feed;Tanker;[bold]mixer;100;1 800 €;yes
mix;[bold]mixer;tee;100;2 500 €;yes
top;tee;Store;60,5;900 €;
bottom;tee;Drain;39,5;700 €;
"""


def snd(folder, *arguments):
    command = [sys.executable, "-c", "from snd_jax.cli import main; main()", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", timeout=300)


def test_from_a_spreadsheet_to_what_is_observable(tmp_path):
    (tmp_path / "plant.csv").write_text(TABLE, "utf-16")
    first = snd(tmp_path, "init", "plant.csv")
    assert (first.returncode, first.stdout) == (0, (tmp_path / "plant.toml").read_text("utf-8"))
    assert (
        "Assumed: these are feeds and products, with no mass balance: Tanker, Store, Drain." in first.stderr
    )

    checked = snd(tmp_path, "check", "plant.toml", "--set", "limits.budget=1000")
    assert (checked.returncode, checked.stderr) == (0, "")
    for words in (
        "4 streams, 2 units, 2 independent flows",
        "[bold]mixer",
        "Measured and redundant (2): feed, mix",
        "Not observable (2): top, bottom",
        "1 sensor at a cost of 700: bottom",
        "One run, with 3 designs",
    ):
        assert words in checked.stdout

    (tmp_path / "plant.toml").write_text("# edited")
    again = snd(tmp_path, "init", "plant.csv")
    assert (again.returncode, (tmp_path / "plant.toml").read_text()) == (2, "# edited")
    assert "--out" in again.stderr


def test_init_lists_the_cases_and_prints_one_without_writing(tmp_path):
    listed = [line.split()[0] for line in snd(tmp_path, "init").stdout.split("\n\n")[0].splitlines()]
    assert listed == list(bundled())
    assert tomllib.loads(snd(tmp_path, "init", "ammonia", "--out", "-").stdout)["title"] == "Ammonia loop"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("case", "settings", "words"),
    [
        ("ammonia", {}, "30 runs, each with 1 to 70 designs"),
        ("ammonia", {"sweep": {}}, "Nothing limits the purchase"),
        ("ammonia", {"limits.count": 3, "limits.budget": 2}, "No design fits both the count and the budget"),
        ("ammonia", {"sweep": {}, "objective": {"criterion": "cost"}}, "cheapest design is to buy nothing"),
        ("dairy", {"limits.forbidden": ["powder"]}, "with any sensors on offer (2): vapour, powder"),
        ("dairy", {"limits.budget": 11000}, "The least at which `a` has a value is 11,200"),
    ],
)
def test_check_points_out(capsys, case, settings, words):
    study = load_study(case, settings)
    show(understood(study, survey(study)))
    assert words in capsys.readouterr().out
