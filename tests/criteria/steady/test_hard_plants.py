"""Plants on which a plain Cholesky factor gives a wrong value or a false proof, and data as it is typed."""

import itertools
import warnings
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.linalg import null_space

import snd_jax as snd
from experiments.random_plants import GROSS, Truth, trial
from snd_jax import arrays
from snd_jax.criteria import a_optimal, d_optimal, precision, residual_precision, t_optimal
from snd_jax.estimation.dense.coordinates import coordinates
from snd_jax.kernels.dense.echelon import in_row_space, independent_rows
from snd_jax.plants.linear import balances, measurements
from tests.problems import every_mask

CASES = Path(__file__).parents[2] / "data" / "steady"


def solved(name):
    return snd.solve(snd.load_problem(CASES / f"{name}.toml"), "enumerate")


def variances(criterion, mask):
    return [row["variance"] for row in criterion.explain(mask)["variables"]]


def exact_values(name, masks, *plant):
    truth = Truth(*(np.array(part, float) for part in plant))
    return [truth.value(name, mask) for mask in masks]


@pytest.mark.parametrize(
    ("name", "value", "chosen"),
    [
        ("wide-flows", 70, None),
        ("false-infeasible", 2, [1, 4, 6]),
        ("uncentred-quartic", -30.111245, [0, 2, 5, 8, 10]),
        ("exact-reading", 9.5e-6, None),
    ],
)
def test_configs_with_a_known_optimum(name, value, chosen):
    result = solved(name)
    assert (result.status, result.value) == ("optimal", pytest.approx(value, rel=2e-8))
    assert chosen is None or np.flatnonzero(result.mask).tolist() == chosen


@pytest.mark.parametrize(
    ("names", "decades"), [(("a_optimal", "resilience"), 7), (("d_optimal",), 3.5)], ids=["wide", "middling"]
)
def test_random_plants_against_fractions(names, decades):
    done = Counter()
    assert [
        fault for number in range(25) for fault in trial(number, done, names, decades, matrices=False)
    ] == []
    assert done["optimal by enumerate"] and done["infeasible by enumerate"]


@pytest.mark.parametrize(("start", "step", "degree"), [(100_000, 1, 3), (500, 2, 5), (2010.25, 0.5, 3)])
def test_a_badly_centred_polynomial_has_the_variances_of_a_centred_one(start, step, degree):
    offsets = np.arange(9.0)
    rows, centred = (np.vander(x, degree + 1, increasing=True) for x in (start + step * offsets, offsets - 4))
    criterion, mask = a_optimal(rows, 1.0, of=rows), np.arange(9) < degree + 1
    expected = (np.linalg.solve(centred[mask].T, centred.T) ** 2).sum(axis=0)
    np.testing.assert_allclose(variances(criterion, mask), expected, rtol=1e-9)
    assert criterion.why_unproved(np.zeros((0, 9), bool)) is None
    assert len(independent_rows(rows * 10.0 ** np.arange(degree + 1) / 7)) == degree + 1
    assert in_row_space(rows[:degree], rows).tolist() == (offsets < degree).tolist()


@pytest.mark.parametrize("prior", [(1, 1e-12, 1e-12), (1e-14, 1, 1e-7), (1e12, 1e12, 1e-2)])
def test_a_prior_of_any_spread(prior):
    rows, masks = [[1, 1, 0], [1, -1, 1], [0, 1, 2]], every_mask(3)
    expected = exact_values("a_optimal", masks, rows, np.ones(3), np.eye(3), np.diag(prior))
    np.testing.assert_allclose(a_optimal(rows, 1.0, prior=np.diag(prior))(masks), expected, rtol=1e-9)


@pytest.mark.parametrize("sd", [(2e4, 2e4, 10, 10, 4e-4), (1, 1, 1e3, 1e3, 1e-9), (1e-7, 1, 1, 1e7, 1e-7)])
def test_the_worst_loss_is_never_missed(sd):
    rows, of = np.eye(3)[[0, 0, 2, 2, 1]], np.array([[1, 1, 0], [0, 0, 1]])
    assert residual_precision(rows, np.square(sd), of=of, nominal=[1e6, 100])(np.ones(5)) == np.inf
    backed_up = residual_precision(rows[[0, 1, 2, 3, 0]], np.square(sd), of=np.eye(3)[[0, 2]]).explain(
        np.ones(5)
    )
    left = np.sort(np.array(sd)[[0, 1, 4]])[1:]
    expected = [(left**-2.0).sum() ** -0.5, max(sd[2:4])]
    np.testing.assert_allclose([row["residual_precision"] for row in backed_up["variables"][:2]], expected)


def test_nearly_parallel_rows_among_ordinary_ones():
    rows, masks = np.array([[1, 0], [0, 1], [2**27, 2**27], [2**27, 2**27 + 1], [2, 0]]), every_mask(5)
    variance = np.array([1, 1, 2.0**54, 2.0**54, 1])
    criterion = d_optimal(rows, variance)
    assert not criterion.information.widely_spread
    expected = exact_values("d_optimal", masks, rows, variance, np.eye(2))
    np.testing.assert_allclose(criterion(masks), expected, atol=1e-6)
    np.testing.assert_allclose(criterion(np.tile(masks, (20, 1)))[:32], expected, atol=1e-6)


