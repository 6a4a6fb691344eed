"""Prakash and Bhushan: the divergence from a reference, under two-mode and Gaussian noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from verdicts import Check

import snd_jax as snd

# Table 1: divergence, 95 % interval, the Gaussian interval's half-width, and its true coverage.
STREAMS = {
    "1": (0.6053, -5.72, 0.472, 4.8528, 0.7514),
    "2": (0.7328, -10.68, 0.755, 9.0228, 0.7068),
    "3": (0.4921, -5.135, 0.68, 3.9724, 0.8003),
    "12": (0.0772, -0.53, 0.535, 4.2739, 1),
    "13": (0.1060, -5.14, 0.46, 3.0739, 0.9197),
    "23": (0.0464, -0.52, 0.52, 3.6356, 1),
    "123": (0, -0.395, 0.395, 2.9097, 1),
}
COLUMNS = ("low_95", "high_95", "gaussian_95", "gaussian_coverage")
TOLERANCES = (0.005, 0.03, 0.03, 1e-4, 0.01)
BEST_STREAMS = {1: "3", 2: "23"}

# Table 2: for 3 to 8 sensors, every best design and its value. The paper's D is det Σ, and ours log det Σ.
AMMONIA = {
    "kld": (
        "156 0.45881",
        "1467 0.23291",
        "14568 0.11774",
        "134567 0.05452",
        "1345678 0.01049",
        "12345678 0",
    ),
    "a": (
        "146 0.86680",
        "1456 0.59208",
        "13456 0.50318",
        "134567 0.44385",
        "1345678 0.39011",
        "12345678 0.35945",
    ),
    "d": (
        "156 0.01113",
        "1456 0.00483",
        "14567 0.00266",
        "145678 0.00170",
        "1345678 0.00125",
        "12345678 0.00101",
    ),
    "t": (
        "678 -19.79471",
        "5678 -25.31500",
        "15678 -29.03662",
        "135678 -31.43527",
        "1235678 -33.57982",
        "12345678 -35.64679",
    ),
    "e": (
        "146 246 346 -2.06697",
        "1456 -2.77297",
        "13456 -3.42948",
        "123456 -3.77613",
        "1345678 -4.27694",
        "12345678 -4.72331",
    ),
}
LAST_DIGIT = 1e-5


def _digits(mask: Any) -> str:
    return "".join(str(number + 1) for number in np.flatnonzero(mask))


def _sets(designs: list[str]) -> str:
    return ", ".join("{" + ", ".join(design) + "}" for design in designs)


def _row(figures: Any, error: str = "") -> str:
    value, low, high, half_width, coverage = figures
    return f"{value:.4f}{error}; [{low:.3f}, {high:.3f}]; Gaussian ±{half_width:.4f} covers {coverage:.4f}"


def _streams() -> Iterator[Check]:
    problem = snd.load_problem("three-streams")
    criterion = problem.objectives[0]
    for design, printed in STREAMS.items():
        mask = problem.model.mask([f"x{number}" for number in design])
        details = criterion.explain(mask)
        ours = [float(criterion(mask)), *(details["variables"][0][column] for column in COLUMNS)]
        yield Check(
            f"Table 1, {_sets([design])}",
            _row(printed),
            _row(ours, f" ± {details['standard_error']:.4f}"),
            bool((np.abs(np.subtract(ours, printed)) <= TOLERANCES).all()),
            "reproduced within 0.005, 0.03 and 0.01",
        )
    for count, printed_best in BEST_STREAMS.items():
        result = snd.solve(problem.replace(count=count), "enumerate")
        found = [_digits(mask) for mask in (result.mask, *result.ties, *result.indistinct)]
        passed = found == [printed_best] and result.status == "optimal"
        yield Check(f"Table 1, best {count} of 3", _sets([printed_best]), _sets(found), passed)


def _ammonia() -> Iterator[Check]:
    for name, column in AMMONIA.items():
        problem = snd.load_problem("ammonia", {"objective.criterion": name})
        for count, cell in enumerate(column, 3):
            *designs, printed = cell.split()
            result = snd.solve(problem.replace(count=count), "enumerate")
            found = sorted(_digits(mask) for mask in (result.mask, *result.ties))
            value = round(float(np.exp(result.value) if name == "d" else result.value), 5) + 0.0
            digits_off = round(abs(value - float(printed)) / LAST_DIGIT)
            yield Check(
                f"Table 2, {name}, {count} sensors",
                f"{_sets(designs)}: {printed}",
                f"{_sets(found)}: {value:.5f}",
                found == designs and digits_off <= 1 and result.status == "optimal",
                "reproduced, but for one in the last digit" if digits_off else "reproduced",
            )


def checks(full: bool) -> Iterator[Check]:
    yield from _streams()
    yield from _ammonia()
