"""Random plants whose sds span up to seven decades, checked against exact rational arithmetic.

    python experiments/random_plants.py [--plants 20000] [--first 0]

Each plant is a flowsheet, given once as streams and once as a balance matrix with mixed balances and other
units. Some are followed by a matrix of readings in a badly centred basis, or one with a prior. The
plants take the steady-state and the gross-error criteria in turn, one of each. Checked are the values, the
planes and the subset bounds that proofs rest on, and what `enumerate` and `exact` call optimal or infeasible.
Plant k depends only on k, so a run can be split. The exit status is 1 if anything is wrong.
"""

import argparse
import itertools
import math
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import jax
import numpy as np
from scipy import special

import snd_jax as snd
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.criteria.gross_errors.details import thresholds
from snd_jax.plants.flowsheet import Stream, flowsheet
from snd_jax.plants.linear import balances

STEADY = ("a_optimal", "d_optimal", "g_optimal", "e_optimal", "t_optimal", "kld")
GROSS = ("precision", "residual_precision", "detectability", "resilience", "accuracy")
SIZE, UNKNOWNS = 6, 3
# These have every unknown as a key, and the others two of the three. Each choice costs compilations.
OF_ALL = ("d_optimal", "e_optimal", "kld", "residual_precision", "accuracy")
NAMES = [f"S{index + 1}" for index in range(SIZE)]
BY_TREE = ("a_optimal", "d_optimal", "precision")  # these are at times solved by `exact`
TOLERANCE = 1e-6
OMEGA = thresholds(SIZE + UNKNOWNS)

Exact = np.ndarray[Any, np.dtype[np.object_]]


def exactly(array: Any) -> Exact:
    return np.array([Fraction(number) for number in np.ravel(array).tolist()], object).reshape(
        np.shape(array)
    )


def reduced(matrix: Exact, columns: int) -> tuple[Exact, list[int], Fraction]:
    """The reduced row echelon form over the first `columns`, the pivot columns, and the pivots' product."""
    rows, pivots, product = matrix.tolist(), list[int](), Fraction(1)
    for column in range(columns):
        top = len(pivots)
        if (found := next((row for row in range(top, len(rows)) if rows[row][column]), None)) is None:
            continue
        rows[top], rows[found] = rows[found], rows[top]
        pivot = rows[top][column]
        product *= pivot
        rows[top] = [entry and entry / pivot for entry in rows[top]]
        for index, row in enumerate(rows):
            if index != top and (factor := row[column]):
                rows[index] = [a - factor * b if b else a for a, b in zip(row, rows[top], strict=True)]
        pivots.append(column)
    return np.array(rows, object), pivots, product


def inverted(matrix: Exact) -> tuple[Exact, float]:
    """The inverse of a positive definite matrix, and the logarithm of its determinant."""
    done, _, product = reduced(np.hstack([matrix, exactly(np.eye(len(matrix)))]), len(matrix))
    return done[:, len(matrix) :], math.log(product.numerator) - math.log(product.denominator)


