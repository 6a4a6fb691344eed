import jax
import numpy as np
import pytest
from scipy import stats

import snd_jax as snd
from snd_jax.criteria.base import values_of
from snd_jax.study.cases import load_study
from tests.contract import check_criterion
from tests.reconciling import REFERENCE, design, eliminate, every_design, example, network

SEVEN = example(7, [1, 5])
COSTS = network(7).costs
MASKS = every_design(7)
GAMMA = 1 / (2 * np.sqrt(2 * np.pi))
FAILING = {"failure_probability": 0.25, "bias_sd": 8.0, "samples": 999}
MODELS = {
    "stated": {"failure_probability": 0.1, "bias_sd": 4.0},
    "fit_A": {"failure_probability": 0.2, "bias_sd": 4 * np.sqrt(SEVEN["variance"])},
    "fit_B": {"failure_probability": 0.15, "bias_sd": 5 * np.sqrt(SEVEN["variance"])},
}


def best_value(**options):
    return snd.criteria.loss_plus_cost(**SEVEN | FAILING | {"prices": [900, 600], "costs": COSTS} | options)


def unit_loss(sd, bias):
    return stats.foldnorm.mean(np.abs(bias) / sd, scale=sd) / 4


def column(details, title):
    return np.array([row[title] for row in details["variables"] if row["key"]])


def assert_agrees(value, error, reference):
    mean, known_error = np.transpose(reference)
    assert (np.abs(value - mean) <= 4 * np.hypot(error, known_error)).all()


def test_the_eighteen_vectors():
    run = jax.jit(lambda test, table, draws: test.eliminate(table, draws))
    assert len(REFERENCE["vectors"]) == 18
    for case in REFERENCE["vectors"]:
        size = len(case["bias"])
        plant, mask = example(size, case["keys"]), design(size, case["measured"])
        criterion = snd.criteria.loss(**plant, prices=1.0, biases=[case["bias"]], elimination=case["rule"])
        test, fit = criterion.simulation.test, criterion.model.layout.fit(mask)
        rises, biases = jax.device_get(run(test, fit.table(), test.listed(criterion.record.biases, size)))
        np.testing.assert_allclose(np.sqrt(fit.variances + rises[:, 0]), case["sd"], atol=1e-10)
        np.testing.assert_allclose(biases[:, 0], case["induced_bias"], atol=1e-10)
        np.testing.assert_allclose(column(criterion.explain(mask), "loss"), case["unit_loss"], atol=1e-10)


@pytest.mark.parametrize(("rule", "copies"), [("faulty", 50), ("blind", 1)])
def test_the_loss_equals_a_loop_that_fits_again_after_every_removal(rule, copies):
    rng, plant, prices = np.random.default_rng(1), example(24, [1, 7, 24]), np.array([3.0, 1.0, 2.0])
    biases = (rng.random((30, 24)) < 0.2) * rng.normal(0, 6, (30, 24))
    masks = (rng.random((5, 24)) < np.linspace(0.5, 1, 5)[:, None]) | design(24, [1, 7, 24])
    boxed = np.where(np.abs(biases) > 12, 0, biases)
    outcomes = np.array([[eliminate(plant, mask, bias, rule) for bias in boxed] for mask in masks])
    losses = unit_loss(outcomes[:, :, 0], outcomes[:, :, 1]) @ prices
    # Copies of the draws leave the mean as it is, and fill several tiers and blocks.
    given = np.tile(biases, (copies, 1))
    criterion = snd.criteria.loss(**plant, prices=prices, biases=given, box=12, elimination=rule)
    np.testing.assert_allclose(criterion(masks), losses.mean(axis=1), rtol=1e-9)
    terms = np.tile(losses, copies)
    np.testing.assert_allclose(criterion.standard_error(masks), stats.sem(terms, axis=1))
    np.testing.assert_allclose(
        criterion.difference_error(masks[1:], masks[0]), stats.sem(terms[1:] - terms[0], 1)
    )
    floors = [GAMMA * eliminate(plant, mask, 0 * biases[0], rule)[0] @ prices for mask in masks]
    assert (losses >= np.array(floors)[:, None] * (1 - 1e-12)).all()


