"""Simulated histories with known faults, and sound ones."""

import numpy as np
import pytest

from snd_jax.plants.flowsheet import Stream, flowsheet
from snd_jax.readers.histories.history import History
from snd_jax.readers.histories.times import period
from snd_jax.reconciliation.history.frozen import frozen_spells
from snd_jax.reconciliation.history.review import review
from snd_jax.reconciliation.meters import instruments
from snd_jax.reconciliation.model import metered
from snd_jax.study.readings.case import load_case

ROWS = 600
KNOWN = load_case("water-mains").instruments
TAGS = tuple(f"FT-{number:02}" for number in range(1, 13))


@pytest.fixture(scope="module")
def model():
    return metered(KNOWN.plant, [KNOWN.meters[tag] for tag in TAGS], KNOWN.noise(TAGS), leaks=True)


def simulated(seed=0, rows=ROWS):
    """The true flows, which follow the day, and the noise of each reading."""
    rng = np.random.default_rng(seed)
    flows = KNOWN.plant.nominal[:12] * (1 + 0.08 * np.sin(np.arange(rows) / 3.8))[:, None]
    noise = 0.015 * flows * rng.normal(size=flows.shape)
    noise[rng.random(flows.shape) < 0.005] = np.nan
    return flows, noise


def reviewed(model, table, every=None):
    times = np.datetime64("2025-01-01", "ms") + np.arange(len(table)) * period("1h")
    return review(model, History(TAGS, table.round(1), times), every and period(every), 0.05, KNOWN.flows)


def test_sound_histories_seldom_report_anything_and_their_noise_is_within_its_error(model):
    found = [reviewed(model, sum(simulated(seed))) for seed in range(25)]
    assert sum(bool(one.findings) for one in found) <= 2
    scores = np.array([(one.ratios - 1) / one.errors for one in found])
    assert np.isfinite(scores).mean() > 0.7 and 0.7 < np.nanstd(scores) < 1.3


@pytest.mark.parametrize(
    "faults",
    [
        [(4, 0, ROWS, 4)],
        [(4, 200, ROWS, -100)],
        [(8, 590, ROWS, 15)],
        [(4, 100, 250, 6), (4, 300, 450, 6)],
        [(4, 100, 300, 6), (4, 300, ROWS, -6)],
        [(3, 150, ROWS, 12), (5, 350, ROWS, 9)],  # together they look much like the north main
    ],
)
def test_biases_are_found_with_their_meters_dates_and_sizes(model, faults):
    table = sum(simulated())
    for meter, start, end, percent in faults:
        table[start:end, meter] *= 1 + percent / 100
    findings = sorted(reviewed(model, table).findings, key=lambda finding: finding.start)
    assert [(f.kind, f.meters) for f in findings] == [("bias", (meter,)) for meter, *_ in faults]
    for finding, (_, start, end, percent) in zip(findings, faults, strict=True):
        assert (finding.start, finding.end) == pytest.approx((start, end), abs=8)
        assert abs(finding.figures["percent"] - percent) < 4 * finding.figures["percent_standard_error"]


def test_a_spike_is_a_suspect_of_its_row_and_no_finding(model):
    table = sum(simulated())
    table[300, 4] *= 2
    found = reviewed(model, table)
    assert not found.findings and found.cleaned.suspects[300] == [("FT-05",)]


def test_meters_that_are_alike_are_named_together_and_their_noise_is_not_told(model):
    table = sum(simulated())
    table[:, 3] = np.nan  # the works and the wells then feed one zone
    table[300:, 1] *= 1.08
    found = reviewed(model, table)
    assert [(f.kind, set(f.meters)) for f in found.findings] == [("bias", {0, 1})]
    assert np.isnan(found.ratios[[0, 1, 3]]).all()


def test_a_leak_is_an_imbalance_unless_one_meter_would_look_the_same(model):
    streams = [("in", None, "A"), ("a", "A", "B"), ("b", "A", "C"), ("c", "B", "C"), ("d", "B", "D")]
    streams += [("e", "C", "D"), ("out", "D", None)]
    plant = flowsheet([Stream(*stream) for stream in streams])
    table = np.array([100, 60, 40, 20, 40, 60, 100]) + np.random.default_rng(0).normal(size=(300, 7))
    table[100:, [4, 6]] -= 5
    inner = metered(plant, list(instruments(plant).meters.values()), np.ones(7), leaks=True)
    found = review(inner, History(plant.places, table), None, 0.05, frozenset())
    (finding,) = found.findings
    assert (finding.kind, finding.figures["units"], finding.meters) == ("imbalance", ["B"], (1, 3, 4))
    assert finding.figures["loss"] == pytest.approx(5, abs=0.5) and abs(finding.start - 100) < 3
    assert found.cleaned.values["out"][150:].mean() == pytest.approx(95, abs=0.3)

    table = sum(simulated())
    table[250:, 2] += 25
    (finding,) = reviewed(model, table).findings
    assert (finding.kind, finding.meters, finding.figures["units"]) == ("bias", (2,), ["South"])


def test_noise_that_begins_late_is_dated_and_daily_means_find_a_bias(model):
    flows, noise = simulated(rows=1200)
    noise[800:, 8] *= 4
    (finding,) = (found := reviewed(model, flows + noise)).findings
    assert (finding.kind, finding.meters, finding.end) == ("noisy", (8,), 1200) and abs(
        finding.start - 800
    ) < 15
    assert found.ratios[8] ** 0.5 == pytest.approx(4, rel=0.15)

    table = sum(simulated(rows=1200))
    table[720:, 4] *= 1.03
    (finding,) = (daily := reviewed(model, table, "1D")).findings
    assert (finding.meters, finding.end) == ((4,), 50) and abs(finding.start - 30) <= 1
    assert daily.history.values[0, 0] == pytest.approx(np.nanmean(table[:24, 0].round(1)))
    assert daily.as_read.sd["works"].min() == pytest.approx(found.as_read.sd["works"].min() / 24**0.5)


def test_one_bias_in_a_nonlinear_plant_is_one_finding():
    plant = load_case("heat-exchangers").instruments.plant
    table = plant.nominal * (1 + 0.01 * np.random.default_rng(0).normal(size=(200, len(plant.places))))
    table[90:, 1] *= 1.08
    model = metered(plant, list(instruments(plant).meters.values()), (0.01 * plant.nominal) ** 2)
    (finding,) = review(model, History(plant.places, table), None, 0.05, frozenset()).findings
    assert (finding.kind, finding.meters, finding.start) == ("bias", (1,), 90)
    assert finding.figures["percent"] == pytest.approx(8, abs=0.5)


def test_a_coarse_or_seldom_sampled_meter_is_not_frozen():
    rng = np.random.default_rng(0)
    fine = 50 + rng.normal(size=2000)
    for column in (fine.round(), np.repeat(fine[:250], 8), np.where(np.arange(2000) < 900, fine, 0)):
        assert not list(frozen_spells(column, 1e-3))
    fine[100:112], fine[1500:], fine[105] = fine[100], 47, np.nan
    assert [spell[:2] for spell in frozen_spells(fine, 1e-3)] == [(100, 112), (1500, 2000)]
