"""`snd.reconcile` against least squares by NumPy and SciPy, and against its own promises by simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import snd_jax as snd
from snd_jax.study.cases import load_study

MAINS = snd.load_problem("water-mains").model.plant
VARIANCE = (0.015 * MAINS.nominal) ** 2
BALANCES = snd.plants.balances(MAINS.incidence, MAINS.places, MAINS.nominal)
PLANTS = pytest.mark.parametrize("plant", [MAINS, BALANCES], ids=["graph", "dense"])


def simulated(rows, seed=0, covariance=None):
    covariance = np.diag(VARIANCE) if covariance is None else covariance
    return np.random.default_rng(seed).multivariate_normal(MAINS.nominal, covariance, rows)


def reconciled(plant, table, *arguments, **options):
    return snd.reconcile(plant, dict(zip(plant.places, table.T, strict=False)), *arguments, **options)


def stacked(by_name):
    return np.array(list(by_name.values())).T


def by_projection(matrix, row, covariance):
    """Crowe's method: project the unmeasured variables out of the balances, then adjust the rest."""
    read = ~np.isnan(row)
    reduced, noise = linalg.null_space(matrix[:, ~read].T).T @ matrix[:, read], covariance[np.ix_(read, read)]
    spread = reduced @ noise @ reduced.T
    weight = np.linalg.pinv(spread, 1e-10, hermitian=True)
    gains = np.zeros((len(row), read.sum()))
    gains[read] = np.eye(read.sum()) - noise @ reduced.T @ weight @ reduced
    gains[~read] = -np.linalg.pinv(matrix[:, ~read]) @ matrix[:, read] @ gains[read]
    gains[np.flatnonzero(~read)[np.abs(linalg.null_space(matrix[:, ~read])).sum(axis=1) > 1e-9]] = np.nan
    residuals = reduced @ row[read]
    sd = np.sqrt(np.abs(np.diag(gains @ noise @ gains.T)))
    return gains @ row[read], sd, residuals @ weight @ residuals, np.linalg.matrix_rank(spread, 1e-8)


@pytest.mark.parametrize("noise", ["independent", "exact", "correlated"])
@PLANTS
def test_rows_with_missing_readings_match_crowes_projection(plant, noise):
    covariance = np.diag(VARIANCE * (np.arange(14) % 5 > 0 if noise == "exact" else 1))
    if noise == "correlated":
        covariance = np.sqrt(np.outer(VARIANCE, VARIANCE)) * 0.6 ** np.abs(
            np.subtract.outer(range(14), range(14))
        )
    table = simulated(60, 1, covariance)
    table[np.random.default_rng(2).random(table.shape) < np.linspace(0, 0.6, 60)[:, None]] = np.nan
    r = reconciled(plant, table, covariance=covariance, eliminate=False)
    values, sd, statistic, freedom = map(
        np.array, zip(*(by_projection(MAINS.incidence, row, covariance) for row in table), strict=True)
    )
    assert np.isnan(values).any() and len(set(freedom)) > 4
    np.testing.assert_allclose(stacked(r.values), values, rtol=1e-9)
    np.testing.assert_allclose(stacked(r.sd), sd, rtol=1e-7, atol=1e-6)
    np.testing.assert_allclose(r.statistic, statistic, rtol=1e-7, atol=1e-8)
    assert r.degrees_of_freedom.tolist() == freedom.tolist()


@PLANTS
def test_exact_readings_that_contradict_each_other_fail_and_are_never_suspects(plant):
    table = np.tile(MAINS.nominal, (2, 1))
    table[1, 0] += 1
    r = reconciled(plant, table, VARIANCE * ~np.isin(np.arange(14), [0, 3, 4]))
    assert (r.passed.tolist(), r.suspects[0], r.sd["works"][0]) == ([True, False], [], 0)
    assert not {"works", "FT-01"} & set(r.biases[1])


def test_a_trace_stream_between_large_ones_is_observable_by_dense_algebra():
    plant = snd.plants.balances([[1, -1, -1, 0], [0, 1, 0, -1]], nominal=[1e6, 1e6 - 1, 1, 1e6 - 1])
    r = snd.reconcile(plant, {"x1": 1e6, "x2": 1e6 - 3, "x3": [np.nan, 1.0]}, [1e8, 1e8, 1e-6])
    assert r.values["x3"] == pytest.approx([3, 1]) and r.sd["x3"] == pytest.approx([2e8**0.5, 1e-3])


