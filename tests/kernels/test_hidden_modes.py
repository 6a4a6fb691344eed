"""Hidden modes of symmetric rods, plates and beams against their closed forms. Nothing here is compiled."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import linalg

from snd_jax.kernels.modes.discretise import discretise
from snd_jax.kernels.modes.spectrum import lasting_subspace
from snd_jax.kernels.modes.visibility import visibility_of
from tests.filtering import cascade, rod, rod_nodes


def hidden(A, C, period=1, decided=False, **options):
    """The number of modes that each row of C misses on its own. With `decided`, it must be beyond doubt."""
    none = np.zeros((0, len(A)))
    found = visibility_of(A, np.asarray(C, float), np.full(len(C), period), none, none, **options)
    assert not (decided and found.undecided)
    return np.round(len(found.drop) - np.einsum("kii->k", found.seen)[found.reading]).astype(int).tolist()


def sampled(A, dt):
    return discretise(A, np.zeros_like(A), dt)[0]


def test_each_sensor_of_an_insulated_rod_misses_the_modes_with_a_node_there():
    for cells in range(5, 41):
        # cos(k π (2j + 1) / 2n) vanishes for (gcd(2j + 1, n) − 1) / 2 of the wave numbers k.
        expected = [(math.gcd(2 * cell + 1, cells) - 1) // 2 for cell in range(cells)]
        A, C = rod(cells, insulated=True), np.eye(cells)
        assert hidden(A, C, dt=50.0, decided=True) == expected, cells
        assert hidden(sampled(A, 1.0), C, decided=True) == expected, cells


@pytest.mark.parametrize("cells", [9, 20, 35])
def test_the_count_survives_units_bases_periods_and_slow_or_fast_sampling(cells):
    rng, A, C, expected = np.random.default_rng(cells), rod(cells), np.eye(cells), rod_nodes(cells)
    units, turn = 10 ** rng.uniform(-4, 4, cells), np.linalg.qr(rng.normal(size=A.shape))[0]
    assert hidden(sampled(A * units[:, None] / units, 1.0), C / units) == expected
    assert hidden(turn @ linalg.expm(A) @ turn.T, turn.T) == expected
    assert hidden(C + 0.2 * A, C, period=7) == expected
    assert hidden(sampled(A, 1e-4), C) == hidden(sampled(A, 5.0), C) == expected


@pytest.mark.parametrize(("viscous", "internal"), [(0, 0), (1e-6, 0), (1e-3, 1e-3), (0, 0.1)])
@pytest.mark.parametrize("masses", [5, 14])
def test_a_lightly_damped_beam_hides_two_states_for_each_node(masses, viscous, internal):
    stiffness, identity = rod(masses) @ rod(masses), np.eye(masses)
    A = np.block([[0 * identity, identity], [-stiffness, -viscous * identity - internal * stiffness]])
    C, expected = np.eye(masses, 2 * masses), [2 * nodes for nodes in rod_nodes(masses)]
    assert hidden(A, C, dt=0.3, decided=True) == hidden(sampled(A, 0.3), C, decided=True) == expected
    undamped = viscous == internal == 0
    for dt in (0.3, 3000.0 if undamped else 1.0):
        assert hidden(sampled(A, dt), C, lasting=True) == (expected if undamped else [0] * masses)


def test_one_sensor_sees_one_mode_of_each_repeated_eigenvalue():
    A = np.kron(rod(4), np.eye(4)) + np.kron(np.eye(4), rod(4))
    distinct = len(np.unique(np.linalg.eigvalsh(A).round(9)))
    assert hidden(sampled(A, 0.5), np.random.default_rng(0).normal(size=(3, 16))) == [16 - distinct] * 3


def test_a_long_cascade_is_seen_from_its_end_but_twins_are_not_told_apart():
    rates = 10 ** np.random.default_rng(0).uniform(-2, 2, 30)
    A, C = np.diag(rates[1:], -1) - np.diag(rates), np.eye(30)
    assert hidden(A, C[[29, 9]], dt=1.0) == [0, 20]
    assert hidden(linalg.block_diag(A, A), np.hstack([C, C])[[29]], dt=1.0) == [30]


RATES = {
    "equal": np.ones(60),
    "rising": np.linspace(1, 2, 60),
    "mixed": np.random.default_rng(0).uniform(0.5, 2, 60),
}


@pytest.mark.parametrize("dt", [0.01, 0.1, 1.0, 5.0])
@pytest.mark.parametrize("rates", RATES)
def test_a_sensor_in_a_discretised_cascade_misses_only_the_tanks_after_it(rates, dt):
    # Some versions of SciPy leave round-off above the diagonal, which is the next test's subject.
    A, C = np.tril(linalg.expm(cascade(RATES[rates]) * dt)), np.eye(60)[[59, 30]]
    order = np.random.default_rng(1).permutation(60)
    assert hidden(A, C, decided=True) == [0, 29]
    assert hidden(A[np.ix_(order, order)], C[:, order], period=2, decided=True) == [0, 29]


@pytest.mark.parametrize("dt", [1.0, 5.0])
def test_round_off_above_a_cascades_diagonal_gives_the_right_count_or_a_doubt(dt):
    A, C = np.tril(linalg.expm(cascade(RATES["mixed"]) * dt)), np.eye(60)[[59, 30]]
    A[[7, 21, 44], [8, 22, 45]] = 1e-16, -3e-17, 2e-17
    none = np.zeros((0, 60))
    assert hidden(A, C) == [0, 29] or visibility_of(A, C, np.ones(2, int), none, none).undecided


def test_a_discretised_cascade_with_backflow_a_recycle_a_twin_or_a_wandering_feed():
    A, C = cascade(RATES["rising"]), np.eye(60)[[59, 30]]
    assert hidden(linalg.expm(A + 0.3 * np.eye(60, k=59)), C, decided=True) == [0, 0]
    assert hidden(np.kron(np.eye(2), linalg.expm(A)), np.hstack([C, C]), decided=True) == [60, 89]
    backflow = cascade(RATES["mixed"]) + 0.1 * np.diag(RATES["mixed"][1:], 1)
    assert hidden(linalg.expm(0.1 * backflow), C[:1], decided=True) == [0]
    fed = cascade(np.append(0, 10 ** np.random.default_rng(0).uniform(-1.5, 1.5, 59)))
    for dt in (0.1, 1.0):
        assert hidden(linalg.expm(fed * dt), C, lasting=True, decided=True) == [0, 0]


def test_a_stray_entry_does_not_reveal_a_mode():
    shapes = np.sin(np.pi * np.outer([1 / 2, 1 / 3, 0.37], np.arange(1, 7)))
    modal = np.diag(np.exp(-0.05 * np.arange(1, 7) ** 2))
    assert hidden(modal, shapes, decided=True) == [3, 2, 0]
    # The same readings, each through a lag of its own.
    lagged = np.block([[modal, np.zeros((6, 3))], [shapes, np.diag([0.5, 0.6, 0.7])]])
    assert hidden(lagged, np.eye(9)[6:]) == [5, 4, 2]
    assert hidden(linalg.expm(np.pi * np.array([[0, 1], [-1, 0]])), np.eye(2)) == [1, 1]


@pytest.mark.parametrize("gap", [1e-5, 1e-7, 1e-9])
def test_a_lasting_mode_is_not_confused_with_a_slowly_decaying_one(gap):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]
    A = turn @ np.diag([1, 1 - gap, 1 - 2 * gap, 0.5]) @ turn.T
    assert hidden(A, [turn[:, 1] + turn[:, 2], turn[:, 0] + turn[:, 1]], lasting=True) == [1, 0]
    # A random walk that feeds a tank with a slight leak is seen directly, and through the tank.
    assert hidden(np.array([[1, 0], [1, 1 - gap]]), np.eye(2), lasting=True) == [0, 0]


def test_sampling_in_step_with_an_oscillation_hides_half_of_it():
    A = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, -0.1]])
    assert [hidden(A, [[1, 0, 1]], period, dt=np.pi / 2) for period in (1, 2, 3)] == [[0], [1], [0]]
    delay = np.eye(4, k=1)
    assert [hidden(delay, np.eye(4)[:1], period) for period in (1, 2, 4)] == [[0], [2], [3]]


@pytest.mark.parametrize("rate", [1e5, 1e6, 1e7, 1e7 / 3])
def test_discretising_keeps_what_a_stiff_plant_conserves(rate):
    exchange = np.array([[-rate, 2 * rate, 0], [rate, -2 * rate - 1 / 4, 1 / 8], [0, 1 / 4, -1 / 8]])
    # A + B ⇌ C, fast, and C ⇌ D, slow, conserve two totals.
    reactions = np.array([[-1, 0], [-1, 0], [1, -1], [0, 1]]) @ [
        [rate, 2 * rate, -rate, 0],
        [0, 0, 0.3, -0.1],
    ]
    for A, conserved in ((exchange, 1), (reactions, 2)):
        transition = sampled(A, 1.0)
        np.testing.assert_allclose(transition, linalg.expm(A), atol=1e-7)
        assert lasting_subspace(transition)[0].shape[1] == conserved
        assert np.sort(np.abs(np.linalg.eigvals(transition) - 1))[conserved - 1] < 1e-14
    leaking = sampled(exchange - np.diag([0, 0, 1e-4]), 1.0)
    assert 1 - np.abs(np.linalg.eigvals(leaking)).max() == pytest.approx(4e-5, rel=1e-3)


def exact_rank(rows):
    rows, rank = [[Fraction(entry) for entry in row] for row in rows], 0
    while rows := [row for row in rows if any(row)]:
        pivot, rank = rows.pop(), rank + 1
        column = next(k for k, entry in enumerate(pivot) if entry)
        rows = [
            [a - row[column] / pivot[column] * b for a, b in zip(row, pivot, strict=True)] for row in rows
        ]
    return rank


def random_jordan_plant(seed):
    """4 A and C in whole numbers, with repeated, defective and opposite eigenvalues in a mixed basis."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 8)
    A = np.diag(np.sort(rng.choice([4, 4, 3, 2, 0, -4, 5], size))) + np.diag(
        4 * rng.integers(0, 2, size - 1), 1
    )
    C = rng.integers(-1, 2, (3, size))
    for _ in range(rng.integers(0, 2 * size)):
        target, source = rng.choice(size, 2, replace=False)
        A[target] += A[source]
        A[:, source] -= A[:, target]
        C[:, source] -= C[:, target]
    return A.astype(object), C.astype(object), int(rng.integers(1, 4)), 10 ** rng.uniform(-3, 3, size)


def wrong_counts(seed):
    A, C, period, units = random_jordan_plant(seed)
    powers = [np.linalg.matrix_power(A, period * k) for k in range(len(A))]
    expected = [len(A) - exact_rank([row @ power for power in powers]) for row in C]
    found = hidden(A.astype(float) / 4 * units[:, None] / units, C.astype(float) / units, period)
    return [(count, right) for count, right in zip(found, expected, strict=True) if count != right]


def test_defective_plants_agree_with_rational_arithmetic():
    assert [seed for seed in range(150) if wrong_counts(seed)] == []
