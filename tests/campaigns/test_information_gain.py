"""`information_gain`, sampling times, and sampled criteria of a user's own."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import snd_jax as snd
from snd_jax.criteria.base import values_of
from snd_jax.criteria.information.gain import gains_of
from tests.contract import assert_lowers_for_cuda, check_criterion

ROWS = np.random.default_rng(0).normal(size=(30, 2))
MASKS = np.arange(30) < np.array([0, 1, 2, 30])[:, None]
DRAWS = 601  # no multiple of a block


def linear(variance, seed=0):
    theta = np.random.default_rng(seed).normal(size=(DRAWS, 2))
    return snd.criteria.information_gain(5 + theta @ ROWS.T, variance, seed=seed)


def closed_form(mask, variance):
    return np.linalg.slogdet(np.eye(2) + ROWS[mask].T @ ROWS[mask] / variance)[1] / 2


def test_it_agrees_with_the_closed_form_and_its_standard_error_is_the_spread_over_seeds():
    criteria = [linear(1.0, seed) for seed in range(40)]
    gains = -np.array([values_of(criterion, MASKS) for criterion in criteria])
    errors = np.mean([criterion.standard_error(MASKS) for criterion in criteria], axis=0)
    bias = np.array([criteria[0].explain(mask)["bias_at_most"] for mask in MASKS])
    exact = np.array([closed_form(mask, 1.0) for mask in MASKS])
    assert (np.abs(gains.mean(axis=0) - exact) <= 3 * errors / 40**0.5 + bias).all() and bias.max() < 0.3
    np.testing.assert_allclose(gains.std(axis=0, ddof=1), errors, rtol=0.35)
    differences = gains[:, 2] - gains[:, 1]
    assert differences.std() == pytest.approx(criteria[0].difference_error(MASKS[[2]], MASKS[1])[0], rel=0.35)


def test_where_the_draws_are_too_few_the_stated_bias_covers_the_truth():
    details, exact = linear(1e-3).explain(MASKS[3]), closed_form(MASKS[3], 1e-3)
    assert details["gain"] + 1 < exact < details["gain"] + details["bias_at_most"]
    assert "Use more draws" in details["notes"][-1]


def test_it_agrees_with_quadrature_where_the_sign_is_lost():
    """Sorted draws, of which only some are outer ones."""
    theta, grid = stats.norm.ppf((np.arange(DRAWS) + 0.5) / DRAWS), np.linspace(-3, 16, 800)
    density = stats.norm.pdf(grid[:, None], theta**2, 0.5).mean(axis=1)
    exact = integrate.trapezoid(-density * np.log(density), grid) - stats.norm(scale=0.5).entropy()
    details = snd.criteria.information_gain(theta[:, None] ** 2, 0.25, outer=400).explain([1])
    assert abs(details["gain"] - exact) < 3 * details["standard_error"] < 0.2


def test_the_contract():
    criterion = snd.criteria.information_gain(np.sin(np.arange(50)[:, None] * np.arange(1, 4)), 0.3)
    check_criterion(criterion)
    assert_lowers_for_cuda(gains_of, (criterion.predictions, criterion.noise), jnp.zeros((1, 30), int))


def test_a_config_takes_a_file_of_predictions_or_a_linear_prior(tmp_path):
    table = np.random.default_rng(1).normal(size=(DRAWS, 2)) * [1, 3]
    np.savetxt(tmp_path / "draws.csv", table, delimiter=",", header="near,far", comments="")
    question = {"sensors": {"sd": 1}, "objective": {"criterion": "information_gain", "draws": DRAWS}}
    for plant in (
        {"kind": "predictions", "predictions": str(tmp_path / "draws.csv")},
        {"kind": "measurements", "rows": np.eye(2), "prior": [1, 1 / 9], "names": ["near", "far"]},
    ):
        (run,) = snd.run(question | {"plant": plant, "limits": {"count": 1}})["runs"]
        assert run["sensors"][0]["at"] == "far"
        assert abs(run["value"] + np.log(10) / 2) < 3 * run["standard_error"] < 0.15


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((ROWS.T, 1.0), "at least 16 draws"),
        ((ROWS, 0.0), "variance"),
        ((ROWS, 1e-20), "Check the units"),
        ((np.full((20, 2), np.nan), 1.0), "predictions"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(snd.InputError, match=words):
        snd.criteria.information_gain(*arguments)


MODEL = """
import jax.numpy as jnp
import snd_jax as snd