def test_two_poor_readings_that_differ_by_a_precisely_known_flow():
    rows = np.array([[0, 0, 1], [0, 1, 0], [1, 0, -1], [1, 0, 0], [1, 1, 0], [1, 0, 0]])
    variance = np.array([2365, 0.0024, 2345, 0.0032, 0.0044, 0.0062]) ** 2
    criterion = a_optimal(rows * (1 + 2e-16 * np.eye(6, 3, -4)), variance)
    expected = exact_values("a_optimal", every_mask(6), rows, variance, np.eye(3))
    np.testing.assert_allclose(criterion(every_mask(6)), expected, rtol=1e-6)


def test_the_gradient_at_tiny_weights_is_the_closed_form():
    criterion, weights = a_optimal([[1, 1], [1, 0], [0, 1]], 1.0), np.array([1, 1e-14, 0])
    value, gradient = jax.value_and_grad(criterion)(weights)
    np.testing.assert_allclose([value, *gradient], [2e14 + 1, -1, -2e28, -2e28], rtol=1e-9)


def test_where_float64_cannot_decide_nothing_is_proved():
    criterion = a_optimal([[1, 1.1], [1, 1.1 + 1e-13]], 1.0)
    result = snd.solve(snd.Problem(criterion, count=2), "enumerate")
    assert (result.status, result.bound) == ("unknown", None)
    assert any("float64 cannot tell" in note for note in result.notes)


def test_a_doubtful_design_that_cannot_win_spoils_no_proof():
    rows, winner = [[1, 0], [0, 1], [1, 1.1], [1, 1.1 + 5e-12]], np.array([[True, True, False, False]])
    assert d_optimal(rows, 1.0).why_unproved(winner) is None
    assert d_optimal(rows, 1.0).why_unproved(winner[:0]) and t_optimal(rows, 1.0).why_unproved(winner)
    assert a_optimal(rows, 1.0, of=rows[2:3]).why_unproved(winner)
    assert a_optimal(rows, 1.0, of=rows[2:3], prior=1e-6).why_unproved(winner[:0]) is None


def test_an_orthogonal_basis_of_a_flowsheet_decides_as_its_incidence_matrix_does():
    rng = np.random.default_rng(0)
    for _ in range(30):
        ends = [(k, (k + 1) % 7) for k in range(7)] + [rng.choice(7, 2, replace=False) for _ in range(5)]
        incidence = np.array(
            [[(unit == to) - 1 * (unit == start) for start, to in ends] for unit in range(6)]
        )
        rows, mask = null_space(incidence), rng.random(12) < 0.5
        plant = coordinates(rows, np.ones(12), rows, rows[:0])
        assert not plant.undecided and plant.weakest > 0.1
        rank = np.linalg.matrix_rank(incidence[:, ~mask])
        # An unmeasured stream is observable unless it lies on a cycle of unmeasured streams.
        expected = [
            mask[k] or np.linalg.matrix_rank(incidence[:, ~mask & (np.arange(12) != k)]) < rank
            for k in range(12)
        ]
        assert in_row_space(rows[mask], rows).tolist() == expected


def test_exact_readings():
    splitter = a_optimal([[1, 0], [0, 1], [1, 1]], [0, 4, 0], of=[[1, 0], [0, 1], [1, 1]])
    np.testing.assert_allclose(variances(splitter, [1, 1, 0]), [0, 4, 4], atol=1e-20)
    np.testing.assert_allclose(splitter([[1, 1, 0], [1, 1, 1], [1, 0, 0]]), [8, 0, np.inf], atol=1e-20)
    checked = precision([[1], [1]], [0, 9]).explain([1, 1])["variables"]
    assert [row["redundant"] for row in checked[1:]] == [True, True]
    with pytest.warns(snd.InputWarning, match="minus infinity"):
        d_optimal(np.eye(2), [0, 1])
    with pytest.raises(snd.InputError, match="makes `t` minus infinity"):
        t_optimal(np.eye(2), [0, 1])


@pytest.mark.parametrize(
    ("rows", "covariance", "expected"),
    [
        ([[1], [1]], [[1, 1], [1, 1]], [1]),
        ([[1], [1]], [[1, 2], [2, 4]], [0]),
        ([[1, 0], [0, 1], [1, 1]], [[1, -1, 0], [-1, 1, 0], [0, 0, 3]], [1, 1]),
        ([[1, 0], [0, 1], [1, 0]], [[1, 1, 0], [1, 1, 0], [0, 0, 1]], [0.5, 0.5]),
    ],
)
def test_a_correlation_of_one_gives_the_limit(rows, covariance, expected):
    criterion, mask = a_optimal(rows, covariance=covariance), np.ones(len(rows))
    np.testing.assert_allclose(variances(criterion, mask), expected, atol=1e-12)
    nearly = a_optimal(rows, covariance=covariance + 1e-8 * np.eye(len(rows)))
    np.testing.assert_allclose(variances(nearly, mask), expected, atol=1e-6)
    assert len(rows) == 2 or criterion(mask) == pytest.approx(sum(expected))


