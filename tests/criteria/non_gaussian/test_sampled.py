"""Criteria of one shape share their compiled programs, so the tests keep to a few shapes."""

import jax
import numpy as np
import pytest
from scipy import stats

import snd_jax as snd
from snd_jax.criteria import kld, sampled_kld
from snd_jax.criteria.base import score_chunk
from snd_jax.criteria.non_gaussian import sampled
from snd_jax.plants import Laplace, Mixture, StudentT
from snd_jax.plants.noise.distributions import noise_models
from tests.contract import assert_lowers_for_cuda, check_criterion

STREAMS = [
    Mixture([0.6, 0.4], [2, -3], [0.2687, 0.4663]),
    Mixture([0.7, 0.3], [3, -7], [0.4169, 0.4838]),
    Mixture([0.8, 0.2], [1, -4], [0.3623, 0.1143]),
]
DESIGNS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 1, 1]], bool)
AMMONIA = np.array([[1, 0, 0]] * 3 + [[0, 1, 0], [1, -1, 0], [0, 0, 1], [-1, 1, 1], [1, 0, -1]], float)
VARIANCES = np.array([0.2687, 0.4663, 0.4169, 0.4838, 0.3623, 0.1143, 0.4397, 0.4736])
BEST = np.array([[str(meter) in design for meter in range(1, 9)] for design in ("156", "14568", "1345678")])


def streams(noise=STREAMS, **options):
    return sampled_kld(np.ones((3, 1)), noise, samples=16384, **options)


def test_contract():
    criterion = streams()
    check_criterion(criterion, designs=8)
    assert criterion([0, 0, 0]) == np.inf
    assert criterion([1, 1, 1]) == pytest.approx(0, abs=1e-9)
    with pytest.raises(snd.InputError, match="no gradient"):
        jax.grad(criterion)(np.ones(3))


def test_units_and_order_do_not_matter():
    plain = streams()
    scaled = [Mixture(each.weights, 1e-7 * each.means, 1e-7 * each.sds) for each in STREAMS]
    np.testing.assert_allclose(streams(scaled)(DESIGNS), plain(DESIGNS), atol=1e-5)
    # Other candidates get other draws.
    change = streams(STREAMS[::-1])(DESIGNS[:, ::-1]) - plain(DESIGNS)
    assert (np.abs(change) <= 5 * plain.standard_error(DESIGNS) + 1e-9).all()


def test_gaussian_noise_gives_the_closed_form_in_any_units():
    exact = np.array([0.458811, 0.117740, 0.010491])
    criterion = sampled_kld(AMMONIA, VARIANCES)
    found = criterion(BEST)
    assert (np.abs(found - exact) < 0.05 * exact + 0.015).all()
    assert (np.abs(found - exact) < 4 * criterion.standard_error(BEST)).all()
    np.testing.assert_allclose(criterion.surrogate()(BEST), exact, atol=1e-6)
    rescaled = sampled_kld(AMMONIA * [1e6, 1, 1e-6], VARIANCES)
    np.testing.assert_allclose(rescaled(BEST), found, atol=1e-6)

    wanted = {"reference": [0.1, 0.2, 0.1], "shift": [0.2, 0, 0]}
    aimed, exact = sampled_kld(AMMONIA, VARIANCES, **wanted), kld(AMMONIA, VARIANCES, **wanted)(BEST)
    np.testing.assert_allclose(aimed(BEST[:2]), exact[:2], rtol=0.05, atol=0.015)
    # Seven sensors are twice as precise as this reference, and have no draws in its tails.
    assert 0.85 * exact[2] < aimed(BEST[2]) < exact[2]
    assert "tail rule decides" in aimed.explain(BEST[2])["notes"][0]