def test_false_alarms_and_scatter_are_as_the_design_promised():
    rows, level = 20_000, 0.1
    table = simulated(rows)
    table[:, 12] = np.nan
    r = reconciled(MAINS, table, VARIANCE, significance=level, eliminate=False)
    error = np.sqrt(level * (1 - level) / rows)
    assert 1 - r.passed.mean() == pytest.approx(level, abs=4 * error)
    assert stats.kstest(r.statistic, stats.chi2(5).cdf).pvalue > 1e-3
    promised = snd.criteria.a_optimal(MAINS, VARIANCE).explain(np.arange(14) != 12)["variables"]
    for variable in promised:
        assert r.sd[variable["name"]][0] == pytest.approx(variable["sd"])
        assert r.values[variable["name"]].std() == pytest.approx(variable["sd"], rel=4 / np.sqrt(2 * rows))
    assert r.unchecked == ("brewery", "ships")
    suspected = np.mean(
        [bool(row) for row in reconciled(MAINS, table, VARIANCE, significance=level).suspects]
    )
    assert level / 2 < suspected < level + 4 * error


@PLANTS
def test_serial_elimination_names_each_bias_and_never_one_of_several_alike(plant):
    name = dict(
        zip(MAINS.places, [s.tag if plant is MAINS and s.tag else s.name for s in MAINS.streams], strict=True)
    )
    table = np.tile(MAINS.nominal, (4, 1))
    table[1, [3, 8]] += [90, -40]
    table[2, 12] += 60  # brewery and ships leave one unit, and nothing else sees them
    table[3, [3, 5]] += [90, -50]  # with the north main they form a triangle
    r = reconciled(plant, table, VARIANCE)
    groups = [["ring main"], ["coast main"]], [["brewery", "ships"]]
    assert r.suspects[:3] == [[], *([tuple(map(name.get, group)) for group in row] for row in groups)]
    assert r.biases[1] == pytest.approx({name["ring main"]: 90, name["coast main"]: -40})
    assert r.biases[2] == pytest.approx({"brewery": 60, "ships": 60})
    assert [len(group) for group in r.suspects[3]] == [2, 2]
    assert set(r.biases[3]) == {name[place] for place in ("ring main", "north main", "east main")}
    assert r.passed.tolist() == [True, False, False, False] and set(r.degrees_of_freedom) == {6}
    np.testing.assert_allclose(stacked(r.values)[1], MAINS.nominal)
    assert abs(r.values["brewery"][2] - 120) < r.sd["brewery"][2] < 61  # which holds whichever is at fault


def test_a_config_gives_tags_precisions_and_second_meters():
    settings = {"limits": {"per_place": 2, "installed": ["city:magnetic"]}}
    config = load_study("water-mains").resolved() | settings
    frame = pd.DataFrame(
        {"ft 11": [370.0, "Bad"], "city:magnetic": [374.0, -3.0]}, pd.date_range("2025", periods=2)
    )
    r, weights = snd.reconcile(config, frame), np.array([1.5, 0.5]) ** -2
    assert r.values["city"] == pytest.approx([np.average([370, 374], weights=weights), -3])
    assert r.sd["city"] == pytest.approx([3.7 / weights.sum() ** 0.5, 1.85])
    assert (
        r.negative["city"].tolist() == [1]
        and "works" in r.unobservable
        and str(r.times[1])[:10] == "2025-01-02"
    )


