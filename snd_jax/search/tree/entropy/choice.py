"""Solve the root under each bound on an entropy, with the readings scaled to suit that bound."""

import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.problem import Problem
from snd_jax.search.tree.entropy import planes
from snd_jax.search.tree.entropy.descent import Descent, Relaxed
from snd_jax.search.tree.entropy.relaxations import Kind, Leading, Reduced, Term, term_of

# The steps of the descent at the root, and at that of a large field, which gets no tree.
ROOT_STEPS, LARGE_STEPS = 16, 48
# The scales are tuned for up to this many readings, in this many evaluations of this many steps each.
MOST_TUNED, TUNINGS, TUNING_STEPS = 256, 30, 3
# While they are tuned, the least eigenvalue is smoothed to the power mean of this order.
SMOOTHING = 40
# A bound is worth tuning if it starts within this much of the highest.
WORTH_TUNING = 0.7

Sources = Sequence[Reduced | Leading]


class Root(NamedTuple):
    kind: Kind
    descent: Descent
    relaxed: Relaxed
    states: Floats


_terms = weakref.WeakKeyDictionary[Problem, list[Term]]()
_roots = weakref.WeakKeyDictionary[Problem, list[Root]]()


def terms_of(problem: Problem) -> list[Term]:
    """The objective's terms, or none if any part of it is not a log determinant of readings."""
    if problem not in _terms:
        structure = problem.objectives[0].structure()
        parts = [] if structure.why_unmeasured else [part for part in structure.parts if part.factor > 0]
        terms = [term for part in parts if (term := term_of(part, problem)) and len(term.at)]
        _terms[problem] = terms if len(terms) == len(parts) else []
    return _terms[problem]


def _steps(problem: Problem, kind: Kind, sources: Sources, start: Root | None, steps: int) -> Iterator[Root]:
    terms, box = terms_of(problem), (problem.constraints.lower[None], problem.constraints.upper[None])
    descent = Descent(problem, terms, sources, problem.objectives[0].structure().is_worst)
    states = np.zeros((len(terms), 1))
    share = min(max(problem.constraints.most_sensors(), 1) / problem.size, 0.5)
    x, stride = (np.full((1, problem.size), 0.5), np.full(1, share)) if start is None else start.relaxed[1:3]
    for relaxed in descent.steps(*box, x, stride, states, np.inf, (steps, steps)):
        yield Root(kind, descent, relaxed, states)


def _solved(problem: Problem, kind: Kind, sources: Sources, start: Root | None, steps: int) -> Root:
    *_, root = _steps(problem, kind, sources, start, steps)
    return root


def _scale_gradient(matrix: Floats, x: Floats) -> tuple[float, Floats]:
    """The factorisation bound at `x` with a smoothed shift, and its gradient in the log of each scale."""
    spectrum, axes = np.linalg.eigh(matrix)
    shift = spectrum[0] / ((spectrum[0] / spectrum) ** SMOOTHING).sum() ** (1 / SMOOTHING)
    weighted = matrix * np.sqrt(x * x[:, None])
    eigenvalues, directions = np.linalg.eigh(weighted - np.diag(shift * x))
    level = planes.water_level(eigenvalues[None, ::-1], eigenvalues.sum()[None], x.sum()[None])[0] + shift
    theta = 1 / np.maximum(eigenvalues + shift, level)
    value = x.sum() * np.log(level) - np.log(theta * level).sum()
    dual = directions * theta @ directions.T
    by_shift = x.sum() / level + (theta - 1 / level).sum() - x @ dual.diagonal()
    shift_gradient = -(axes**2) @ (spectrum * (shift / spectrum) ** (SMOOTHING + 1))
    return value, by_shift * shift_gradient - (dual * weighted).sum(axis=1)


def _tuned(problem: Problem, root: Root) -> Root:
    """Scales that raise the least eigenvalue against the others, by L-BFGS. Any scales give a true bound."""
    from scipy.optimize import minimize

    terms, best, last = terms_of(problem), root, root
    ends, sign = np.cumsum([len(term.at) for term in terms])[:-1], 1 if root.kind == "factorisation" else -1

    def gain(flat: Floats) -> tuple[float, Floats]:
        nonlocal best, last
        scales = np.split(flat, ends)
        sources = [Reduced(term, root.kind, each) for term, each in zip(terms, scales, strict=True)]
        last = _solved(problem, root.kind, sources, last, TUNING_STEPS)
        total, gradients = 0.0, []
        for term, source in zip(terms, sources, strict=True):
            z = term.readings @ last.relaxed.x[0]
            matrix, x = (source.matrix, z) if sign > 0 else (np.linalg.inv(source.matrix), 1 - z)
            value, gradient = _scale_gradient(np.asarray(matrix, np.float64), np.clip(x, 1e-9, 1))
            total += term.factor * (value + sign * x @ source.log_scales - term.prices @ z)
            gradients.append(sign * term.factor * (gradient + x))
        best = (
            last
            if last.relaxed.value[0] + last.relaxed.bound[0] > best.relaxed.value[0] + best.relaxed.bound[0]
            else best
        )
        return total, np.concatenate(gradients)

    start = np.concatenate([each.log_scales for each in root.descent.sources if isinstance(each, Reduced)])
    options = {"maxfun": TUNINGS, "maxiter": TUNINGS, "maxls": 5}
    minimize(
        gain, start, jac=True, method="L-BFGS-B", bounds=np.stack([start - 3, start + 3], 1), options=options
    )
    return _solved(problem, root.kind, best.descent.sources, best, ROOT_STEPS)


def _unit_scales(term: Term, count: int) -> Floats:
    """Linx does best if the eigenvalue at the number of sensors is about 1. The other bounds do not mind."""
    spectrum = np.linalg.eigvalsh(term.matrix)[::-1]
    return np.full(
        len(spectrum), np.log(max(spectrum[min(count, len(spectrum) - 1)], 1e-6 * spectrum[0], 1e-300))
    )


def root_steps(problem: Problem) -> Iterator[float]:
    """Solve the root under each bound that can be had, and yield a bound at each step."""
    terms, count = terms_of(problem), problem.constraints.most_sensors() + int(problem.installed.sum())
    found = []
    if problem in _roots:
        found = _roots[problem]
    elif any(term.is_large for term in terms):
        for root in _steps(
            problem, "factorisation", [Leading(term, count) for term in terms], None, LARGE_STEPS
        ):
            found = [root]
            yield root.relaxed.bound[0]
    else:
        is_regular = all(term.is_invertible for term in terms)
        kinds: list[Kind] = ["factorisation", "linx", "complementary factorisation"]
        for kind in kinds[: 2 + is_regular]:
            sources = [Reduced(term, kind, _unit_scales(term, count)) for term in terms]
            found.append(_solved(problem, kind, sources, None, ROOT_STEPS))
            yield found[-1].relaxed.bound[0]
        if is_regular and sum(len(term.at) for term in terms) <= MOST_TUNED:
            least = max(root.relaxed.bound[0] for root in found) - WORTH_TUNING
            found = [
                _tuned(problem, root) if root.kind != "linx" and root.relaxed.bound[0] > least else root
                for root in found
            ]
    _roots[problem] = sorted(found, key=lambda root: -root.relaxed.bound[0])
    yield _roots[problem][0].relaxed.bound[0]


def roots_of(problem: Problem) -> list[Root]:
    """The root under each bound that can be had, the highest first."""
    *_, _ = root_steps(problem)
    return _roots[problem]
