"""The criteria on a flowsheet's graph, against rational arithmetic, the dense kernel and a sparse solve."""

import functools
import math
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.criteria.base import values_of
from snd_jax.criteria.steady.graph import setup
from snd_jax.criteria.steady.graph.variances import OnGraph
from snd_jax.plants.flowsheet import Stream, flowsheet
from snd_jax.plants.measurement import MeasurementModel, dense_arguments, key_arguments
from tests.contract import check_criterion
from tests.flowsheets import exact_covariance, random_flowsheet

PLANT = random_flowsheet(5, 6, 12)
AT = np.append(np.arange(len(PLANT.places)), [0, 0, 3, 7])
KEYS = list(PLANT.primaries[:3])
CASES = {
    "a": ("a_optimal", {"of": KEYS, "weights": [1, 0, 2]}),
    "a of all": ("a_optimal", {}),
    "g": ("g_optimal", {}),
    "d": ("d_optimal", {}),
    "d of some": ("d_optimal", {"of": KEYS}),
    "kld": ("kld", {}),
    "precision": ("precision", {"of": KEYS, "nominal": [5, 20, 10]}),
    "residual": ("residual_precision", {"of": KEYS}),
    "residual of order 2": ("residual_precision", {"of": ["S0"], "order": 2}),
    "detectability": ("detectability", {"of": KEYS}),
    "resilience": ("resilience", {"of": KEYS}),
}


def model(variance):
    return MeasurementModel(PLANT, AT, variance, tuple(f"M{number}" for number in range(len(AT))))


def on_graph(name, variance, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(setup, "FEW_STREAMS", 0)
        patch.setattr(setup, "FEW_KEYS", 4)
        criterion = getattr(snd.criteria, name)(model(variance), **options)
    assert isinstance(criterion, OnGraph)
    return criterion


def as_dense(name, variance, **options):
    independent = name in ("d_optimal", "kld")
    steady = functools.partial(dense_arguments, independent=independent)
    arguments = steady if independent or name.endswith("optimal") else key_arguments
    return getattr(snd.criteria, name)(**arguments(model(variance), None, options))


def random_masks(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((count, len(AT))) < rng.uniform(0.3, 1, (count, 1))


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert set(ours) == set(theirs)
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, list):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)
    else:
        assert ours == (pytest.approx(theirs, rel=1e-7, abs=1e-9) if isinstance(theirs, float) else theirs)


NARROW = np.random.default_rng(0).uniform(1, 9, len(AT))


@pytest.mark.parametrize("case", CASES)
def test_the_shared_suite_and_the_dense_kernel(case):
    name, options = CASES[case]
    ours, dense, masks = (
        on_graph(name, NARROW, **options),
        as_dense(name, NARROW, **options),
        random_masks(200),
    )
    expected = values_of(dense, masks)
    assert 10 < np.isfinite(expected).sum() < 200
    np.testing.assert_allclose(values_of(ours, masks), expected, rtol=1e-9, atol=1e-10)
    for mask in masks[:25]:
        assert_same(ours.explain(mask), dense.explain(mask))
    if case not in ("g", "d", "precision", "residual of order 2"):  # `residual` and `kld` run their code
        check_criterion(ours)


@pytest.mark.parametrize(
    "options",
    [
        {"reference": 0.5, "shift": 0.1},
        {"reference": np.eye(len(PLANT.primaries)) + 0.3},
        {"reference_mask": np.arange(len(AT)) < len(PLANT.places)},
    ],
)
def test_the_divergence_from_other_references(options):
    ours, dense, masks = (
        on_graph("kld", NARROW, **options),
        as_dense("kld", NARROW, **options),
        random_masks(99),
    )
    np.testing.assert_allclose(values_of(ours, masks), values_of(dense, masks), atol=1e-10)
    assert not ours.traits.monotone