def test_closed_forms():
    for case in REFERENCE["seven"]:
        sound = snd.criteria.loss(**SEVEN, prices=case["prices"], window=30, failure_probability=0, bias_sd=4)
        assert sound(design(7, case["measured"])) == pytest.approx(case["no_failures"], abs=1e-3)
    lone = snd.criteria.loss(
        **SEVEN, prices=[5, 0], window=30, failure_probability=0.1, bias_sd=4, samples=10**5
    ).explain(design(7, [1, 6]))
    expected = GAMMA * 30 * 5 * (0.9 * 2 + 0.1 * np.hypot(2, 4))
    assert_agrees(lone["loss"], column(lone, "loss_standard_error")[0], [expected, 0])
    assert_agrees(lone["value_on_fresh_draws"], lone["standard_error_on_fresh_draws"], [expected, 0])
    assert lone["value_on_fresh_draws"] != lone["loss"]
    assert column(lone, "share_of_loss").tolist() == [1, 0]


def estimate(criterion, mask):
    details = criterion.explain(mask)
    return details["loss"], criterion.standard_error(mask[None])[0], details


@pytest.mark.parametrize("model", MODELS)
def test_reference_values_on_seven_streams(model):
    accuracy = snd.criteria.accuracy(**SEVEN, **MODELS[model], nominal=[100, 120], samples=30_000)
    for case in REFERENCE["accuracy"]:
        details = accuracy.explain(design(7, case["measured"]))
        assert_agrees(column(details, "accuracy"), column(details, "accuracy_standard_error"), case[model])
    for case in REFERENCE["seven"]:
        loss = snd.criteria.loss(**SEVEN, **MODELS[model], prices=case["prices"], window=30, samples=30_000)
        assert_agrees(*estimate(loss, design(7, case["measured"]))[:2], case[model])


@pytest.mark.parametrize("case", REFERENCE["twenty_four"], ids=lambda case: case["case"])
def test_reference_values_on_twenty_four_streams(case):
    plant, mask, flows = example(24, case["keys"]), design(24, case["measured"]), network(24).plant.nominal
    is_evidence = case["case"] in ("2.3", "2.4", "2.5")
    variants = {
        "faulty": {"samples": 100_000} if is_evidence else {},
        "blind": {"elimination": "blind"},
        "bias_sd_4_sigma": {"bias_sd": 4 * np.sqrt(plant["variance"])},
    } | {f"box_{percent}_percent": {"box": percent / 100 * flows} for percent in (20, 50, 100)}
    for name in variants.keys() & case.keys():
        options = MODELS["stated"] | {"prices": case["prices"], "window": 30} | variants[name]
        value, error, details = estimate(snd.criteria.loss(**plant, **options), mask)
        assert_agrees(value, error, case[name])
        assert details["loss_without_failures"] == pytest.approx(case["no_failures"], abs=1e-3)
        if is_evidence and name == "faulty":
            assert value == pytest.approx(case["printed"], rel=0.02)


def test_contract_of_the_loss_and_its_bound():
    check_criterion(best_value(), designs=8)
    check_criterion(best_value().lower_bound(), designs=8)


def test_contract_of_the_expected_accuracy():
    criterion = snd.criteria.accuracy(**SEVEN, **FAILING, elimination="blind").relative_to(
        np.array([1.0, 3.0])
    )
    check_criterion(criterion, designs=8)
    assert criterion(MASKS[-2]) == pytest.approx(
        max(column(criterion.explain(MASKS[-2]), "accuracy") / [1, 3])
    )


def test_units_and_order_do_not_matter():
    order, units = np.random.default_rng(0).permutation(7), 10.0 ** np.arange(-6, 8, 2)
    biases = np.vstack([np.diag(np.full(7, size)) for size in (1.0, -5.0, 12.0)])  # single, so never tied
    plain = snd.criteria.loss(**SEVEN, prices=2.0, biases=biases)
    changed = snd.criteria.loss(
        (SEVEN["rows"] * units[:, None])[order],
        (SEVEN["variance"] * units**2)[order],
        of=1e6 * SEVEN["of"],
        prices=2e-6,
        biases=(biases * units)[:, order],
    )
    np.testing.assert_allclose(changed(MASKS[:, order]), plain(MASKS), rtol=1e-9)


