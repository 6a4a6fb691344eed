import itertools

import numpy as np
import pytest
from scipy import stats

import snd_jax as snd
from snd_jax.criteria.base import values_of
from snd_jax.criteria.gross_errors.details import thresholds
from tests.contract import check_criterion
from tests.reconciling import REFERENCE, design, every_design, example, reconcile

SEVEN = example(7, [1, 5])
FLOWS = np.array([100.0, 120.0])
MASKS = every_design(7)
NAMES = ("precision", "residual_precision", "detectability", "resilience", "accuracy")


def build(name, plant=SEVEN, nominal=FLOWS, **options):
    options |= {} if name in ("detectability", "resilience") else {"nominal": nominal}
    options |= {"worst_case": True} if name == "accuracy" else {}
    return getattr(snd.criteria, name)(**plant, **options)


def after_losses(mask, order):
    losses = itertools.combinations(np.flatnonzero(mask) + 1, min(order, mask.sum()))
    return np.max([reconcile(SEVEN, mask & ~design(7, lost))[2] for lost in losses], axis=0)


def plainly(name, mask):
    """The figure of each key."""
    gains, residual, sd = reconcile(SEVEN, mask)
    if np.isinf(sd).any():
        return np.full(2, np.inf)
    shares = np.diag(residual)
    hidden = np.where(shares > 1e-9, 1 / np.sqrt(np.maximum(shares, 1e-9)), np.inf)
    shift = (np.abs(gains) * np.where(np.abs(gains) > 1e-9, hidden, 0)).max(axis=1)
    omega = thresholds(7)[round(shares.sum())]
    return {
        "precision": 100 * sd / FLOWS,
        "residual_precision": 100 * after_losses(mask, 1) / FLOWS,
        "detectability": np.where(mask, omega * hidden, 0)[[0, 4]],
        "resilience": omega * shift / sd,
        "accuracy": 100 * (sd + stats.norm.ppf(0.975) * shift) / FLOWS,
    }[name]


def column(details, title):
    return [row[title] for row in details["variables"] if row["key"]]


def unbounded(figures):
    return [np.inf if figure is None else figure for figure in figures]


