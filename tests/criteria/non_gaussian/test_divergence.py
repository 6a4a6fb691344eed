import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from snd_jax.criteria.non_gaussian.divergence import Windowed, binned, windows
from snd_jax.plants import Mixture, StudentT

F, G = Mixture([0.9, 0.1], [0, 3], 0.5), Mixture([0.7, 0.3], [0, 3], 0.7)


@jax.jit
def in_one_dimension(f, g):
    return binned(f[None]).divergence(g[None])


def test_binning_matches_the_direct_kernel_sum():
    rng, grid = np.random.default_rng(0), np.linspace(-4, 7, 1101)
    samples = F.sample(rng, 4096), G.sample(rng, 4096)

    def density(sample):
        bandwidth = stats.median_abs_deviation(sample) / 0.6745 * (4 / (3 * len(sample))) ** 0.2
        return stats.norm.pdf(grid[:, None], sample, bandwidth).mean(axis=1)

    f, g = map(density, samples)
    found = in_one_dimension(*samples)
    assert found.value == pytest.approx(np.trapezoid(f * np.log(f / g), grid), abs=1e-3)
    assert found.tail_mass < 1e-6


def test_the_tail_rule_keeps_the_value_finite_and_reports_its_mass():
    rng = np.random.default_rng(0)
    found = in_one_dimension(Mixture([0.9, 0.1], [0, 30], 1).sample(rng, 4096), rng.normal(size=4096))
    assert 1 < found.value < 2
    assert found.tail_mass == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize(("f", "g", "tolerance"), [(F, G, 0.05), (StudentT(3, 1), StudentT(3, 1.6), 0.1)])
def test_windows_follow_32_modes_and_heavy_tails_in_the_highest_trusted_dimension(f, g, tolerance):
    def integrand(x):
        own, other = f.log_density(np.array(x)), g.log_density(np.array(x))
        return np.exp(own) * (own - other)

    rng = np.random.default_rng(0)
    own, points, other = (model.sample(rng, 5 * 2**15).reshape(5, -1) for model in (f, f, g))
    frame = windows(points, 2**15)
    reference = dataclasses.replace(frame, moments=jax.jit(Windowed.windowed)(frame, own))
    found = jax.jit(Windowed.divergence)(reference, other)
    assert found.value == pytest.approx(5 * quad(integrand, -np.inf, np.inf)[0], rel=tolerance)