@pytest.mark.parametrize(
    "typed",
    [
        [[3.33333e-05, 0.000666667], [0.000666667, 0.0133333]],
        [[0.333, 0.667, 0], [0.667, 1.33, 0], [0, 0, 5]],
        [[1, 0.71, 0.71], [0.71, 1, 0], [0.71, 0, 1]],
    ],
)
def test_a_rounded_covariance_is_repaired_with_a_note(typed):
    with pytest.warns(snd.InputWarning, match="`Q` is slightly indefinite"):
        repaired = arrays.covariance("Q", typed, len(typed))
    np.testing.assert_allclose(np.diag(repaired), np.diag(typed))
    np.testing.assert_allclose(repaired, typed, rtol=0.01, atol=0.002)
    assert abs(np.linalg.eigvalsh(repaired)[0]) < 1e-15
    with pytest.raises(snd.InputError, match="not positive semidefinite"):
        arrays.covariance("Q", [[1, 1.05], [1.05, 1]], 2)


def test_a_nearly_dependent_balance_is_named():
    with pytest.warns(snd.InputWarning, match="row 4 nearly follows from row 1, row 2, row 3"):
        snd.load_problem(CASES / "rounded-balances.toml")
    with pytest.warns(snd.InputWarning, match="unit 'c' nearly follows from unit 'a':"):
        balances([[1e6, -333e3, -667e3, 0], [0, 1, 0, -1], [3, -1, -2, 0]], units="abc")
    with pytest.warns(snd.InputWarning, match="row 3 nearly follows from row 1, row 2"):
        balances([[0.33, -0.5, -0.25, -0.1], [0.67, -0.499, -0.749, -0.9], [1, -1, -1, -1]])
    with warnings.catch_warnings(action="error"):
        balances([[1, -1, -1, 0], [0.3, -0.1, -0.9, 0], [0.7, -0.9, -0.1, 0], [1e-6, -3e-6, 0, -1]])


def test_the_noise_of_finite_differences_is_named():
    with pytest.warns(snd.InputWarning, match=r"2e-13 \(A1, x2\), -1e-13 \(A2, x2\), 6e-14 \(A3, x2\)"):
        snd.load_problem(CASES / "difference-noise.toml")
    with pytest.warns(snd.InputWarning, match=r"differences: 3e-09 \(y2, x1\)\."):
        measurements([[1, 2], [3e-9, 1], [1, 0]])
    with pytest.warns(snd.InputWarning, match=r"differences: 1e-12 \(y1, x2\)\."):
        measurements([[1e6, 1e-12], [2e6, 0.1]])
    with warnings.catch_warnings(action="error"):
        for rows, columns in itertools.product([(1, 1), (1e-9, 1e3)], [(1, 1), (1e9, 1e-3), (1e-3, 1e9)]):
            measurements(np.outer(rows, columns) * [[1, 2], [3, 1]])


@pytest.mark.parametrize("name", [*GROSS[:3], "loss"])
def test_a_criterion_keeps_its_own_plant_through_jit(name):
    extra = (
        {"prices": 1.0, "failure_probability": 0.0, "bias_sd": 1.0, "samples": 2} if name == "loss" else {}
    )
    through = jax.jit(lambda criterion: criterion)
    for key, variance in (("feed", 2.0), ("drain", 2.0), ("drain", 18.0)):
        criterion = through(getattr(snd.criteria, name)([[1.0], [1.0]], variance, names=[key], **extra))
        first = criterion.explain([1, 1])["variables"][0]
        assert (first["name"], first["sd"]) == (key, pytest.approx((variance / 2) ** 0.5))


def test_what_searches_may_ask_of_the_rows():
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(3, 2))[[0, 1, 0, 2, 0]] * [[1], [1], [1], [1], [-3]]
    variance, mask = np.array([1, 2, 1, 3, 4.5]), np.array([0.5, 1, 0, 0.2, 1])
    plain = np.diag([0.5, 0]) + (rows.T * mask / variance) @ rows
    for make, expected in (
        (a_optimal, np.linalg.inv(plain).trace()),
        (d_optimal, -np.linalg.slogdet(plain)[1]),
    ):
        criterion = make(rows, variance, prior=[0.5, 0])
        form = criterion.structure().least_squares()
        information = form.prior.T @ form.prior + (form.rows.T * mask[form.owners]) @ form.rows
        if form.root is None:
            assert form.offset - np.linalg.slogdet(information)[1] == pytest.approx(expected)
        else:
            assert (form.root * np.linalg.solve(information, form.root)).sum() == pytest.approx(expected)
    copies, (labels, merits) = criterion.structure().copies(), criterion.grades()
    assert copies[0] == copies[2] and len(set(copies)) == 4
    assert labels[0] == labels[2] == labels[4] and len(set(labels)) == 3
    assert merits[4] > merits[0] == merits[2]