class Truth:
    """The criteria from their definitions, in fractions. `rows` and `of` are whole numbers.

    Key k counts as measured by candidate k.
    """

    def __init__(self, rows: Floats, variance: Floats, of: Floats, prior: Floats | None = None) -> None:
        self.rows, self.of = rows.astype(int).astype(object), of.astype(int).astype(object)
        self.weights = 1 / exactly(variance)
        self.prior = exactly(np.zeros((rows.shape[1],) * 2) if prior is None else prior)
        self.terms = self.rows[:, :, None] * self.rows[:, None] * self.weights[:, None, None]
        self.prior_rank = len(reduced(self.prior, rows.shape[1])[1])
        self._covariances: dict[bytes, Exact | None] = {}

    def solved(self, mask: Bools, right: Exact) -> tuple[Exact | None, int]:
        """A solution X of F X = `right`ᵀ, if there is one, and the rank of F."""
        size = len(self.prior)
        done, pivots, _ = reduced(np.hstack([sum(self.terms[mask], self.prior), right.T]), size)
        solution = np.zeros(right.T.shape, object)
        solution[pivots] = done[: len(pivots), size:]
        return None if done[len(pivots) :].any() else solution, len(pivots)

    def covariance(self, mask: Bools) -> Exact | None:
        if (key := mask.tobytes()) not in self._covariances:
            solution, _ = self.solved(mask, self.of)
            self._covariances[key] = None if solution is None else self.of @ solution
        return self._covariances[key]

    def value(self, name: str, mask: Bools) -> float:
        if (covariance := self.covariance(mask)) is None:
            return math.inf
        variances = covariance.diagonal().astype(float)
        if name in ("a_optimal", "g_optimal", "precision"):
            return float({"a": variances.sum(), "g": variances.max(), "p": variances.max() ** 0.5}[name[0]])
        if name == "e_optimal":
            return float(-1 / np.linalg.eigvalsh(covariance.astype(float))[-1])
        if name == "residual_precision":
            fewer = mask & ~np.eye(len(mask), dtype=bool)
            return max(self.value("precision", left) for left in fewer)
        if name in GROSS:
            return self._undetected(name, mask, np.sqrt(variances))
        information, log_det = inverted(covariance)
        if name != "kld":
            return log_det if name == "d_optimal" else -float(information.trace())
        full = self.covariance(np.ones_like(mask))
        assert full is not None
        return (float((full * information).sum() - len(full)) + log_det - inverted(full)[1]) / 2

    def _undetected(self, name: str, mask: Bools, sd: Floats) -> float:
        rows, weights = self.rows[mask], self.weights[mask]
        solution, rank = self.solved(mask, rows)
        assert solution is not None
        redundancies = (1 - weights * (rows * solution.T).sum(axis=1)).astype(float)
        gains = np.sqrt(((self.of @ solution) ** 2 * weights).astype(float))
        hidden = np.divide(1, np.sqrt(redundancies), out=np.full(len(rows), np.inf), where=redundancies > 0)
        shifts = (gains * np.where(gains > 0, hidden, 0)).max(axis=1, initial=0.0)
        omega = OMEGA[len(rows) + self.prior_rank - rank]
        if name == "detectability":
            return float(omega * hidden[np.flatnonzero(mask) < len(self.of)].max(initial=0.0))
        return float(
            (omega * shifts / sd if name == "resilience" else sd - special.ndtri(0.025) * shifts).max()
        )


@dataclass(frozen=True)
class Form:
    """One way of giving a plant to a criterion."""

    title: str
    arguments: dict[str, Any]

    def build(self, name: str) -> Criterion:
        extra: dict[str, Any] = {"worst_case": True} if name == "accuracy" else {}
        if name in GROSS and self.title != "flowsheet":
            extra["places"] = NAMES
        return getattr(snd.criteria, name)(**self.arguments, **extra)


def random_sds(rng: np.random.Generator, decades: float) -> Floats:
    """Spread evenly, or in two groups as on a plant with dosing lines. Both ends are always taken."""
    shares = rng.random(SIZE) if rng.random() < 0.5 else rng.choice([0.0, 0.9], SIZE) + 0.1 * rng.random(SIZE)
    shares[rng.permutation(SIZE)[:2]] = 0, 1
    return np.asarray(10 ** (decades * shares + rng.uniform(-3, 3)), np.float32).astype(float)


def keys_first(rng: np.random.Generator, rows: Floats) -> list[int]:
    """An order that starts with a basis. Names are compiled in, so the keys keep theirs."""
    while np.linalg.matrix_rank(rows[order := rng.permutation(SIZE)][:UNKNOWNS]) < UNKNOWNS:
        pass
    return order.tolist()