def test_a_race_drops_only_what_cannot_reach_the_cutoff():
    criterion = best_value()
    values, floors = values_of(criterion, MASKS), values_of(criterion.lower_bound(), MASKS)
    part_way = 0
    for cutoff in np.quantile(values[values < np.inf], [0.0, 0.5, 0.1, 1.0]):
        raced, proved = criterion.race(MASKS, cutoff)
        assert proved
        assert (raced[values <= cutoff * (1 - 1e-12)] < np.inf).all()
        part_way += np.count_nonzero((floors < cutoff) & (raced == np.inf))
        np.testing.assert_allclose(raced[raced < np.inf], values[raced < np.inf], rtol=1e-10)
    assert part_way > 0


@pytest.mark.parametrize("rule", ["faulty", "blind"])
def test_exact_equals_brute_force(rule):
    for prices, budget in [([60, 60], None), ([900, 600], None), ([4000, 3000], None), ([900, 600], 170)]:
        criterion = best_value(prices=prices, elimination=rule)
        values = np.where(MASKS.dot(COSTS) <= (budget or np.inf), values_of(criterion, MASKS), np.inf)
        result = snd.solve(snd.Problem(criterion, costs=COSTS, budget=budget or COSTS.sum()), method="exact")
        assert (result.status, result.value) == ("optimal", pytest.approx(values.min(), rel=1e-9))
        assert result.standard_error > 0


def test_retrofit():
    settings = {"limits.installed": ["S1", "S6"], "objective.life": 3, "objective.discount_rate": 0.1}
    problem = snd.load_problem("seven-streams-value", settings)
    criterion, (old, new) = problem.objectives[0], map(problem.model.parse, ["", "S5,S7"])
    details, before = criterion.explain(new), criterion.explain(old)["value_on_fresh_draws"]
    saving = before - (details["value_on_fresh_draws"] - 105)
    assert (details["loss_before"], details["new_sensor_cost"]) == pytest.approx((before, 105))
    assert details["loss_after"] == pytest.approx(before - saving)
    assert details["net_present_value"] == pytest.approx(saving * (1 / 1.1 + 1 / 1.1**2 + 1 / 1.1**3) - 105)
    assert details["payback_time"] == pytest.approx(30 * 105 / saving)
    blind_spot = best_value(installed=design(7, [1])).explain(new)
    assert "net_present_value" not in blind_spot
    assert "cannot estimate every key" in blind_spot["notes"][-1]


def test_a_sensor_table_overrides_the_criterion():
    settings = {"sensors.failure_probability": [0, 0, 0, 0, 0, 0, 1], "objective.failure_probability": 0.5}
    biases = snd.load_problem("seven-streams-value", settings).objectives[0].record.biases
    assert not biases[:, :6].any()
    assert biases[:, 6].std() == pytest.approx(5, rel=0.03)
    with pytest.raises(snd.InputError, match="'S1' has no `bias_sd` or `bias_in_sds`"):
        snd.load_problem("seven-streams-value", {"sensors.bias_in_sds": None})


def test_a_setting_reaches_inside_a_swept_table():
    study = load_study("twenty-four-streams", {"objective.elimination": "blind"})
    assert [study.config(point).objective[0].elimination for point in study.points()] == ["blind"] * 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"failure_probability": 10}, "between 0 and 1"),
        ({"bias_sd": None}, "Say how sensors fail"),
        ({"biases": np.zeros((2, 7))}, "not both"),
        ({"elimination": "all"}, '"faulty" or "blind"'),
        ({"prices": [1, 2, 3]}, "one number or 2"),
        ({"samples": 1}, "at least 2"),
        ({"window": 0}, "must be positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(snd.InputError, match=message):
        best_value(**options)
