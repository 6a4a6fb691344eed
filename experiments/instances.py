"""The seeded problems that the experiments share."""

import itertools
from typing import Any

import numpy as np

import snd_jax as snd
from snd_jax.arrays import Floats

CRITERIA = {
    "a": snd.criteria.a_optimal,
    "d": snd.criteria.d_optimal,
    "e": snd.criteria.e_optimal,
    "kld": snd.criteria.kld,
}


def gaussian_rows(candidates: int, unknowns: int, seed: int = 0) -> Floats:
    return np.random.default_rng(seed).normal(size=(candidates, unknowns))


def gaussian_problem(
    criterion: str, candidates: int, unknowns: int, count: int, seed: int = 0
) -> snd.Problem:
    return snd.Problem(CRITERIA[criterion](gaussian_rows(candidates, unknowns, seed), 1.0), count=count)


def site(streams: int, seed: int = 0) -> list[dict[str, Any]]:
    """A made-up site with exactly `streams` streams, at least 20, as the rows of a balanced stream table.

    Each area is a train of units with bypasses, recycles, side draws and a dosing line. Areas form a tree, in
    which each is fed by an earlier one and returns part of its product to it. Flows span about five decades.
    Each row has `name`, `from`, `to`, `flow`, `sd` (1 to 3% of the flow) and `cost`.
    """
    rng = np.random.default_rng(seed)
    flows: dict[tuple[str | None, str | None], float] = {}
    areas: list[list[str]] = []

    def send(flow: float, *route: str | None) -> None:
        """Every route starts and ends outside, or at one unit, so the balances hold."""
        for pair in itertools.pairwise(route):
            flows[pair] = flows.get(pair, 0.0) + flow

    def add_side_stream(units: list[str], size: float) -> None:
        first = int(rng.integers(len(units) - 1))
        section = units[first : first + int(rng.integers(2, 6))]
        flow, kind = size * rng.uniform(0.05, 0.5), rng.integers(4)
        routes = (
            [*section, section[0]],  # a recycle
            [None, *units[: first + 1], None],  # a side draw
            [None, *units[first:], None],  # a side feed
            [None, *units[: first + 1], *units[first + len(section) - 1 :], None],  # a bypass
        )
        send(flow, *routes[kind])

    size = 1.0
    while len(flows) + 20 <= streams:
        units = [f"A{len(areas) + 1}-U{number + 1}" for number in range(rng.integers(8, 15))]
        size = 10 ** rng.uniform(0.5, 2.7)
        send(size, None, *units, None)
        send(size * 10 ** rng.uniform(-3, -2), None, *units[rng.integers(1, len(units)) :], None)
        if areas:
            supplier = areas[rng.integers(len(areas))]
            taken = int(rng.integers(len(supplier) - 2))
            send(size * rng.uniform(0.3, 1), None, *supplier[: taken + 1], *units, None)
            send(size * rng.uniform(0.05, 0.3), None, *units, *supplier[taken + 2 :], None)
        areas.append(units)
        for _ in range(min(len(units) - 2, streams - len(flows))):
            add_side_stream(units, size)
    while len(flows) < streams:
        add_side_stream(areas[rng.integers(len(areas))], size)

    percents, prices = (
        rng.choice([1.0, 1.5, 2.0, 3.0], streams).tolist(),
        rng.uniform(0.7, 1.4, streams).tolist(),
    )
    return [
        {"name": f"S{number + 1}", "from": source, "to": target, "flow": flow}
        | {"sd": flow * percents[number] / 100, "cost": round((900 + 500 * flow**0.4) * prices[number], -1)}
        for number, ((source, target), flow) in enumerate(flows.items())
    ]
