"""The covariance criteria and the Gaussian divergence, against plain NumPy and closed forms."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.linalg import null_space

import snd_jax as snd
from snd_jax.criteria import a_optimal, d_optimal, e_optimal, g_optimal, kld, t_optimal
from tests.contract import check_criterion
from tests.problems import every_mask

CRITERIA = {"a": a_optimal, "d": d_optimal, "e": e_optimal, "t": t_optimal, "g": g_optimal, "kld": kld}


def covariance_of(mask, rows, noise, of, prior):
    chosen = rows[mask]
    information = prior + chosen.T @ np.linalg.solve(noise[np.ix_(mask, mask)], chosen)
    inverse = np.linalg.pinv(information, rcond=1e-11, hermitian=True)
    return of @ inverse @ of.T if np.allclose(of @ inverse @ information, of, atol=1e-6) else None


def plain_values(masks, *model):
    full = covariance_of(np.ones(masks.shape[1], bool), *model)
    values = {name: np.full(len(masks), np.inf) for name in CRITERIA}
    for row, mask in enumerate(masks):
        if (matrix := covariance_of(mask, *model)) is not None:
            inverse, log_det = np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]
            values["a"][row], values["d"][row], values["g"][row] = (
                matrix.trace(),
                log_det,
                matrix.diagonal().max(),
            )
            values["e"][row], values["t"][row] = -np.linalg.eigvalsh(inverse)[0], -inverse.trace()
            values["kld"][row] = (
                (full @ inverse).trace() + log_det - np.linalg.slogdet(full)[1] - len(matrix)
            ) / 2
    return values


def flowsheet_rows(rng, streams=10, units=6):
    """A ring with random chords: many of its designs are exactly singular."""
    ends = [(k, (k + 1) % (units + 1)) for k in range(units + 1)]
    ends += [rng.choice(units + 1, 2, replace=False) for _ in range(streams - len(ends))]
    balances = np.array([[(unit == to) - 1 * (unit == start) for start, to in ends] for unit in range(units)])
    return null_space(balances)


@pytest.mark.parametrize("kind", ["all", "some", "prior", "correlated"])
def test_every_mask_agrees_with_numpy(kind):
    masks = every_mask(10)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        rows, variance = flowsheet_rows(rng), rng.uniform(0.2, 3, 10)
        noise, of, prior, options = np.diag(variance), np.eye(4), np.zeros((4, 4)), {"variance": variance}
        if kind == "some":
            options["of"] = of = rng.normal(size=(2, 2)) @ rows[[0, -1]]
        if kind == "prior":
            root = rng.normal(size=(2, 4))
            options["prior"] = prior = root.T @ root
        if kind == "correlated":
            shared = rng.normal(size=(10, 2))
            noise = noise + shared @ shared.T
            options = {"covariance": noise}
        expected = plain_values(masks, rows, noise, of, prior)
        assert 0 < np.isinf(expected["a"]).sum() < len(masks)
        ours = snd.evaluate({name: make(rows, **options) for name, make in CRITERIA.items()}, masks)
        for name in CRITERIA:
            np.testing.assert_allclose(ours[name], expected[name], rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("name", CRITERIA)
def test_the_contract(name):
    rng = np.random.default_rng(1)
    check_criterion(CRITERIA[name](flowsheet_rows(rng), rng.uniform(0.2, 3, 10)))


def test_the_contract_with_a_target_that_designs_overshoot_and_unknowns_of_no_interest():
    rows = np.random.default_rng(2).normal(size=(10, 4))
    criterion = kld(rows, 1.0, of=np.eye(4)[:2], reference=[0.4, 0.6], shift=[0.1, 0])
    assert not criterion.traits.monotone
    check_criterion(criterion)
    matrix = np.linalg.inv(np.linalg.inv(rows.T @ rows)[:2, :2])
    expected = (
        np.diag(matrix) @ [0.4, 0.6] - np.log(np.linalg.det(matrix) * 0.24) - 2 + 0.01 * matrix[0, 0]
    ) / 2
    assert criterion(np.ones(10)) == pytest.approx(expected)


def test_the_contract_of_prices_and_of_a_users_function():
    prices = np.arange(1.0, 6)
    check_criterion(snd.criteria.cost(prices))
    check_criterion(snd.criteria.custom(lambda mask: 1 / (1 + prices @ mask), 5, convex=True, monotone=True))


def test_units_and_the_order_of_candidates_do_not_matter():
    rng, masks = np.random.default_rng(3), every_mask(10)
    rows, variance, order = flowsheet_rows(rng), rng.uniform(0.2, 3, 10), rng.permutation(10)
    rows[np.abs(rows) < 1e-14] = 0
    of_unknowns, of_readings = 10.0 ** rng.integers(-8, 9, 4), 10.0 ** rng.integers(-8, 9, 10)
    scaled = rows * of_unknowns * of_readings[:, None]
    changed = d_optimal(scaled[order], (variance * of_readings**2)[order])(masks[:, order])
    np.testing.assert_allclose(
        changed + 2 * np.log(of_unknowns).sum(), d_optimal(rows, variance)(masks), atol=1e-8
    )


@pytest.mark.parametrize("make", [a_optimal, d_optimal])
def test_the_gradient_of_a_large_batch_is_the_closed_form(make):
    rng = np.random.default_rng(4)
    rows, weights = rng.normal(size=(10, 4)), rng.uniform(0.1, 1, (600, 10))
    inverse = np.linalg.inv(np.einsum("bn,ni,nj->bij", weights, rows, rows))
    expected = -np.einsum("ni,bij,nj->bn", rows, inverse @ inverse if make is a_optimal else inverse, rows)
    np.testing.assert_allclose(jax.grad(lambda w: make(rows, 1.0)(w).sum())(weights), expected, rtol=1e-9)


def test_hundreds_of_unknowns_take_the_library_path():
    rng = np.random.default_rng(5)
    rows, masks = rng.normal(size=(260, 200)), rng.random((6, 260)) < 0.9
    masks[0, 199:] = False
    expected = [np.inf] + [np.linalg.inv(rows[mask].T @ rows[mask]).trace() for mask in masks[1:]]
    np.testing.assert_allclose(a_optimal(rows, 1.0)(masks), expected, rtol=1e-8)


def test_readings_of_very_different_precision_keep_their_digits():
    criterion = a_optimal([[1, 1], [1, -1], [1, 0], [0, 1]], [1e-14, 1e-14, 1e4, 1e4])
    np.testing.assert_allclose(
        criterion([[1, 0, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]]), [2e4, 1e-14, np.inf], rtol=1e-9
    )


@pytest.mark.parametrize("batch", [1, 600], ids=["library", "unrolled"])
@pytest.mark.parametrize(
    ("make", "rows", "expected"),
    [
        (d_optimal, [[0.1, 0.3], [0.2, 0.6]], np.inf),
        (d_optimal, [[1e6, 0], [0, 1e-6]], 0),
        (a_optimal, [[1e6, 0], [0, 1e-6]], 1e12),
        (d_optimal, [[1, 1], [1, 1.0001]], 18.42068),
    ],
)
def test_singular_means_singular_whatever_the_units(make, rows, expected, batch):
    np.testing.assert_allclose(make(rows, 1.0)(np.ones((batch, 2))), expected, rtol=1e-6, atol=1e-9)


def test_correlated_noise_is_not_a_masked_inverse():
    criterion = a_optimal([[1], [1]], covariance=[[1, 0.8], [0.8, 1]])
    np.testing.assert_allclose(criterion([[1, 1], [1, 0], [0, 1]]), [0.9, 1, 1])


def test_enough_meters_in_the_wrong_places():
    rows = null_space([[1, -1, 0, 0], [0, 1, -1, -1]])
    every = a_optimal(rows, 1.0, of=rows, names=["F1", "F2", "F3", "F4"])
    details = every.explain([1, 1, 0, 0])
    assert every([1, 1, 0, 0]) == np.inf
    assert details["not_estimable"] == ["F3", "F4"]
    assert details["variables"][0]["variance"] == pytest.approx(0.5)
    assert a_optimal(rows, 1.0, of=rows[:1])([1, 1, 0, 0]) == pytest.approx(0.5)


def test_gradients_are_finite_at_zero_weights_and_equal_eigenvalues():
    np.testing.assert_allclose(
        jax.grad(d_optimal([[1], [2]], 1.0, prior=[[1]]))(np.array([1.0, 0])), [-0.5, -2]
    )
    np.testing.assert_allclose(jax.grad(a_optimal(np.eye(2), 1.0))(np.ones(2)), [-1, -1])
    gradients = jax.grad(e_optimal(np.eye(2), 1.0))(np.ones(2))
    assert (gradients <= 0).all()
    assert gradients.sum() == pytest.approx(-1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: d_optimal(np.eye(2), [1, -1]), "variance"),
        (lambda: d_optimal(np.eye(2), [1, 1, 1]), "variance"),
        (lambda: d_optimal([[1, np.nan]], 1), "rows"),
        (lambda: d_optimal(np.eye(2)), "either `variance`"),
        (lambda: d_optimal(np.eye(2), covariance=[[1, 2], [2, 1]]), "positive"),
        (lambda: d_optimal(np.eye(2), 1, of=[[1, 0], [2, 0]]), "independent"),
        (lambda: d_optimal(np.eye(2), 1)([1, 0, 1]), "last axis of 2"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(snd.InputError, match=message):
        build()


def test_importing_changes_no_setting_and_float32_must_be_asked_for():
    program = """