def random_flowsheet(rng: np.random.Generator, decades: float, count: int) -> tuple[Truth, list[Form]]:
    """A ring through the surroundings and three units, with two more streams anywhere."""
    nodes = SIZE - UNKNOWNS + 1
    ends = [(node, (node + 1) % nodes) for node in range(nodes)]
    ends += [tuple(rng.permutation(nodes)[:2]) for _ in range(SIZE - nodes)]
    incidence = np.array(
        [[int(to == unit) - int(start == unit) for start, to in ends] for unit in range(1, nodes)]
    )
    echelon, pivots, _ = reduced(exactly(incidence), SIZE)
    free = [column for column in range(SIZE) if column not in pivots]
    rows = np.eye(SIZE)[:, free]
    rows[pivots] = -echelon[:, free].astype(float)
    sd, order = random_sds(rng, decades), keys_first(rng, rows)
    rows, incidence, ends = rows[order], incidence[:, order], [ends[index] for index in order]
    truth = Truth(rows, sd**2, rows[:count])
    streams = [
        Stream(name, f"U{start}" if start else None, f"U{to}" if to else None)
        for name, (start, to) in zip(NAMES, ends, strict=True)
    ]
    units = 10 ** rng.uniform(-4, 4, SIZE) if rng.random() < 0.5 else np.ones(SIZE)
    mixed = (np.eye(nodes - 1) + np.triu(rng.integers(-2, 3, (nodes - 1,) * 2), 1)) @ incidence
    basis = balances(mixed * 10 ** rng.uniform(-3, 3, (nodes - 1, 1)) / units).rows
    as_matrix = {"rows": basis, "variance": (sd * units) ** 2, "of": (basis / units[:, None])[:count]}
    return truth, [
        Form("flowsheet", {"rows": flowsheet(streams), "variance": sd**2, "of": NAMES[:count]}),
        Form("balances", as_matrix | {"names": NAMES[:count]}),
    ]


def random_matrix(rng: np.random.Generator, decades: float, count: int) -> tuple[Truth, list[Form]]:
    """Sparse whole numbers, times a basis of large whole numbers. A prior comes without that basis."""
    rows = np.zeros((SIZE, UNKNOWNS))
    while np.linalg.matrix_rank(rows) < UNKNOWNS or not rows.any(axis=1).all():
        rows = 1.0 * rng.integers(-3, 4, rows.shape) * (rng.random(rows.shape) < 0.6)
    sd, rows = random_sds(rng, decades), rows[keys_first(rng, rows)]
    prior, basis = None, np.eye(UNKNOWNS) + np.triu(rng.integers(-(10**5), 10**5, (UNKNOWNS,) * 2), 1)
    if rng.random() < 0.3:
        prior, basis = np.diag(rng.permutation([0, sd.max() ** -2, sd.min() ** -2])), np.eye(UNKNOWNS)
    truth, given = Truth(rows, sd**2, rows[:count], prior), rows @ basis
    arguments = {"rows": given, "variance": sd**2, "of": given[:count], "prior": prior}
    return truth, [Form("matrix", arguments | {"names": NAMES[:count]})]


def designs_of(count: int) -> Bools:
    return np.array([np.isin(range(SIZE), chosen) for chosen in itertools.combinations(range(SIZE), count)])


DESIGNS = {count: designs_of(count) for count in range(2, SIZE)}
_cut = jax.jit(lambda criterion, weights: criterion.cut(weights))
_subsets = jax.jit(lambda criterion: criterion.subsets()(criterion, np.ones((1, SIZE)), np.arange(SIZE)))


