"""Nguyen and Bagajewicz: gross errors and the value of information.

Only Table 2 and cases 2.3 to 2.5 are evidence. The paper prints no failure figures for its seven streams,
and its 24-stream flowsheet is not available, so the other rows rest on fitted inputs. Those rows pass if they
agree with a separate NumPy calculation on the same inputs, and their verdicts say how far the paper is.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from verdicts import Check

import snd_jax as snd

REFERENCE = json.loads((Path(__file__).parents[2] / "tests" / "data" / "gross-errors.json").read_text())
KEYS = ["S1", "S5"]
LIMITS = {"precision": 1.5, "residual_precision": 4, "detectability": 4, "resilience": 3}
# Table 3: the limit, the printed accuracies, and the cheapest set under the fitted figures.
ACCURACY = [
    (4, [3.36, 2.85], [1, 5]),
    (3, [2.22, 1.99], [1, 5, 6]),
    (2, [1.9, 1.81], [1, 6, 7]),
    (1.8, [1.65, 1.49], [1, 5, 6, 7]),
    (1.5, [1.499, 1.27], None),
]
LOSSES = [78.6, 219.9, 451.8, 824.9]  # Table 4
NODES = [46042, 64781, 38070, 28178, 34134, 39552, 39552, 38365, 38365, 38365]  # Table 9, no stopping rule
# Table 8: how far the genetic search ended above the objective of Table 7.
GENETIC = [0.029, 0.0384, 0.0, 0.0603, 0.0348, 0.0196, 0.0032, 0.0, 0.0013, 0.001]
EVIDENCE = ("2.3", "2.4", "2.5")


def _streams(mask: Any) -> list[int] | None:
    return None if mask is None else (np.flatnonzero(mask) + 1).tolist()


def _mask(problem: snd.Problem, case: dict[str, Any]) -> Any:
    return problem.model.mask([f"S{stream}" for stream in case["measured"]])


def _estimates(criterion: Any, mask: Any, title: str) -> tuple[Any, Any]:
    rows = [row for row in criterion.explain(mask)["variables"] if row["key"]]
    return np.array([row[title] for row in rows]), np.array([row[f"{title}_standard_error"] for row in rows])


def _agrees(value: Any, error: Any, reference: Any) -> bool:
    mean, known_error = np.transpose(reference)
    return bool(np.all(np.abs(value - mean) <= 4 * np.hypot(error, known_error)))


def _loss(problem: snd.Problem, case: dict[str, Any]) -> tuple[float, float]:
    mask, criterion = _mask(problem, case), problem.objectives[0]
    return criterion.explain(mask)["loss"], float(criterion.standard_error(mask[None])[0])


def _requirements() -> Iterator[Check]:
    tables = [{"criterion": name, "of": KEYS, "at_most": limit} for name, limit in LIMITS.items()]
    for number, case in enumerate(REFERENCE["requirements"]):
        result = snd.solve(snd.load_problem("seven-streams", {"require": tables[: number + 1]}), "enumerate")
        printed, ours = (
            f"{case['measured']}, cost {case['cost']}",
            f"{_streams(result.mask)}, cost {result.cost:g}",
        )
        verdict = "reproduced" if number < 2 else "reproduced, with conventions selected to do so"
        yield Check(f"Table 2, 1.1{'abcd'[number]}", printed, ours, ours == printed, verdict)


def _accuracy() -> Iterator[Check]:
    for letter, (limit, printed, cheapest), case in zip(
        "abcde", ACCURACY, REFERENCE["accuracy"], strict=True
    ):
        problem = snd.load_problem("seven-streams-accuracy", {"require.0.at_most": limit})
        figures, errors = _estimates(problem.require[0].criterion, _mask(problem, case), "accuracy")
        found = _streams(snd.solve(problem, "enumerate").mask)
        outcome = "same set" if found == case["measured"] else f"optimum {found}" if found else "infeasible"
        yield Check(
            f"Table 3, 1.2{letter}",
            f"{case['measured']}: {printed[0]} / {printed[1]}",
            " / ".join(f"{figure:.3f} ± {error:.3f}" for figure, error in zip(figures, errors, strict=True)),
            _agrees(figures, errors, case["fit_A"]) and found == cheapest,
            f"fitted failure figures; up to {np.abs(figures / printed - 1).max():.1%} off; {outcome}",
        )


def _value() -> Iterator[Check]:
    for letter, printed, case in zip("abcd", LOSSES, REFERENCE["seven"], strict=True):
        problem = snd.load_problem("seven-streams-value", {"objective.prices": case["prices"]})
        (loss, error), found = _loss(problem, case), _streams(snd.solve(problem, "enumerate").mask)
        outcome = "same set" if found == case["measured"] else f"optimum {found}"
        yield Check(
            f"Table 4, 1.3{letter}",
            f"{case['measured']}: {printed}",
            f"{loss:.1f} ± {error:.1f}",
            _agrees(loss, error, case["fit_B"]),
            f"fitted failure figures; {loss / printed - 1:+.1%}; {outcome}",
        )


def _twenty_four(case: dict[str, Any], **more: Any) -> snd.Problem:
    settings = {"of": [f"S{key}" for key in case["keys"]], "prices": case["prices"]} | more
    return snd.load_problem(
        "twenty-four-streams", {f"objective.{key}": each for key, each in settings.items()}
    )


def _losses() -> Iterator[Check]:
    for case in REFERENCE["twenty_four"]:
        is_evidence = case["case"] in EVIDENCE
        loss, error = _loss(_twenty_four(case, samples=200_000 if is_evidence else 20_000), case)
        gap = loss / case["printed"] - 1
        yield Check(
            f"Table 7, {case['case']}, loss",
            str(case["printed"]),
            f"{loss:.1f} ± {error:.1f}",
            _agrees(loss, error, case["faulty"]) and (abs(gap) <= 0.02 or not is_evidence),
            f"reproduced within 2% ({gap:+.1%})" if is_evidence else f"reconstructed flowsheet; {gap:+.1%}",
        )


def _searches(full: bool) -> Iterator[Check]:
    """The paper's searches. With `full`, on all ten cases, more draws and against the proved optimum."""
    for case, nodes, miss in zip(REFERENCE["twenty_four"], NODES, GENETIC, strict=True):
        if not full and case["case"] != "2.4":
            continue
        problem = _twenty_four(case, samples=10_000 if full else 1500)
        criterion, printed = problem.objectives[0], _mask(problem, case)
        tree, value = snd.solve(problem, "cutsets"), float(criterion(printed))
        best = snd.solve(problem, "exact") if full else tree
        error = criterion.difference_error(best.mask[None], printed)[0]
        lead = f"ours is better by {value - best.value:.1f} ± {error:.1f}"
        yield Check(
            f"Table 7, {case['case']}, design",
            str(case["measured"]),
            f"{_streams(best.mask)} ({best.status})",
            best.value <= value * (1 + 1e-9) and (best.status == "optimal" or not full),
            f"reconstructed flowsheet; {'same set' if (best.mask == printed).all() else lead}",
        )
        genetic = snd.solve(problem, "genetic", population=32, generations=60)
        yield Check(
            f"Table 8, {case['case']}, genetic search",
            f"{miss:.2%} above the best",
            f"{genetic.value / best.value - 1:.2%} above the best",
            genetic.value <= (1 + max(GENETIC)) * best.value,
            "reconstructed flowsheet; our own genetic search, held to the paper's worst miss",
        )
        ruled = snd.solve(problem, "cutsets", stopping_rule=True)
        yield Check(
            f"Table 9, {case['case']}, nodes",
            f"{nodes}; the stopping rule saves 8 at most",
            f"{tree.evaluated}; it saves {tree.evaluated - ruled.evaluated}",
            bool(np.allclose([tree.value, ruled.value], best.value)),
            "same optimum with and without the rule; counts not reproduced, on a reconstructed flowsheet",
        )


def checks(full: bool) -> Iterator[Check]:
    yield from _requirements()
    yield from _accuracy()
    yield from _value()
    yield from _losses()
    yield from _searches(full)
