"""Designs on a field of 2,000 sites beside NumPy's greedy, and an event table beside SciPy's `milp`."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, sparse
from scipy.spatial.distance import cdist
from timing import Comparison, timed

import snd_jax as snd
from snd_jax.arrays import Bools, Floats

SITES, COUNT, NOISE, SECONDS = 2000, 20, 0.01, 6
UNDETECTED = 1000.0


def greedy(name: str, prior: Floats) -> Bools:
    """Buy the site of largest gain, with rank-one updates of the covariance and of its inverse."""
    left, mask = prior.copy(), np.zeros(len(prior), bool)
    inverse = np.linalg.inv(prior + NOISE * np.eye(len(prior))) if name == "mutual_information" else None
    for _ in range(COUNT):
        gains = left.diagonal() + NOISE
        if name == "a_optimal":
            gains = np.einsum("ij,ij->i", left, left) / gains
        elif inverse is not None:
            gains = gains * inverse.diagonal()
        mask[site := np.where(mask, -np.inf, gains).argmax()] = True
        left -= np.outer(left[site], left[site] / (left[site, site] + NOISE))
        if inverse is not None:
            inverse -= np.outer(inverse[site], inverse[site] / inverse[site, site])
    return mask


def on_a_field(name: str) -> Comparison:
    sites = np.random.default_rng(0).random((SITES, 2))

    def solve() -> tuple[snd.Result, Floats]:
        field = snd.plants.field(positions=sites, kernel="matern32", length_scale=0.2)
        problem = snd.Problem(getattr(snd.criteria, name)(field, NOISE), count=COUNT)
        return snd.solve(problem, time_limit=SECONDS), field.covariance

    seconds, (result, prior) = timed(solve)
    peer_seconds, mask = timed(lambda: greedy(name, prior))
    value = float(result.problem.objectives[0](mask))
    passed = result.history[result.history[:, 1] < value - 1e-9 * abs(value), 0].min(initial=np.inf)
    note = (
        f"{result.value:.3f}, bound {result.bound:.3f}, in {seconds:.1f} s; "
        f"NumPy's greedy gets {value:.3f} in {peer_seconds:.2f} s"
    )
    task = f"beat greedy on `{name}`, {SITES:,} sites choose {COUNT}, with set-up"
    return Comparison(task, passed + seconds - result.seconds, note=note)


def event_table(events: int, sensors: int) -> Floats:
    """Events and sensors in a square. The impact grows with the distance, up to a sensor's range."""
    rng = np.random.default_rng(0)
    distances = cdist(rng.random((events, 2)), rng.random((sensors, 2)))
    return np.where(
        distances < 0.3, np.round(1000 * distances * rng.lognormal(0, 0.1, distances.shape)), np.inf
    )


def by_scipy(table: Floats, count: int) -> float:
    """The textbook p-median model: each event is assigned to one sensor that is bought, or to none."""
    (events, sensors), (event, sensor) = table.shape, np.nonzero(table < UNDETECTED)
    entries, identity = len(event), sparse.eye_array
    prices = np.concatenate([np.zeros(sensors), table[event, sensor], np.full(events, UNDETECTED)]) / events
    rows = sparse.block_array(
        [
            [None, identity(events, format="csc")[:, event], identity(events)],
            [-identity(sensors, format="csr")[sensor], identity(entries), None],
            [sparse.csr_array(np.ones((1, sensors))), None, None],
        ]
    )
    upper = np.concatenate([np.ones(events), np.zeros(entries), [count]])
    limits = optimize.LinearConstraint(rows, np.where(upper > 0, upper, -np.inf), upper)
    whole = np.arange(len(prices)) < sensors
    return optimize.milp(
        prices, constraints=limits, bounds=(0, 1), integrality=whole, options={"mip_rel_gap": 0}
    ).fun


def against_events(events: int, sensors: int, count: int) -> Comparison:
    table = event_table(events, sensors)
    seconds, result = timed(
        lambda: snd.solve(snd.Problem(snd.criteria.impact(table, UNDETECTED), count=count))
    )
    peer_seconds, value = timed(lambda: by_scipy(table, count))
    np.testing.assert_allclose(result.value, value, rtol=1e-6)
    task = f"prove `impact`, {events:,} events × {sensors} sites choose {count}"
    return Comparison(
        task, seconds, peer_seconds, "SciPy's `milp`", 1, f"{result.status} at {result.value:.3f}"
    )


def run() -> Iterator[Comparison]:
    yield from map(on_a_field, ("a_optimal", "entropy", "mutual_information"))
    yield against_events(600, 200, 10)
