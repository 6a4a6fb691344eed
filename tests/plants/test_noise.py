import numpy as np
import pytest
from scipy import stats

from snd_jax import InputError
from snd_jax.plants import JointMixture, Laplace, Mixture, StudentT, fit_mixture
from snd_jax.plants.noise.distributions import noise_models

TWO_MODES = Mixture([0.7, 0.3], [3, -7], [0.4, 0.5])


class TwoModes:
    def pdf(self, x):
        return 0.7 * stats.norm.pdf(x, 3, 0.4) + 0.3 * stats.norm.pdf(x, -7, 0.5)

    def cdf(self, x):
        return 0.7 * stats.norm.cdf(x, 3, 0.4) + 0.3 * stats.norm.cdf(x, -7, 0.5)

    def var(self):
        return 0.7 * (9 + 0.16) + 0.3 * (49 + 0.25)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(TWO_MODES, TwoModes()), (StudentT(5, 2), stats.t(5, scale=2)), (Laplace(3), stats.laplace(scale=3))],
)
def test_models_match_scipy(ours, theirs):
    errors = np.linspace(-9, 9, 37)
    np.testing.assert_allclose(np.exp(ours.log_density(errors)), theirs.pdf(errors), rtol=1e-10)
    assert ours.variance == pytest.approx(theirs.var())
    assert stats.kstest(ours.sample(np.random.default_rng(0), 20_000), theirs.cdf).pvalue > 0.01


def test_joint_mixture_has_its_moments():
    draws = JointMixture([0.5, 0.5], [[0, 0], [2, 0]], [[[1, 0.8], [0.8, 1]], 1]).sample(
        np.random.default_rng(0), 100_000
    )
    np.testing.assert_allclose(np.cov(draws.T), [[2, 0.4], [0.4, 1]], atol=0.03)


@pytest.mark.parametrize(
    "truth", [TWO_MODES, Mixture([0.9, 0.1], 0, [1, 5]), Mixture(1, 2, 3), Mixture([0.98, 0.02], [0, 40], 1)]
)
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_fit_finds_the_mixture_and_its_size(truth, unit):
    fitted = fit_mixture(unit * truth.sample(np.random.default_rng(1), 4000))
    np.testing.assert_allclose(fitted.weights, truth.weights, atol=0.02)
    assert (np.abs(fitted.means / unit - truth.means) < 0.3 * truth.sds).all()
    np.testing.assert_allclose(fitted.sds / unit, truth.sds, rtol=0.2)


def test_rounded_readings_do_not_become_spikes():
    assert len(fit_mixture(np.random.default_rng(0).normal(0, 1.5, 2000).round()).weights) == 1


class Mismatched:
    def sample(self, rng, count):
        return rng.normal(size=count)

    def log_density(self, errors):
        return np.log(errors)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mixture([0.6, 0.6], 0, 1), "must sum to 1, not 1.2"),
        (lambda: Mixture([0.5, 0.5], [1, 2, 3], 1), "`means` has shape"),
        (lambda: Mixture([0.5, 0.5], 0, [1, 0]), "`sds` must be positive"),
        (lambda: StudentT(2, 1), "must be above 2"),
        (lambda: fit_mixture([1, 2, 3]), "too few"),
        (lambda: fit_mixture([1] * 50), "no noise to fit"),
        (lambda: noise_models([1, 2], 3), "2 entries"),
        (lambda: noise_models([1, "loud"], 2), "entry 2: give a variance"),
        (lambda: noise_models(Mismatched(), 2), "Do they match"),
        (lambda: noise_models(stats.poisson(3), 2), "needs `log_density"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