def exact(variance, mask):
    """The variances of the keys, and their covariances with the stream of each candidate."""
    covariance = exact_covariance(PLANT, AT, variance, mask)
    keys = [PLANT.places.index(key) for key in KEYS]
    variances = np.array([float(value) for value in covariance[keys, keys]])
    variances = np.where(variances > 1e100, np.inf, np.where(variances < 1e-100, 0, variances))
    return variances, covariance[keys]


@pytest.mark.parametrize("seed", range(4))
def test_variances_over_twenty_four_decades_and_exact_readings(seed):
    rng = np.random.default_rng(seed)
    variance = 10 ** rng.uniform(-12, 12, len(AT)) * (rng.random(len(AT)) > 0.2 * (seed % 2))
    masks = random_masks(6, seed)
    total = snd.criteria.a_optimal(model(variance), of=KEYS)
    expected = [exact(variance, mask)[0].sum() for mask in masks]
    np.testing.assert_allclose(values_of(total, masks), expected, rtol=1e-13)
    mask = masks[masks.sum(axis=1).argmax()]
    losses = [exact(variance, mask & (np.arange(len(AT)) != lost))[0] for lost in np.flatnonzero(mask)]
    rows = snd.criteria.residual_precision(model(variance), of=KEYS).explain(mask)["variables"][:3]
    np.testing.assert_allclose(
        [row["residual_precision"] ** 2 for row in rows], np.max(losses, 0), rtol=1e-13
    )


def test_the_determinant_at_a_wide_spread():
    variance, keys = 10 ** np.random.default_rng(1).uniform(-12, 12, len(AT)), KEYS[:2]
    criterion, masks = snd.criteria.d_optimal(model(variance), of=keys), random_masks(10)
    for mask, value in zip(masks, values_of(criterion, masks), strict=True):
        variances, covariance = exact(variance, mask)
        (a, b), (_, d) = covariance[:2][:, [PLANT.places.index(key) for key in keys]]
        assert value == pytest.approx(np.inf if np.isinf(variances[:2]).any() else math.log(a * d - b * b))


@pytest.mark.parametrize("case", ["a", "a of all", "d of some", "residual"])
def test_a_cut_at_a_design_lies_below_every_other_design(case):
    """Weights of zero are short circuits, and some streams of no interest are then unobservable."""
    name, options = CASES[case]
    rng, masks = np.random.default_rng(2), random_masks(3000)
    noisy = name == "d_optimal" or np.arange(len(AT)) != 2
    criterion = on_graph(name, 10 ** rng.uniform(-7, 7, len(AT)) * noisy, **options)
    values = values_of(criterion, masks)
    points = 1.0 * masks[np.isfinite(values)][:40]
    heights, slopes = jax.device_get(jax.jit(lambda c, w: c.cut(w))(criterion, points))
    steps = masks - points[:, None]
    round_off = 1e-9 * (np.abs(heights)[:, None] + np.abs(slopes[:, None] * steps).sum(axis=2))
    assert (heights[:, None] + (slopes[:, None] * steps).sum(axis=2) <= values + round_off).all()
    np.testing.assert_allclose(heights, values[np.isfinite(values)][:40], rtol=0.1)


@pytest.mark.parametrize("spread", [1.0, 1e4], ids=["dense", "graph"])
def test_the_description_on_the_flowsheet_gives_the_value(spread):
    variance, limits = NARROW * spread ** np.resize([-1, 0, 1], len(AT)), np.array([2.0, 3.0, 0.5])
    built = {
        case: getattr(snd.criteria, name)(model(variance), **rest) for case, (name, rest) in CASES.items()
    }
    assert all(isinstance(criterion, OnGraph) == (spread > 1) for criterion in built.values())
    assert all(criterion.structure().names[-1] == f"M{len(AT) - 1}" for criterion in built.values())
    assert built["d of some"].flow_variances() is built["kld"].flow_variances() is None
    assert built["d"].flow_variances().measure == "log_det"
    assert built["residual of order 2"].relative_to(limits[:1]).flow_variances().lost == 2
    worst = snd.criteria.g_optimal(model(variance), of=KEYS, weights=[1, 2, 3]).relative_to(limits)
    variances, mask = exact(variance, np.ones(len(AT)))[0], np.ones(len(AT), bool)
    for criterion in (built["a"], worst, built["precision"].relative_to(limits)):
        flows = pickle.loads(pickle.dumps(criterion)).flow_variances()
        assert [PLANT.places[key] for key in flows.of] == KEYS
        np.testing.assert_array_equal([flows.stream, flows.variance], [AT, variance])
        terms = flows.weights * variances
        value = {"sum": terms.sum(), "max": terms.max(), "max_sd": terms.max() ** 0.5}[flows.measure]
        assert values_of(criterion, mask[None])[0] == pytest.approx(value)


