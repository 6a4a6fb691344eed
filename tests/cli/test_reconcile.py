"""`snd reconcile`, from a file to its report, and on to a design with the estimated noise."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

import snd_jax
from snd_jax.study.readings.case import load_case
from snd_jax.study.readings.estimated import estimated_config
from tests.report.browser import CHROMIUM, measure

OUT = Path("results/water-mains-reconciled")
HOSTILE = "=<b>5</b>&"


def test_the_bundled_history_gives_its_three_faults_and_tags_stay_text(snd, tmp_path):
    snd("init", "water-mains")
    Path("water-mains.toml").write_text(estimated_config(load_case("water-mains.toml"), []))
    for file in map(Path, ["water-mains.toml", "water-mains-readings.csv"]):
        file.write_text(file.read_text().replace("FT-05", HOSTILE))
    done = snd("reconcile", "water-mains.toml", "water-mains-readings.csv")
    assert (done.status, done.err) == (0, "") and f"Check {HOSTILE} (north main)" in done.out

    stored = json.loads((OUT / "reconciliation.json").read_text())
    bias, noisy, frozen = stored["findings"]
    assert [(f["kind"], *f["meters"]) for f in stored["findings"]] == [
        ("bias", HOSTILE),
        ("noisy", "FT-11"),
        ("frozen", "FT-08"),
    ]
    assert bias["percent"] == pytest.approx(-5, abs=0.5) and bias["ongoing"] and noisy["rows"] == [1, 1008]
    assert bias["start_between"][0] <= "2025-03-27T09:00:00" <= bias["start_between"][1] < "2025-03-28"
    assert (frozen["start"], frozen["end"]) == ("2025-03-10T06:00:00", "2025-03-12T17:00:00")
    city = stored["meters"][10]
    assert (city["place"], city["stated_percent"]) == ("city", 1.5) and city[
        "estimated_percent"
    ] == pytest.approx(4, abs=0.3)
    manual = (Path(__file__).parents[2] / "docs" / "reconciliation.md").read_text("utf-8")
    assert {*stored, *city, *bias, *noisy, *frozen} <= set(re.findall(r"`(\w+)`", manual))

    with (OUT / "reconciled.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert (last["left_out"], last["brewery"]) == (f"'{HOSTILE}", "") and f"'{HOSTILE} reading" in last
    assert float(last["works"]) == pytest.approx(float(last["ring main"]) + float(last["north main"]))
    page = (OUT / "report.html").read_text()
    assert "<b>5" not in page and page.index("Check =&lt;b&gt;5") < page.index(
        "Measured against"
    ) < page.index("<svg")
    if CHROMIUM:
        assert measure(page, tmp_path, 500)["faults"] == []

    network = snd_jax.load_problem(OUT / "estimated.toml").model
    assert network.variances[network.matching("city:meter")[0]] ** 0.5 == pytest.approx(
        city["estimated_sd"], rel=1e-3
    )

    earlier = (OUT / "reconciliation.json").read_text()
    assert snd("reconcile", "water-mains.toml", "water-mains-readings.csv", "--every", "1D").status == 0
    assert json.loads((OUT / "reconciliation.json").read_text())["readings"]["rows"] == 42
    assert (OUT / "earlier" / "1" / "reconciliation.json").read_text() == earlier


def test_a_meter_from_the_catalogue_gets_a_type_of_its_own(tmp_path):
    case = load_case("water-mains", {"limits.installed": ["brewery:clamp-on", "ships:clamp-on"]})
    meter = {"tag": "brewery", "place": "brewery", "stated_sd": 2.4, "estimated_sd": 6.0}
    (tmp_path / "estimated.toml").write_text(estimated_config(case, [meter]))
    before, after = case.network, snd_jax.load_problem(tmp_path / "estimated.toml").model
    expected = np.where(before.at == 12, 36.0, before.variances)[before.installed]
    assert after.variances[after.installed] == pytest.approx(expected)
    assert after.variances[after.matching("brewery:clamp-on")[0]] == pytest.approx(2.4**2)


def test_a_tag_means_an_installed_meter_unless_the_stream_says_otherwise():
    streams = [
        {"name": "in", "to": "A", "sd": 1, "tag": "F1"},
        {"name": "out", "from": "A", "sd": 1, "tag": "F2"},
    ]
    streams[1]["installed"] = False
    assert load_case({"plant": {"kind": "flowsheet", "streams": streams}}).network.installed.tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["water-mains", "none.csv"], "none.csv: no such file"),
        (["water-mains", "water-mains-readings.csv", "--every", "1M"], "--every: '1M' is not a period"),
        (["quadruple-tank", "none.csv"], "needs a plant at steady state"),
    ],
)
def test_bad_input_writes_nothing(snd, arguments, message):
    done = snd("reconcile", *arguments)
    assert done.status == 2 and message in done.err and not Path("results").exists()
