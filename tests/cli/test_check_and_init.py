"""`snd init` and `snd check` as commands."""

import tomllib

import pytest

from snd_jax.study.cases import bundled

TABLE = """Stream;Source;Destination;Flow;Price;Installed
feed;Tanker;[bold]mixer;100;1 800 €;yes
mix;[bold]mixer;tee;100;2 500 €;yes
top;tee;Store;60,5;900 €;
bottom;tee;Drain;39,5;700 €;
"""


def test_from_a_spreadsheet_to_what_is_observable(snd, tmp_path):
    (tmp_path / "plant.csv").write_text(TABLE, "utf-16")
    first = snd("init", "plant.csv")
    assert (first.status, first.out) == (0, (tmp_path / "plant.toml").read_text("utf-8"))
    assert "Assumed: these are feeds and products, with no mass balance: Tanker, Store, Drain." in first.err

    checked = snd("check", "plant.toml", "--set", "limits.budget=1000")
    assert (checked.status, checked.err) == (0, "")
    for words in (
        "4 streams, 2 units, 2 independent flows",
        "[bold]mixer",
        "Measured and redundant (2): feed, mix",
        "Not observable (2): top, bottom",
        "1 sensor at a cost of 700 EUR: bottom",
        "One run, with 3 designs",
    ):
        assert words in checked.out

    (tmp_path / "plant.toml").write_text("# edited")
    again = snd("init", "plant.csv")
    assert (again.status, (tmp_path / "plant.toml").read_text()) == (2, "# edited")
    assert "--out" in again.err


def test_init_lists_the_cases_and_prints_one_without_writing(snd, tmp_path):
    listed = [line.split()[0] for line in snd("init").out.split("\n\n")[0].splitlines()]
    assert listed == list(bundled())
    assert tomllib.loads(snd("init", "ammonia", "--out", "-").out)["title"] == "Ammonia loop"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("case", "settings", "words"),
    [
        ("ammonia", [], "30 runs, each with 1 to 70 designs"),
        ("ammonia", ["sweep={}"], "Nothing limits the purchase"),
        ("ammonia", ["limits.count=3", "limits.budget=2"], "No design fits both the count and the budget"),
        ("ammonia", ["sweep={}", 'objective={criterion="cost"}'], "cheapest design is to buy nothing"),
        ("dairy", ['limits.forbidden=["powder"]'], "with any sensors on offer (2): vapour, powder"),
        ("dairy", ["limits.budget=11000"], "The least at which `a` has a value is 11,200"),
    ],
)
def test_check_points_out(snd, case, settings, words):
    assert words in snd("check", case, *(f"--set={setting}" for setting in settings)).out