def test_a_reference_may_be_a_model_or_its_draws():
    wanted = Mixture([0.9, 0.1], [0, -5], 0.25)
    grid = np.linspace(-8, 3, 2001)
    f, g = wanted.log_density(grid), STREAMS[0].log_density(grid + 2)  # one meter: the reading less its mode
    exact = np.trapezoid(np.exp(f) * (f - g), grid)
    draws = np.sort(wanted.sample(np.random.default_rng(3), 16384))
    for criterion in streams(reference=wanted), streams(reference_samples=draws):
        assert criterion(DESIGNS[:1])[0] == pytest.approx(exact, abs=0.04)
        assert criterion.standard_error(DESIGNS[:1])[0] < 0.015


def shortfalls(criterion, rows, noise, mask, axis, count):
    """How far the log likelihood of each estimate is below the best on a grid, and how far away that is."""
    models, own = noise_models(noise, len(rows)), criterion.estimator
    draws = np.asarray(own.draws, float)[np.argsort(own.owners), :count]
    grid = np.reshape(np.meshgrid(*[axis] * rows.shape[1]), (rows.shape[1], -1))
    for estimate, standard in zip(criterion.errors(mask), draws.T, strict=False):
        points = np.column_stack([estimate, grid])
        heights = sum(
            model.log_density(model.mean + model.variance**0.5 * draw - row @ points)
            for model, draw, row, on in zip(models, standard, rows, mask, strict=True)
            if on
        )
        best = 1 + heights[1:].argmax()
        yield heights[best] - heights[0], np.abs(points[:, best] - estimate).max()


@pytest.mark.parametrize("mask", DESIGNS[[0, 4, 6]])
def test_estimates_match_a_fine_grid(mask):
    found = shortfalls(streams(), np.ones((3, 1)), STREAMS, mask, np.linspace(-12, 12, 6001), 300)
    shortfall, distance = np.max(list(found), axis=0)
    assert shortfall < 1e-9
    assert distance <= 0.00201


def test_every_family_reaches_the_highest_peak_in_two_dimensions():
    rows = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 1], [1, 2], *[[1, 0], [0, 1], [1, 1]] * 2], float)
    skewed = Mixture([0.5, 0.3, 0.2], [-1, 0, 2], [0.4, 0.5, 1.5])
    noise = [STREAMS[0], StudentT(3, 0.5), Laplace(0.5), skewed, 4.0, stats.gumbel_r(), *STREAMS * 2]
    criterion = sampled_kld(rows, noise, samples=1024)
    few, every = np.arange(12) < 6, np.ones(12, bool)
    for mask in few, every:
        found = shortfalls(criterion, rows, noise, mask, np.linspace(-6, 6, 151), 40)
        assert max(shortfall for shortfall, _ in found) < 1e-3
    assert "starts_disagree" not in criterion.explain(few)
    assert criterion.explain(every)["starts_disagree"] < 0.1
    assert_lowers_for_cuda(score_chunk, criterion, np.ones((1, 12)))


def test_unknowns_of_no_interest_and_a_prior():
    rows, variances = [[1, 0, 0], [1, 1, 0], [0, 1, 1], [0, 0, 1]], [1, 2, 3, 4]
    options = {"of": [[2, 0, 0]], "prior": np.diag([0.5, 0, 0])}
    criterion = sampled_kld(rows, variances, samples=16384, **options)
    for mask in [0, 0, 0, 0], [1, 0, 1, 0], [0, 1, 1, 1]:
        (variable,) = kld(rows, variances, **options).explain(mask)["variables"]
        assert criterion.errors(mask).std() == pytest.approx(variable["sd"], rel=0.02)


@pytest.mark.parametrize("dimension", [1, 3])
def test_the_spread_over_seeds_is_the_standard_error(dimension):
    masks, runs = DESIGNS[[2, 3, 5]] if dimension == 1 else BEST[:2], []
    for seed in range(30):
        criterion = (
            streams(seed=seed) if dimension == 1 else sampled_kld(AMMONIA, VARIANCES, seed=seed, samples=4096)
        )
        found = np.asarray(criterion(masks))
        errors = [*criterion.standard_error(masks), *criterion.difference_error(masks[:1], masks[1])]
        runs.append([[*found, found[0] - found[1]], errors])
    found, errors = np.swapaxes(runs, 0, 1)
    # The sd of 30 values is itself uncertain by 13 %.
    np.testing.assert_allclose(found.std(axis=0, ddof=1) / errors.mean(axis=0), 1, atol=0.35)