def plant():
    rates = lambda x, p, u: jnp.array([-p[0] * x[0], p[1] * x[1] ** 2])
    return snd.plants.ode(rates, initial=[2, 1], parameters={"k": 0.5, "g": 0.1}, states=["a", "b"])
"""


def test_an_ode_offers_sampling_times(tmp_path):
    """a = 2 exp(−k t), and b = 1 / (1 − g t), which blows up if g is large."""
    (tmp_path / "model.py").write_text(MODEL)
    times = np.array([0, 1, 2, 5])
    plant = {"kind": "ode", "model": f"{tmp_path}/model.py:plant", "times": times}
    config = {
        "plant": plant | {"parameter_sd": [0.25, 0.01], "lognormal": True},
        "sensors": {"sd": [0.1, 0.2]},
        "objective": {"criterion": "d"},
        "limits": {"count": 2, "per_step": 1},
    }
    problem = snd.load_problem(config, allow_code=True)
    sampled, expected = problem.model.plant, np.zeros((8, 2))
    expected[::2, 0], expected[1::2, 1] = -2 * times * np.exp(-times / 2), times / (1 - 0.1 * times) ** 2
    np.testing.assert_allclose(sampled.rows, expected, rtol=1e-6)
    result = snd.solve(problem)
    assert result.chosen == ["a@2", "b@5"]
    assert result.value == pytest.approx(-np.log(16 + 100 * expected[4, 0] ** 2) - np.log(1e4 + 25 * 20**2))
    assert not problem.within_limits(problem.model.parse("a@5,b@5"))

    predictions = sampled.predictions(1000)
    k = -np.log(predictions[:, 2] / 2)
    np.testing.assert_allclose(predictions[:, ::2], 2 * np.exp(-np.outer(k, times)), atol=1e-6)
    spread = np.log(1.25) ** 0.5
    assert stats.kstest(k, stats.lognorm(spread, scale=0.5 * np.exp(-(spread**2) / 2)).cdf).pvalue > 0.01
    with pytest.raises(snd.InputError, match=r"The run with k = .*, g = 0\.[2-9].* Narrow the prior"):
        sampled.once.sampled(times, [0.1, 0.1]).predictions(1000)
    with pytest.raises(snd.InputError, match="`times` must rise"):
        sampled.once.sampled([2, 1])


def test_a_custom_criterion_can_be_sampled():
    terms = np.random.default_rng(0).normal(size=(400, 3))
    terms += [1, 1.01, 5] - terms.mean(axis=0)
    criterion = snd.criteria.custom(lambda mask: terms @ mask, 3, sampled=True)
    result = snd.solve(snd.Problem(criterion, count=1))
    assert result.value == pytest.approx(terms.mean(axis=0).min())
    assert result.standard_error == pytest.approx(stats.sem(terms[:, result.mask.argmax()]))
    assert len(result.indistinct) == 1 and "The proof holds for the draws used." in result.notes
    assert snd.criteria.custom(jnp.sum, 3, sampled=True).standard_error(np.ones((1, 3), bool)) == np.inf


def test_sampled_kld_takes_a_plant():
    streams = [{"name": name, end: "T", "sd": 1} for name, end in (("F", "to"), ("P", "from"))]
    named = snd.criteria.sampled_kld(snd.plants.flowsheet(streams), of=["P"], samples=1024)
    plain = snd.criteria.sampled_kld([[1.0], [1.0]], 1.0, samples=1024)
    assert 0 < named([1, 0]) == plain([1, 0]) and named.explain([1, 0])["of"] == ["P"]
    assert snd.Problem(named).labels() == ["F", "P"]