import sys, jax, snd_jax as snd
print(snd.criteria.a_optimal([[2.0]], 1.0, dtype="float32")([1]), jax.config.jax_enable_x64)
print(sorted({"matplotlib", "typer", "diffrax", "dask"} & set(sys.modules)))
snd.criteria.a_optimal([[2.0]], 1.0)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split("\n")[:2] == ["0.25 False", "[]"]
    assert 'jax.config.update("jax_enable_x64", True)' in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(("size", "unknowns"), [(14, 7), (50, 34)], ids=["unrolled", "library"])
def test_a_large_batch_with_the_axes_left_out_of_the_product(size, unknowns):
    rng = np.random.default_rng(6)
    rows, masks = rng.normal(size=(size, unknowns)), rng.random((600, size)) < 0.75
    enough = masks.sum(axis=1) >= unknowns
    criterion = kld(rows, 1.0)
    assert criterion.information.split is not None and not enough.all()
    full = np.linalg.inv(np.linalg.qr(rows, mode="r"))
    roots = np.linalg.svd((masks[enough, :, None] * rows) @ full, compute_uv=False)
    values = np.asarray(criterion(masks))
    np.testing.assert_allclose(values[enough], (roots**2 - 2 * np.log(roots) - 1).sum(1) / 2, 1e-7, 1e-12)
    assert np.isinf(values[~enough]).all()
