"""Musulin, Benqlilou, Bagajewicz and Puigjaner: instrumentation for Kalman filtering.

The paper does not print its process noise, how a catalogue's percentage becomes a variance, or where two of
the Tennessee Eastman streams lie. Those were fitted to its performances, as the bundled configs say. The
ranks and the optima were not fitted; their references are from a separate NumPy calculation.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from verdicts import Check

import snd_jax as snd

FITTED = "reproduced, with fitted conventions"
OBSERVABLE = {"require": [{"criterion": "observability", "at_most": 0}]}

# A design has one digit per place: 0 for no sensor, or the sensor's rank in the catalogue there.
# The item, the design, the printed performance, its reference, and the verdict.
TANKS = [
    ("Table 2, $20,000", "020222002222", 42.74, 42.7396, FITTED),
    ("Table 3, optimum", "100111001212", 11.66, 11.6420, "0.018 lower, which is unexplained"),
    ("Table 3, worst run", "210000021221", 6.24, 6.2425, FITTED),
]
# Table 5: the design, its printed cost and its printed performance.
EASTMAN = [
    ("5555555555555444", 29000, 100),
    ("4554553555555444", 27200, 86.60),
    ("3533550553533444", 19800, 61.55),
    ("3554124554332444", 19750, 57.79),
    ("2122303323321444", 10000, 35.79),
    ("2341330032221433", 10000, 29.56),
]
# The budget, the paper's best performance, an optimal design and its performance.
EASTMAN_OPTIMA = [
    (10000, 35.79, "3333211232211444", 36.978663),
    (20000, 61.55, "3555332553532444", 62.526373),
]
TANK_OPTIMA = {5000: 0.284192, 10000: 2.709464, 14400: 7.983197, 25000: 68.995528, 30000: 100}


def _masks(problem: snd.Problem, designs: Iterable[Any]) -> Any:
    ranks = np.arange(problem.size) - np.searchsorted(problem.places, problem.places) + 1
    return np.array([list(map(int, design)) for design in designs], np.int8)[:, problem.places] == ranks


def _performance(problem: snd.Problem, mask: Any) -> float:
    return problem.objectives[0].explain(mask)["performance_percent"]


def _proof(item: str, problem: snd.Problem, printed: str, reference: float, verdict: str) -> Check:
    result = snd.solve(problem, method="exact")
    found = _performance(problem, result.mask)
    passed = result.status == "optimal" and abs(found - reference) < 1e-6
    return Check(item, printed, f"{found:.4f}, {result.status}", passed, verdict)


def tank_designs() -> Iterator[Check]:
    problem = snd.load_problem("tank-network", OBSERVABLE)
    masks = _masks(problem, [design for _, design, *_ in TANKS])
    for mask, (item, _, printed, reference, verdict) in zip(masks, TANKS, strict=True):
        found = _performance(problem, mask)
        yield Check(f"case I, {item}", f"{printed}", f"{found:.4f}", abs(found - reference) < 1e-4, verdict)
    rank = problem.require[0].criterion.explain(masks[2])["rank"]
    verdict = "differs: the paper's observability test let it pass"
    yield Check("case I, Table 3, worst run", "observable", f"rank {rank} of 12", rank == 11, verdict)

    start = [(1000, 5, 1)[int(choice)] for choice in TANKS[1][1]]
    short, settled = (
        float(snd.load_problem("tank-network", settings).objectives[0](masks[1]))
        for settings in ({"objective.horizon": 15, "objective.P0": start}, {})
    )
    excess = 100 * (short / settled - 1)
    verdict = "differs: the printed figures are those of the true steady state"
    yield Check("case I, Table 3, optimum", "15 steps converge", f"{excess:.1f} % above", excess > 5, verdict)


def tank_search(full: bool) -> Iterator[Check]:
    problem = snd.load_problem("tank-network")
    every = _masks(problem, itertools.product(range(3), repeat=12))
    affordable = every[problem.within_limits(every)]
    observable = snd.load_problem("tank-network", OBSERVABLE).require[0].criterion(affordable) == 0
    counts = len(affordable), int(observable.sum())
    yield Check(
        "case I, share feasible at $16,000",
        "36 %",
        "{:.2%} affordable, {:.2%} observable too".format(*np.divide(counts, len(every))).replace("%", " %"),
        counts == (191172, 1665),
        "reproduced only without the observability test",
    )
    values = np.asarray(problem.objectives[0](affordable))
    order = np.argsort(values)
    best = affordable[values <= values.min() * (1 + 1e-9)]
    printed = (best == _masks(problem, [TANKS[1][1]])).all(axis=1).any()
    yield Check(
        "case I, optimum at $16,000 by enumeration",
        "one design",
        f"{'that' if printed else 'another'} design, and {len(best) - 1} tie",
        printed and len(best) == 2,
        "reproduced, but it is not unique",
    )
    found = _performance(problem, affordable[order[44]])
    passed = abs(found - 11.387918) < 1e-6
    yield Check("case I, the design that 44 beat", "11.39", f"{found:.4f}", passed, "reproduced up to a tie")

    optima = [(16000, "11.66", 11.642013, "proved"), (20000, "42.74", 43.417371, "improved, and proved")]
    optima += [(budget, "a plot only", value, "proved") for budget, value in TANK_OPTIMA.items() if full]
    for budget, *expected in optima:
        yield _proof(f"case I, best at ${budget:,}", problem.replace(budget=budget), *expected)


def splitter() -> Iterator[Check]:
    problem = snd.load_problem("splitter-tank")
    observable = problem.replace(require=problem.require[1:])
    every = _masks(problem, itertools.product(*[range(4)] * 4, range(3)))
    costs = every[observable.feasible(every)] @ problem.costs
    yield Check(
        "case II, designs", "574", f"{len(every)}", len(every) == 768, "erratum: Table 4 implies 4⁴ × 3"
    )
    verdict = "not reproduced: the paper's limits are not printed"
    yield Check("case II, feasible designs", "343", f"{len(costs)} observable", len(costs) == 468, verdict)
    lowest = np.unique(costs)[:3].astype(int).tolist()
    yield Check(
        "case II, costs at which runs end",
        "2100, 2800, 2900",
        ", ".join(map(str, lowest)),
        lowest == [2100, 2800, 2900],
        "reproduced: they are the three lowest observable costs",
    )
    result = snd.solve(observable, method="exact")
    passed = (result.status, result.cost) == ("optimal", 2100)
    verdict = "reproduced, by observability alone"
    yield Check("case II, least cost", "$2100", f"${result.cost:.0f}, {result.status}", passed, verdict)


def eastman(full: bool) -> Iterator[Check]:
    problem = snd.load_problem("tennessee-eastman")
    size = np.prod(np.bincount(problem.places) + 1)
    yield Check("case III, designs", "16.32e12", f"{size / 1e12:.3f}e12", size == 6**13 * 5**3, "erratum")
    for design, cost, printed in EASTMAN:
        (mask,) = _masks(problem, [design])
        found, price = _performance(problem, mask), mask @ problem.costs
        passed = round(found, 2) == printed and price == cost
        yield Check(
            f"case III, Table 5, {design}",
            f"{printed:.2f} at ${cost:,}",
            f"{found:.4f} at ${price:,.0f}",
            passed,
            FITTED,
        )
    for budget, printed, design, reference in EASTMAN_OPTIMA:
        item, limited = f"case III, best at ${budget:,}", problem.replace(budget=budget)
        if full:
            yield _proof(item, limited, f"{printed}", reference, "improved, and proved")
        else:
            (mask,) = _masks(problem, [design])
            found = _performance(problem, mask)
            passed = bool(limited.within_limits(mask)) and abs(found - reference) < 1e-6
            verdict = "improved; `--full` finds and proves it"
            yield Check(item, f"{printed}", f"{found:.4f} for {design}", passed, verdict)


def checks(full: bool) -> Iterator[Check]:
    yield from tank_designs()
    yield from tank_search(full)
    yield from splitter()
    yield from eastman(full)