def test_the_cheapest_design_that_observes_everything():
    prices = np.random.default_rng(0).permutation(len(AT)) * 1.0
    ours, dense = on_graph("d_optimal", NARROW), as_dense("d_optimal", NARROW)
    np.testing.assert_array_equal(ours.cheapest(prices), dense.cheapest(prices))
    assert not ours.cheapest(np.where(prices < 3, prices, np.inf)).any()


def test_bad_input():
    with pytest.raises(snd.InputError, match=f"the others determine .*{PLANT.places[11]}"):
        on_graph("d_optimal", NARROW, of=PLANT.places)
    with pytest.raises(snd.InputError, match="Did you mean 'S1'"):
        snd.criteria.a_optimal(PLANT, 1.0, of=["s1"])
    with pytest.raises(snd.InputError, match="no sd for 'S0'"):
        snd.criteria.precision(PLANT)
    with pytest.raises(snd.InputError, match="names only if `rows` is a plant"):
        snd.criteria.a_optimal(PLANT.rows, 1.0, of=["S1"])


def test_a_dense_core_falls_back_to_the_dense_kernel_and_is_refused_if_too_large(monkeypatch):
    monkeypatch.setattr("snd_jax.kernels.graph.plan.MOST_OPERATIONS", 1000)
    plant = flowsheet([Stream(f"{a}-{b}", f"U{a}", f"U{b}") for a in range(13) for b in range(a)])
    assert not isinstance(snd.criteria.d_optimal(plant, 1.0), OnGraph)
    monkeypatch.setattr(setup, "MOST_PLACES", 50)
    with pytest.raises(snd.InputError, match="too closely interlinked"):
        snd.criteria.d_optimal(plant, 1.0)


def flows_config(streams, keys, **limits):
    rows = [
        {"name": f"S{number}", "from": source, "to": target, "flow": flow, "cost": cost}
        for number, (source, target, flow, cost) in enumerate(streams, 1)
    ]
    plant = {"kind": "flowsheet", "streams": rows}
    require = [{"criterion": "precision", "of": keys, "at_most": 3}]
    tables = {"sensors": [{"percent": 2}], "objective": {"criterion": "cost"}, "require": require}
    return Builder().problem(validate({"plant": plant, "limits": limits} | tables, Path(), False))


def test_a_dosing_line_beside_a_main_flow_is_neither_free_nor_infeasible():
    dosed = [("", "U1", 2, 50), ("U1", "U2", 2, 10), ("U2", "", 2, 11), ("", "U3", 1000004, 10)]
    dosed += [("U3", "", 1000002, 100), ("U3", "U1", 2, 50), ("U1", "", 2, 10)]
    result = snd.solve(flows_config(dosed, ["S2", "S5"]))
    assert (result.status, result.value) == ("optimal", 70)
    dosed = [("", "U3", 2, 1), ("U3", "U1", 2, 1), ("U1", "", 2, 1), ("", "U1", 10**6, 1)]
    dosed += [("U1", "U2", 10**6, 1), ("U2", "U3", 10**6, 1), ("U3", "", 10**6, 1)]
    result = snd.solve(flows_config(dosed, ["S5", "S7"], installed=["S2"], forbidden=["S1", "S3"], count=2))
    assert (result.status, result.value) == ("optimal", 2)
