"""Fields and their criteria against the formulas in NumPy."""

import json

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import snd_jax as snd
from snd_jax.criteria.base import values_of
from snd_jax.plants.spatial import field as field_module
from snd_jax.report.page import page
from tests.contract import check_criterion

SIZE = 14
POINTS = np.random.default_rng(0).random((SIZE, 2))
PRIOR = 2 * (1 + (r := 3**0.5 * cdist(POINTS, POINTS) / 0.4)) * np.exp(-r)
NOISE = np.linspace(0.01, 0.2, SIZE)
MASKS = np.random.default_rng(1).random((8, SIZE)) < np.linspace(0, 1, 8)[:, None]


@pytest.fixture
def matern(monkeypatch):
    """A field that is scored by its covariance, as a large one is."""
    monkeypatch.setattr(field_module, "FEW_MODES", 4)
    return snd.plants.field(positions=POINTS, kernel="matern32", length_scale=0.4, variance=2)


def posterior(prior, noise, mask):
    return prior - prior[:, mask] @ np.linalg.pinv((prior + np.diag(noise))[mask][:, mask]) @ prior[mask]


def log_det(mask):
    return np.linalg.slogdet((PRIOR + np.diag(NOISE))[mask][:, mask])[1]


FORMULAS = {
    "a_optimal": lambda mask: posterior(PRIOR, NOISE, mask).trace(),
    "g_optimal": lambda mask: posterior(PRIOR, NOISE, mask).diagonal().max(),
    "d_optimal": lambda mask: np.linalg.slogdet(posterior(PRIOR, NOISE, mask))[1],
    "entropy": lambda mask: -log_det(mask),
    "mutual_information": lambda mask: (log_det(mask | True) - log_det(mask) - log_det(~mask)) / 2,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_each_criterion_has_its_formula_and_passes_the_shared_suite(name, matern):
    criterion = getattr(snd.criteria, name)(matern, NOISE)
    np.testing.assert_allclose(criterion(MASKS), list(map(FORMULAS[name], MASKS)), rtol=1e-9, atol=1e-10)
    assert criterion.structure().names == matern.places
    if name != "d_optimal":  # which has the kernel of `entropy`
        check_criterion(criterion)


def test_exact_readings_may_repeat_each_other(matern):
    twice = np.append(np.arange(SIZE - 1), 0)
    prior = PRIOR[twice][:, twice]
    field, masks = snd.plants.field(covariance=prior), MASKS.copy()
    masks[2, [0, -1]] = True
    expected = [posterior(prior, 0 * NOISE, mask).trace() for mask in masks]
    np.testing.assert_allclose(snd.criteria.a_optimal(field, 0)(masks), expected, atol=1e-6)
    is_singular = values_of(snd.criteria.entropy(field, 0), masks) == np.inf
    np.testing.assert_array_equal(is_singular, masks[:, 0] & masks[:, -1])
    with pytest.raises(snd.InputError, match="larger noise"):
        snd.criteria.mutual_information(field, 0)


@pytest.mark.parametrize(
    ("kernel", "at_one"),
    [("exponential", 0.367879), ("matern32", 0.483358), ("matern52", 0.523994), ("gaussian", 0.606531)],
)
def test_the_kernels_at_one_length_scale(kernel, at_one):
    field = snd.plants.field(
        positions=[[0, 0], [1.2, 4]], kernel=kernel, length_scale=[2, 5], variance=[1, 4]
    )
    np.testing.assert_allclose(field.covariance, [[1, 2 * at_one], [2 * at_one, 4]], rtol=1e-5)


def test_snapshots_give_the_leading_modes_and_leave_out_masked_places():
    data = np.ma.masked_array(5 + np.random.default_rng(2).normal(size=(12, 4, 5)))
    data[3, 0, 2], data[7] = np.ma.masked, np.nan
    with pytest.warns(snd.InputWarning) as caught:
        field = snd.plants.field(snapshots=data, modes=3)
    assert "left out: x3." in str(caught[0].message) and field.positions[2].tolist() == [3, 0]
    kept = np.delete(data.data, 7, axis=0).reshape(11, -1)[:, field.kept]
    variances, axes = np.linalg.eigh(np.cov(kept.T))
    prior, mask = axes[:, -3:] * variances[-3:] @ axes[:, -3:].T, np.arange(19) % 4 == 0
    np.testing.assert_allclose(field.covariance, prior, atol=1e-12)
    for noise in (0.1, 0.0):
        mean, sd = field.reconstruct(mask, kept[:2, mask], noise)
        gain = np.linalg.pinv(prior[mask][:, mask] + noise * np.eye(5), 1e-10) @ prior[mask]
        np.testing.assert_allclose(sd**2, np.diag(prior - prior[:, mask] @ gain), atol=1e-10)
        assert not noise or np.allclose(mean, kept.mean(0) + (kept[:2] - kept.mean(0))[:, mask] @ gain)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_min_distance_allows_exactly_the_designs_that_are_spread_out(dimensions):
    rng = np.random.default_rng(dimensions)
    points, distance = rng.random((300, dimensions)), 0.1 * dimensions
    rows = snd.plants.field(positions=points, kernel="gaussian", length_scale=1).min_distance(distance)
    assert rows.A.shape[0] <= len(points)
    for _ in range(20):  # fill the field until no further sensor fits, and then add one more
        mask = np.zeros(300, bool)
        for place in rng.permutation(300):
            mask[place] = (cdist(points[[place]], points[mask]) >= distance).all()
        assert (rows.A @ mask <= rows.ub).all() and pdist(points[mask]).min() >= distance
        mask[rng.choice(np.flatnonzero(~mask))] = True
        assert (rows.A @ mask > rows.ub).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of"),
        ({"covariance": [[1, 2], [2, 1]]}, "not positive semidefinite"),
        ({"covariance": np.eye(3), "modes": 2}, "`modes` goes with `snapshots`"),
        ({"covariance": np.eye(3), "positions": np.ones((2, 3))}, "Transpose it"),
        ({"kernel": "matern", "positions": POINTS, "length_scale": 1}, "Did you mean"),
        ({"kernel": "gaussian", "positions": POINTS}, "length_scale"),
        ({"snapshots": np.ones((5, 3))}, "all the same"),
        ({"snapshots": [[1, np.nan], [np.nan, 2]]}, "Every place"),
    ],
)
def test_a_bad_field_is_refused(arguments, message):
    with pytest.raises(snd.InputError, match=message):
        snd.plants.field(**arguments)


