"""Bound a batch of nodes by planes, while projected gradient steps move their weights to the relaxed optimum.

Every plane lies below the objective, and any multipliers of the count and the budget give the least of it
over a node. So each step gives a true bound, and one for either value of each candidate. Other constraints
are left out of the relaxation.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.problem import Problem, margins
from snd_jax.search.tree.entropy.planes import Plane
from snd_jax.search.tree.entropy.relaxations import Leading, Reduced, Term

# A step goes this share of the way, which keeps every weight off 0 and 1.
DAMPING = 0.98
BISECTIONS = 24
# Scenarios within about this much of the worst one take part in the plane.
NEAR_WORST = 0.05


class Relaxed(NamedTuple):
    bounds: Floats  # (batch, 2, n): on the designs of each node without each candidate, and with it
    x: Floats  # the weights for the next step
    stride: Floats  # the length of the next step
    value: Floats  # of the relaxation at the last weights
    curvature: Floats

    @property
    def bound(self) -> Floats:
        return self.bounds.min(axis=1).max(axis=1)


class Descent:
    def __init__(
        self, problem: Problem, terms: Sequence[Term], sources: Sequence[Reduced | Leading], is_worst: bool
    ) -> None:
        self.terms, self.sources, self.is_worst = terms, sources, is_worst
        self.limits = list(problem.constraints.resources())

    def _project(self, target: Floats, reach: Floats, lower: Bools, upper: Bools) -> tuple[Floats, Floats]:
        """The nearest weights within the limits, and the multipliers. A weight moves by its `reach`."""
        rates, low_end, high_end = np.zeros((len(self.limits), len(target), 1)), 1.0 * lower, 1.0 * upper
        for number in list(range(len(self.limits))) * (3 if len(self.limits) > 1 else 1):
            row, limit, equal = self.limits[number]
            pull = reach * row
            target = target + rates[number] * pull
            moves = (pull > 0) & (upper > lower)
            ends = np.where(moves, target / np.where(moves, pull, 1), 0)
            high = ends.max(axis=1, keepdims=True) + 1e-9
            low = (ends - moves / np.where(moves, pull, 1)).min(axis=1, keepdims=True) * equal
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                is_over = np.minimum(np.maximum(target - middle * pull, low_end), high_end) @ row > limit
                low, high = np.where(is_over[:, None], middle, low), np.where(is_over[:, None], high, middle)
            rates[number] = high if equal else np.maximum(high, 0)
            target = target - rates[number] * pull
        return np.clip(target, low_end, high_end), rates[:, :, 0]

    def _bounds(self, plane: Plane, rates: Floats, lower: Bools, upper: Bools) -> Floats:
        """The Lagrangian bounds. Each multiplier in turn is set to its best, as in a fractional knapsack."""
        free, every = upper & ~lower, np.arange(len(lower))
        reduced = plane.slopes + sum(
            rate[:, None] * row for rate, (row, _, _) in zip(rates, self.limits, strict=True)
        )
        constant = plane.constant.copy()
        for rate, (row, limit, equal) in zip(rates, self.limits, strict=True):
            reduced = reduced - rate[:, None] * row
            sizes = free * row
            worth = np.where(sizes > 0, -reduced / np.where(row > 0, row, 1), -np.inf)
            order = np.argsort(-worth, axis=1)
            filled = np.take_along_axis(sizes, order, axis=1).cumsum(axis=1) > (limit - lower @ row)[:, None]
            last = np.where(filled[:, -1], filled.argmax(axis=1), np.maximum((sizes > 0).sum(axis=1) - 1, 0))
            best = np.nan_to_num(worth[every, order[every, last]], neginf=0)
            if equal:  # any multiplier between the last one in and the first one out is best
                above = np.nan_to_num(worth[every, order[every, np.maximum(last - 1, 0)]], neginf=0)
                best = (best + above) / 2
            best = best if equal else np.maximum(best, 0) * filled[:, -1]
            reduced, constant = reduced + best[:, None] * row, constant - best * limit
        terms = np.where(free, np.minimum(reduced, 0), reduced * lower)
        sizes = np.abs(constant) + np.abs(plane.constant) + np.abs(terms).sum(axis=1)
        least = margins.lowered(constant + terms.sum(axis=1), margins.SUM, sizes)[:, None]
        without = np.where(lower, np.inf, least + free * np.maximum(-reduced, 0))
        return np.stack([without, np.where(upper, least + free * np.maximum(reduced, 0), np.inf)], axis=1)

    def _combined(self, found: list[Plane], x: Floats) -> Plane:
        """The plane below the objective, over the candidates, from each term's plane above its log det."""
        parts = []
        for term, (constant, slopes, gradient, curvature) in zip(self.terms, found, strict=True):
            by_reading = term.prices - slopes, term.prices - gradient, curvature
            by_candidate = (term.factor * figures @ term.readings for figures in by_reading)
            parts.append(Plane(term.factor * (term.offset - constant), *by_candidate))
        stacked = Plane(*map(np.array, zip(*parts, strict=True)))
        shares = np.ones(stacked.constant.shape)
        if self.is_worst:
            values = stacked.constant + (stacked.slopes * x).sum(axis=2)
            shares = np.exp((values - values.max(axis=0)) / NEAR_WORST)
            shares /= shares.sum(axis=0)
        return Plane(*(np.einsum("tb,tb...->b...", shares, figures) for figures in stacked))

    def steps(
        self,
        lower: Bools,
        upper: Bools,
        x: Floats,
        stride: Floats,
        states: Floats,
        cutoff: float,
        steps: tuple[int, int],
    ) -> Iterator[Relaxed]:
        """Take the least number of `steps`, and up to the most at nodes that may still be ruled out.

        It yields the same arrays after each step. `states` is (terms, batch), and is updated in place.
        """
        planes_of = [
            source.of_nodes(lower @ term.readings.T > 0, (upper & ~lower) @ term.readings.T > 0, state)
            for term, source, state in zip(self.terms, self.sources, states, strict=True)
        ]
        lower, upper, stride, wanted = lower.copy(), upper.copy(), stride.copy(), np.ones(len(x), bool)
        inside = (1.0 * lower + upper) / 2
        x = self._project(x, x * (1 - x) + 0.01, lower, upper)[0]
        x += 1e-4 * (inside - x)
        bounds, value = np.full((len(x), 2, x.shape[1]), -np.inf), np.full(len(x), np.inf)
        last_x, last_gradient, curvature = np.zeros((3, *x.shape))
        for step in range(steps[1]):
            found = [at(wanted, x @ term.readings.T) for at, term in zip(planes_of, self.terms, strict=True)]
            rows = np.flatnonzero(wanted)
            plane, here = (
                self._combined([Plane(*(part[rows] for part in each)) for each in found], x[rows]),
                x[rows],
            )
            box, free = (lower[rows], upper[rows]), (upper & ~lower)[rows]
            typical = (plane.curvature * free).sum(axis=1) / np.maximum(free.sum(axis=1), 1)
            bend = curvature[rows] = plane.curvature + 0.1 * typical[:, None] + 1e-6
            if step:  # the step length of Barzilai and Borwein
                move = here - last_x[rows]
                turn = (move * (plane.gradient - last_gradient[rows])).sum(axis=1)
                stride[rows] = np.clip((move**2 * bend).sum(axis=1) / np.maximum(turn, 1e-12), 1e-4, 30)
            reach = stride[rows, None] / bend
            ahead, rates = self._project(here - reach * plane.gradient, reach, *box)
            bounds[rows] = np.fmax(bounds[rows], self._bounds(plane, rates, *box))
            value[rows] = plane.constant + (plane.slopes * here).sum(axis=1)
            last_x[rows], last_gradient[rows], x[rows] = here, plane.gradient, here + DAMPING * (ahead - here)

            bound = bounds[rows].min(axis=1).max(axis=1)
            wanted[rows] = (bound <= cutoff) & (value[rows] - bound > 1e-4)
            wanted &= (step + 1 < steps[0]) | (value > cutoff)
            yield Relaxed(bounds, x, stride, value, curvature)
            if not wanted.any():
                break
            lower |= wanted[:, None] & (bounds[:, 0] > cutoff)
            upper &= ~(wanted[:, None] & (bounds[:, 1] > cutoff))