def faults(
    criterion: Criterion,
    masks: Bools,
    expected: Floats,
    rng: np.random.Generator,
    method: str,
    done: Counter[str],
) -> Iterator[str]:
    """What is wrong about `criterion` on all the designs of one size. `done` counts the checks."""
    finite = expected < np.inf
    slack = TOLERANCE * (np.where(finite, np.abs(expected), 0) + criterion.traits.logarithmic)
    values = values_of(criterion, masks)
    done["values"] += len(masks)
    if (
        not ((values < np.inf) == finite).all()
        or (abs(values[finite] - expected[finite]) > slack[finite]).any()
    ):
        yield f"values {values} for {expected}"
    if criterion.traits.convex:
        weights = np.vstack([rng.uniform(0.05, 1, SIZE), np.maximum(masks[expected.argmin()], 1e-7)])
        at, gradients = jax.device_get(_cut(criterion, weights))
        terms = gradients[:, None] * (masks - weights[:, None])
        # The search allows the same for round-off.
        round_off = 1e-12 * (np.abs(np.where(at < np.inf, at, 0))[:, None] + np.abs(terms).sum(axis=2))
        done["bounds"] += 2 * len(masks)
        if not (at[:, None] + terms.sum(axis=2) - round_off <= expected + slack).all():
            yield "a plane lies above a design"
    if criterion.subsets() is not None:
        done["bounds"] += len(masks)
        if not (np.asarray(_subsets(criterion))[0, masks @ 2 ** np.arange(SIZE)] <= expected + slack).all():
            yield "a subset's bound lies above its value"

    forbidden = np.arange(SIZE) == rng.integers(SIZE)
    allowed = ~masks[:, forbidden].any(axis=1)
    best, margin = expected[allowed].min(), slack[allowed][expected[allowed].argmin()]
    result = snd.solve(snd.Problem(criterion, count=int(masks[0].sum()), forbidden=forbidden), method)
    done[f"{result.status} by {method}"] += 1
    if result.status != ("optimal" if best < np.inf else "infeasible"):
        yield f"{method} says {result.status}, and the best value is {best}"
    elif best < np.inf and not (
        expected[(masks == result.mask).all(axis=1)][0] <= best + margin and result.bound <= best + margin
    ):
        yield f"{method} proves {result.value}, and the best value is {best}"


def trial(
    number: int, done: Counter[str], names: Sequence[str] = (), decades: float = 0, *, matrices: bool = True
) -> Iterator[str]:
    """What is wrong with plant `number`. The criteria and the spread follow from it, unless given."""
    rng = np.random.default_rng(number)
    decades = decades or rng.choice([2, 3.5, 5, 6, 7, 7])
    for make in (random_flowsheet, random_matrix)[: 1 + (matrices and decades > 4 and rng.integers(3) == 0)]:
        for name in names or (STEADY[number % len(STEADY)], GROSS[number % len(GROSS)]):
            truth, forms = make(np.random.default_rng([number, 1]), decades, 2 + (name in OF_ALL))
            masks = DESIGNS[rng.integers(2, 5) + (name in GROSS[1:])]
            expected = np.array([truth.value(name, mask) for mask in masks])
            for form in forms:
                by_tree = not names and decades > 4 and form.title == "balances" and name in BY_TREE
                method = "exact" if by_tree and rng.integers(4) == 0 else "enumerate"
                for fault in faults(form.build(name), masks, expected, rng, method, done):
                    yield f"plant {number}, {form.title}, {name}: {fault}"
    done["plants"] += 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plants", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0)
    options, done = parser.parse_args(), Counter[str](wrong=0)
    jax.config.update("jax_enable_x64", True)
    # Plants with the same criteria go together, so that their programs stay compiled.
    numbers, cycle = range(options.first, options.first + options.plants), len(STEADY) * len(GROSS)
    for number in sorted(numbers, key=lambda number: (number // 3000, number % cycle)):
        for fault in trial(number, done):
            done["wrong"] += 1
            print(fault, flush=True)
        if done["plants"] % 250 == 0 or done["plants"] == options.plants:
            counts = ", ".join(f"{title} {count:,}" for title, count in sorted(done.items()))
            print(f"{counts}; {time.process_time():.0f} CPU seconds", flush=True)
    return int(done["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