@pytest.mark.filterwarnings("ignore:1 of the 15 places")
def test_a_config_reads_labelled_files_and_reports_the_held_out_error(tmp_path):
    from scipy.linalg import qr

    data = np.random.default_rng(3).multivariate_normal(np.zeros(SIZE), PRIOR, 40)
    names = [f"T{place}" for place in range(SIZE)]
    lines = [
        ["time", *names, "gap"],
        *([row, *values, row or ""] for row, values in enumerate(data.tolist())),
    ]
    sites = [
        ["site", "x", "y"],
        ["gap", 0, 0],
        *([names[at], *POINTS[at].tolist()] for at in range(SIZE)[::-1]),
    ]
    for name, rows in (("data", lines), ("sites", sites)):
        (tmp_path / f"{name}.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    (tmp_path / "field.toml").write_text("""
        sensors = [{ sd = 0.1 }]
        objective = { criterion = "entropy" }
        limits = { count = 3, min_distance = 0.5 }
        [plant]
        kind = "field"
        snapshots = "data.csv"
        positions = "sites.csv"
        modes = 3
        held_out = 0.25
    """)
    result = snd.run(tmp_path / "field.toml")
    record = json.loads(json.dumps(result, allow_nan=False))["runs"][0]["field"]
    assert record["positions"] == POINTS.tolist() and pdist(POINTS[record["sensors"]]).min() >= 0.5
    variances, axes = (part[..., -3:] for part in np.linalg.eigh(np.cov(data[:30].T)))
    prior, later = axes * variances @ axes.T, data[30:] - data[:30].mean(axis=0)
    for key, at in (("error", record["sensors"]), ("error_of_pivoted_qr", qr(axes.T, pivoting=True)[2][:3])):
        errors = later - later[:, at] @ np.linalg.solve(prior[at][:, at] + 0.01 * np.eye(3), prior[at])
        assert record["held_out"][key] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert "pivoted QR" in page(result) and page(result).count('stroke="#fff" stroke-width="1.5"') >= 3
    np.testing.assert_allclose(
        snd.plots.field(result).axes[0].collections[0].get_offsets(), POINTS[record["sensors"]]
    )