def test_component_balances_and_a_quantity_match_scipy_far_from_the_nominal_values():
    rows = [("feed", None, "cell", 100, 2), ("conc", "cell", None, 10, 15.5), ("tail", "cell", None, 90, 0.5)]
    plant = snd.plants.component_balances(
        snd.plants.flowsheet([{"name": n, "from": a, "to": b, "flow": f} for n, a, b, f, _ in rows]),
        ["Cu"],
        [{"Cu": row[-1]} for row in rows],
        quantities={"recovery": "100 * conc * conc.Cu / (feed * feed.Cu)"},
    )
    sd, truth = 0.03 * plant.nominal[:6], np.array([160, 30, 130, 3, 12.1, 0.9])
    table = truth + sd * np.random.default_rng(0).normal(size=(6, 6))
    table[3, 1], table[4, :3], table[5, 3] = np.nan, np.nan, 3.9
    r = reconciled(plant, table, sd**2, eliminate=False)

    def everything(z):
        feed, conc, rich, lean = z
        grade = (conc * rich + (feed - conc) * lean) / feed
        return np.array([feed, conc, feed - conc, grade, rich, lean, 100 * conc * rich / (feed * grade)])

    for row in range(4):
        read, start = ~np.isnan(table[row]), truth[[0, 1, 4, 5]]
        misfit = lambda z: ((everything(z)[:6] - table[row]) / sd)[read]  # noqa: B023, E731
        best = optimize.least_squares(misfit, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
        slopes = optimize.approx_fprime(best.x, everything, 1e-7)
        spread = np.diag(slopes @ np.linalg.solve(best.jac.T @ best.jac, slopes.T)) ** 0.5
        np.testing.assert_allclose(stacked(r.values)[row], everything(best.x), rtol=1e-7)
        np.testing.assert_allclose(stacked(r.sd)[row], spread, rtol=1e-5)
        assert r.statistic[row] == pytest.approx(2 * best.cost, rel=1e-6)
    # With assays alone the flows are open, but the two-product formula gives the recovery.
    f, c, t = table[4, 3:]
    assert np.isnan(r.values["feed"][4]) and r.values["recovery"][4] == pytest.approx(
        100 * c * (f - t) / (f * (c - t))
    )
    assert r.degrees_of_freedom.tolist() == [2, 2, 2, 1, 0, 2] and r.converged.all()
    assert reconciled(plant, table, sd**2).suspects[5] == [("feed.Cu", "conc.Cu", "tail.Cu")]


def test_a_row_with_no_solution_is_marked_and_the_rest_go_on():
    plant = snd.plants.equations(["y = exp(x)"], {"x": 0.0, "y": 1.0})
    r = snd.reconcile(plant, {"y": [2.0, -1.0, 0.01]}, variance=1e-4)
    assert r.converged.tolist() == r.passed.tolist() == [True, False, True]
    np.testing.assert_allclose(r.values["x"], [np.log(2), np.nan, np.log(0.01)])


def test_linear_equations_with_a_constant_need_no_float64_from_the_caller():
    plant = snd.plants.equations(["a + b = 100"], {"a": 60.0, "b": 40.0})
    jax.config.update("jax_enable_x64", False)
    try:
        r = snd.reconcile(plant, {"a": 70.1, "b": 32.1}, 1.0)
        assert not jax.config.read("jax_enable_x64")
    finally:
        jax.config.update("jax_enable_x64", True)
    assert r.values["a"] == pytest.approx([69], rel=1e-12)


@pytest.mark.parametrize(
    ("readings", "options", "message"),
    [
        ({"FT-1": 1.0}, {}, "'FT-1' is no tag or place.*Did you mean"),
        ({"FT-01": 1.0, "works": 1.0}, {}, "FT-01 is there twice"),
        ({"FT-01": [1, 2], "FT-02": [1, 2, 3]}, {}, "FT-01 has 2, FT-02 has 3"),
        ({"FT-01": [1, np.inf]}, {}, "FT-01 has an infinite reading"),
        ({"FT-01": ["1,5"]}, {}, "'1,5', which is not a number"),
        ({"brewery": 1.0}, {}, "Say which sensor.*brewery:clamp-on, brewery:magnetic"),
        ({"FT-01": 1.0}, {"variance": [1, 2]}, "`variance` has shape"),
        ({"FT-01": 1.0}, {"variance": 1, "covariance": 1}, "not both"),
        ({"FT-01": 1.0}, {"significance": 5}, "between 0 and 1"),
        ([1.0], {}, "must be a mapping"),
    ],
)
def test_bad_input_is_named(readings, options, message):
    with pytest.raises(snd.InputError, match=message):
        snd.reconcile("water-mains", readings, **options)
