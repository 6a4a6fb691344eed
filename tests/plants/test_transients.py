"""Designs along a transient, against runs and sensitivities from SciPy's integrator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp

import snd_jax as snd
from snd_jax import InputError, InputWarning
from snd_jax.plants import extended_kalman, observability_covariance, ode
from tests.contract import check_plant_derivatives
from tests.filtering import rod

RATES, TIMES = np.array([1.0, 0.5]), np.linspace(0, 10, 2001)
MODEL = """
import jax.numpy as jnp
import snd_jax as snd
def rates(x, p, u):
    return jnp.array([-p[0] * x[0], p[0] * x[0] - p[1] * x[1], p[1] * x[1]])
def plant():
    return snd.plants.ode(rates, guess=[1, 0, 0], parameters={"k1": 1.0, "k2": 0.5}, states=["A", "B", "C"])
"""


def series(x, p, u=None):
    return jnp.array([-p[0] * x[0], p[0] * x[0] - p[1] * x[1], p[1] * x[1]])


def integrated(rates, start):
    return solve_ivp(lambda _, x: rates(x), (0, 10), start, "DOP853", TIMES, rtol=1e-12, atol=1e-14).y


def matrix(k1, k2):
    return np.array([[-k1, 0, 0], [k1, -k2, 0], [0, k2, 0]])


def products(responses):
    """From (variable, place, time) to a matrix per place."""
    return simpson(np.einsum("ikt,jkt->kijt", responses, responses), x=TIMES)


def sensitivity_matrices():
    """Over the three initial states and the two rate constants, in their own units."""

    def rates(z):
        x, columns = z[:3], z[3:].reshape(5, 3)
        forcing = np.vstack([np.zeros((3, 3)), matrix(1, 0) @ x, matrix(0, 1) @ x])
        return np.append(matrix(*RATES) @ x, columns @ matrix(*RATES).T + forcing)

    return products(integrated(rates, np.append([1, 0, 0], np.eye(5, 3)))[3:].reshape(5, 3, -1))


@pytest.fixture
def config(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "case.toml").write_text(
        '[plant]\nkind = "ode"\nmodel = "model.py:plant"\n[[sensors]]\nsd = 0.01\n'
        '[objective]\ncriterion = "gramian"\nhorizon = 10\n[limits]\ncount = 1\n'
    )
    return tmp_path / "case.toml"


def test_a_config_designs_for_the_batch_and_not_for_the_dead_state_after_it(config):
    with pytest.raises(InputError, match=r"Nothing depends on k1, k2 .* `initial`"):
        snd.load_problem(config, allow_code=True)
    changes = {"plant.initial": [1, 0, 0], "objective.linearised": True}
    criterion = snd.load_problem(config, changes, allow_code=True).objectives[0]
    expected = -np.einsum("kii->k", sensitivity_matrices()[:, 3:, 3:]) / 0.01**2
    np.testing.assert_allclose(criterion(np.eye(3)), expected, rtol=1e-6)


def test_finite_perturbations_and_sensitivities_agree_with_scipy():
    plant = ode(series, initial=[1, 0, 0], parameters=RATES)
    found = observability_covariance(plant, 10.0, full_matrix=True, directions="plus")
    linear = found.linear / np.outer(found.scales, found.scales)
    np.testing.assert_allclose(linear, sensitivity_matrices(), rtol=1e-6, atol=1e-9)

    def run(point):
        return integrated(lambda x: matrix(*point[3:]) @ x, point[:3])

    nominal = np.array([1, 0, 0, *RATES])
    responses = np.array([run(nominal + 0.1 * change) - run(nominal) for change in np.diag(found.scales)])
    np.testing.assert_allclose(found.matrices, products(responses / 0.1), rtol=1e-6, atol=1e-9)
    # A knows nothing of the second reaction.
    assert np.isfinite(snd.criteria.gramian(found, measure="log_det")(np.eye(3))).tolist() == [0, 1, 1]


def test_a_filter_learns_along_the_transient():
    plant = ode(series, initial=[1, 0, 0], parameters=RATES)
    run = extended_kalman(plant, [0, 1, 0], 1e-6, truth={"p2": 0.55}, parameter_sd=0.1, dt=0.1, draws=0)
    assert run.estimates[0, -1, 0] == pytest.approx(0.55, abs=1e-3)


@pytest.mark.parametrize("cells", [5, 15, 39])
def test_the_middle_of_a_rod_cannot_see_antisymmetric_heating(cells):
    position = np.linspace(-1, 1, cells)
    A, heating = 0.37 * rod(cells), np.column_stack([np.cos(position), np.sin(3 * position)])
    plant = ode(lambda x, p, u: A @ x + heating @ p, guess=np.zeros(cells), parameters=[0.0, 0.0])
    found = observability_covariance(plant, 30.0, linearised=cells != 15)
    assert np.flatnonzero(found.matrices[:, 1, 1] == 0).tolist() == [cells // 2]


def test_other_steady_states_that_answer_another_question():
    dimerising = ode(lambda x, p, u: p * x[0] ** 2 * jnp.array([-2, 1]), guess=[1, 0], parameters=[3.0])
    with pytest.raises(InputError, match="`initial`"):
        observability_covariance(dimerising, 5.0, linearised=True)
    closed = ode(lambda x, p, u: (p[0] - x[1]) * jnp.array([-1, 1]), guess=[1, 0], parameters=[3.0])
    with pytest.warns(InputWarning, match="many steady states.*`initial`"):
        observability_covariance(closed, 5.0, linearised=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ode(series, parameters=RATES), "either `guess`"),
        (lambda: ode(series, initial=[1, 0], parameters=RATES), "but `initial` has 2"),
        (
            lambda: ode(series, initial=[1, 0, 0], parameters=RATES).using(initial=[1, 0]),
            "`initial` has shape",
        ),
        (
            lambda: ode(series, initial=[1, 0, 0], parameters=RATES).using(process_noise=1).dynamics(),
            "`gramian`",
        ),
    ],
)
def test_bad_starts_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_jit_hands_back_the_details_of_each_criterion():
    same = jax.jit(lambda criterion: criterion)
    for scale, name in ((1.0, "k"), (4.0, "k"), (4.0, "gain")):
        details = same(snd.criteria.gramian(np.full((2, 1, 1), scale), names=[name])).explain([1, 0])
        assert details["variables"] == [{"name": name, "sd": scale**-0.5, "information": scale}]


@pytest.mark.parametrize("measure", ["trace", "norm", "log_det", "min_eigenvalue"])
def test_the_criterion_is_differentiable_in_its_matrices_and_variances(measure):
    def build(roots, variance):
        return snd.criteria.gramian(roots @ roots.mT, variance, measure=measure)

    rng = np.random.default_rng(0)
    roots = rng.normal(size=(4, 3, 1)) * [[1e2], [1], [1e-2]]
    check_plant_derivatives(build, roots, rng.uniform(0.5, 2, 4))
    masks = np.tri(4)
    np.testing.assert_allclose(
        jax.jit(lambda roots: build(roots, 1.0)(masks))(roots), build(roots, 1.0)(masks)
    )