def test_a_race_drops_the_clearly_bad_and_claims_no_proof(monkeypatch):
    criterion, masks = streams(), DESIGNS[:6]
    full, proved = criterion.race(masks, np.inf)
    assert proved
    assert np.isfinite(full).all()
    monkeypatch.setattr(sampled, "RACE_WORK", 0)
    raced, proved = criterion.race(masks, np.inf)
    assert not proved
    assert np.isinf(raced[:3]).all()
    assert raced.min() == full.min()


def test_designs_that_the_draws_cannot_separate_are_listed():
    result = snd.solve(
        snd.Problem(streams([STREAMS[2], STREAMS[1], STREAMS[2]]), count=1), method="enumerate"
    )
    assert result.status == "optimal"
    assert result.standard_error > 0
    assert (result.indistinct | result.mask).tolist() == [[True, False, True]]


@pytest.mark.parametrize("method", ["relax", "greedy", "genetic"])
def test_searches_rank_by_the_sampled_value(method):
    criterion = streams()
    assert np.argmin(criterion.surrogate()(DESIGNS[3:6])) == 1  # the Gaussian criterion prefers y1 and y3
    result = snd.solve(snd.Problem(criterion, count=2), method=method)
    assert result.mask.tolist() == [False, True, True]
    assert result.value == pytest.approx(float(criterion(result.mask)))
    assert (result.status, result.bound) == ("feasible", None)


def test_charts_hold_densities():
    (chart,) = streams().explain([1, 0, 0])["charts"]
    step = chart["x"][1] - chart["x"][0]
    for label in "this design", "reference":
        assert sum(chart["series"][label]) * step == pytest.approx(1, abs=0.005)
    expected = np.exp(STREAMS[0].log_density(np.array(chart["x"]) + 2))
    np.testing.assert_allclose(chart["series"]["this design"], expected, atol=0.1)


def test_too_many_dimensions_are_called_out(monkeypatch):
    monkeypatch.setattr(sampled, "TRUSTED_DIMENSION", 2)
    with pytest.warns(snd.InputWarning, match="3 variables should not be trusted"):
        criterion = sampled_kld(AMMONIA, VARIANCES)
    assert "should not be trusted" in criterion.explain(BEST[0])["notes"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 10}, "at least 1024"),
        ({"samples": 10**9}, "kept in memory"),
        ({"seed": -1}, "`seed`"),
        ({"shift": 1}, "needs a covariance"),
        ({"reference": 1, "reference_mask": [1, 1, 0]}, "only one of"),
        ({"reference_samples": np.arange(50)}, "a density needs 1024"),
        ({"reference_samples": np.zeros(2000)}, "has no density"),
        ({"reference_samples": np.ones((2000, 2))}, "`of` has 1"),
        ({"reference_mask": [0, 0, 0]}, "no default reference"),
        ({"of": [[1], [2]]}, "must be independent"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(snd.InputError, match=message):
        sampled_kld(np.ones((3, 1)), STREAMS, **options)


def test_one_climb_finds_the_highest_peak_when_the_components_are_distinct():
    # Just distinct enough, and with equal weights and widths, so that peaks nearly tie.
    noise = [Mixture([0.5, 0.5], [-1.3, 1.3], 0.5), Mixture([0.9, 0.1], [0.26, -2.34], 0.5), STREAMS[0]]
    criterion = streams(noise)
    assert (criterion.estimator.pools, criterion.estimator.separated) == (1, False)
    for mask in DESIGNS[[3, 6]]:
        found = shortfalls(criterion, np.ones((3, 1)), noise, mask, np.linspace(-8, 8, 1601), 1500)
        assert max(shortfall for shortfall, _ in found) < 1e-3