@pytest.mark.parametrize("name", NAMES)
def test_every_design_equals_the_plain_formula_with_a_limit_per_key(name):
    expected, limits = np.array([plainly(name, mask) for mask in MASKS]), np.array([1.0, 2.5])
    np.testing.assert_allclose(build(name)(MASKS), expected.max(axis=1), rtol=1e-9)
    relative = snd.Requirement(build(name), limits).criterion
    np.testing.assert_allclose(relative(MASKS), (expected / limits).max(axis=1), rtol=1e-9)
    np.testing.assert_allclose(column(relative.explain(MASKS[-3]), name), expected[-3], rtol=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_contract(name):
    check_criterion(build(name), designs=8)


@pytest.mark.parametrize("name", NAMES)
def test_units_and_order_do_not_matter(name):
    rng = np.random.default_rng(0)
    order, readings, unknowns = rng.permutation(7), 10.0 ** rng.integers(-6, 7, 7), np.array([1e5, 1e-6, 1.0])
    changed = SEVEN | {
        "rows": (SEVEN["rows"] * readings[:, None] * unknowns)[order],
        "variance": (SEVEN["variance"] * readings**2)[order],
        "of": 1e-7 * SEVEN["of"] * unknowns,
        "places": [SEVEN["places"][index] for index in order],
    }
    np.testing.assert_allclose(build(name, changed, 1e-7 * FLOWS)(MASKS[:, order]), build(name)(MASKS), 1e-8)


def test_residual_precision_of_higher_order():
    criterion = build("residual_precision", order=3)
    expected = np.array([100 * after_losses(mask, 3) / FLOWS for mask in MASKS[-32:]])
    np.testing.assert_allclose(criterion(MASKS[-32:]), expected.max(axis=1))
    np.testing.assert_allclose(column(criterion.explain(MASKS[-1]), "residual_precision"), expected[-1])
    four = snd.criteria.residual_precision(np.ones((4, 1)), [1.0, 4.0, 9.0, 16.0], order=2)
    np.testing.assert_allclose(four([[1, 1, 1, 1], [0, 1, 1, 1], [1, 1, 0, 0]]), [2.4, 4.0, np.inf])


def test_a_far_better_sensor_is_still_backed_up():
    assert snd.criteria.residual_precision([[1.0], [1.0]], [1e-12, 1.0])([1, 1]) == pytest.approx(1.0)


def test_a_prior_checks_a_lone_sensor():
    criterion = snd.criteria.detectability([[1.0]], 1.0, prior=[[1.0]])
    np.testing.assert_allclose(criterion([[1], [0]]), [1.9599 * 2**0.5, 0], rtol=1e-4)


def test_thresholds_have_the_power_asked_for():
    np.testing.assert_allclose(thresholds(4)[1:], [1.9599, 2.2264, 2.4001, 2.5337], atol=1e-4)
    assert stats.ncx2.sf(stats.chi2.ppf(0.99, 3), 3, thresholds(3, 0.01, 0.9)[3] ** 2) == pytest.approx(0.9)


def test_table_2():
    limits = dict(zip(NAMES, [1.5, 4, 4, 3], strict=False))
    for number, case in enumerate(REFERENCE["requirements"]):
        tables = [{"criterion": name, "of": ["S1", "S5"], "at_most": limits[name]} for name in limits]
        problem = snd.load_problem("seven-streams", {"require": tables[: number + 1]})
        result = snd.solve(problem, method="enumerate")
        assert (result.status, result.value, len(result.ties)) == ("optimal", case["cost"], 0)
        assert (result.mask == design(7, case["measured"])).all()
        for name in limits:
            # Detectability asks nothing of a key that is not measured.
            expected = (
                [figure or 0 for figure in case[name]] if name == "detectability" else unbounded(case[name])
            )
            np.testing.assert_allclose(column(build(name).explain(result.mask), name), expected, atol=1e-4)


def test_worst_case_accuracy_and_its_box():
    for case in REFERENCE["accuracy"]:
        details = build("accuracy").explain(design(7, case["measured"]))
        np.testing.assert_allclose(column(details, "accuracy"), unbounded(case["worst_case"]), atol=1e-4)
    boxed = build("accuracy", box=0.5)
    assert column(boxed.explain(design(7, [1, 6])), "accuracy")[0] == pytest.approx(2.5)
    assert (values_of(boxed.lower_bound(), MASKS) <= values_of(boxed, MASKS)).all()


def test_details_of_each_variable():
    details = build("precision").explain(design(7, [1, 6, 7]))
    rows = {row["name"]: row for row in details["variables"]}
    flags = {name: (row["measured"], row["redundant"], row["observable"]) for name, row in rows.items()}
    assert flags["S1"] == flags["S7"] == (True, True, True)
    assert flags["S6"] == (True, False, True)
    assert flags["S5"] == (False, False, True)
    assert flags["S2"] == (False, False, False)
    assert rows["S1"]["detectable_bias"] == pytest.approx(2 * 2.7717, abs=1e-3)
    assert (rows["S6"]["detectable_bias"], rows["S5"]["detectable_bias"]) == (np.inf, None)
    assert (details["indistinguishable_biases"], details["not_estimable"]) == (["S1 ~ S7"], [])
    assert build("resilience").explain(design(7, [1]))["not_estimable"] == ["S5"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("precision", {"nominal": [100, 0]}, "0 for 'S5'"),
        ("residual_precision", {"order": 0}, "`order` must be a whole number"),
        ("detectability", {"power": 0.01}, "`power` must exceed"),
        ("resilience", {"significance": 5}, "between 0 and 1"),
        ("precision", {"places": ["S1"]}, "1 names for 7"),
    ],
)
def test_bad_input(name, options, message):
    with pytest.raises(snd.InputError, match=message):
        getattr(snd.criteria, name)(**SEVEN | options)


def test_percent_needs_a_nominal_value():
    settings = {"objective": {"criterion": "precision", "of": ["x1"]}}
    with pytest.raises(snd.InputError, match=r"'x1'.*percent = false"):
        snd.load_problem("ammonia", settings)
    problem = snd.load_problem("ammonia", settings | {"objective.percent": False})
    details = problem.objectives[0].explain(problem.model.parse("x1"))
    assert column(details, "precision") == pytest.approx([0.2687**0.5])
