"""A bound for very many candidates: the convex relaxation, solved on a working set of them. Host code.

For a convex function f, any weights w give the bound f(w) + min ∇f(w)·(z − w) over all designs z. The weights
need be non-zero only on a few hundred candidates. Multiplicative updates (Titterington, 1976) improve them
there, and one product with all the rows then gives the gradient, the bound and the next candidates.
Only the count or the budget is kept, and a weak prior is added; both can only lower the bound.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.structure import Part
from snd_jax.estimation.models import DenseModel, inverse_of
from snd_jax.estimation.updates.dense import WEAK_PRIOR, column_sizes
from snd_jax.estimation.updates.posterior import Rows
from snd_jax.kernels.dense.echelon import triangular_root
from snd_jax.problem import Problem, margins
from snd_jax.search.task import Task

# With fewer candidates for each unknown, the relaxation is solved on all of them by compiled code.
LEAST_CANDIDATES_EACH, LEAST_CANDIDATES = 8, 400
MOST_PARTS = 16
# Updates on the working set between two looks at all the rows, and the most looks.
UPDATES, MOST_ROUNDS = 60, 40
# The rounds end when the bound is this close, relatively, to the relaxed value, or to what it was this
# many rounds before.
CLOSE, PATIENCE = 3e-4, 4
# No bound is taken from an information matrix whose factor is worse conditioned than this.
MOST_CONDITION = 1e5


def why_not_applicable(problem: Problem) -> str | None:
    structure = problem.objectives[0].structure()
    if structure.why_unmeasured or len(structure.parts) > MOST_PARTS:
        return "it needs a linear Gaussian objective with a few scenarios at most"
    if not list(problem.constraints.resources()):
        return "it needs a count or a budget"
    if problem.size < LEAST_CANDIDATES:
        return "the candidates are few enough to relax all at once"
    for part in structure.parts:
        if part.measure in ("divergence", "entropy") or not isinstance(model := part.model, DenseModel):
            return "it needs dense rows, and a sum, the worst or the log determinant of variances"
        if problem.size < LEAST_CANDIDATES_EACH * model.rows.shape[1]:
            return "the candidates are few beside the unknowns"
        if not model.variance.all():
            return "an exact reading has no gradient"
    return None


class _Function:
    """One part, as a convex function of the weights of its readings. It ignores any loss of sensors."""

    def __init__(self, part: Part) -> None:
        model, self.part = part.dense, part
        assert model is not None
        rows = model.rows * np.sqrt(inverse_of(model.variance))[:, None]
        scale = column_sizes(rows)
        self.rows, self.keys, prior = Rows(rows / scale), model.keys / scale, model.prior / scale
        self.known = prior.T @ prior + WEAK_PRIOR * np.eye(len(scale))
        self.shares = np.full(len(self.keys), 1 / len(self.keys))
        """For the worst variance: any mixture of the keys' variances lies below it."""

    def plane(self, readings: Ints, weights: Floats, *, everywhere: bool) -> tuple[float, Floats, float]:
        """The value, the gradient for `readings` or for all, and the condition number of the factor."""
        part, rows = self.part, self.rows.matrix[readings]
        information = self.known + (rows.T * weights) @ rows
        root = np.linalg.inv(np.linalg.cholesky(information + 1e-15 * np.diag(np.diag(information))))
        whitened, slope = self.keys @ root.T, 1.0
        if part.measure == "log_det":
            axes, triangle = np.linalg.qr(whitened.T)
            value, moved = 2 * np.log(np.abs(np.diag(triangle))).sum(), axes.T @ root
        else:
            terms, weighing = part.weights * (whitened**2).sum(axis=1), part.weights
            if part.measure != "sum":
                self.shares *= (terms / (terms.max() or 1.0) + 1e-9) ** 0.5
                self.shares = (self.shares + 1e-9) / (self.shares + 1e-9).sum()
                terms, weighing = terms * self.shares, weighing * self.shares
            value, scaled = terms.sum(), whitened * np.sqrt(weighing)[:, None]
            moved = (triangular_root(scaled) if len(scaled) > len(root) else scaled) @ root
            if part.measure == "max_sd" and value > 0:
                value, slope = value**0.5, 0.5 / value**0.5
        gradient = -slope * (self.rows.squares(moved) if everywhere else ((rows @ moved.T) ** 2).sum(axis=1))
        if part.prices is not None:
            value, gradient = (
                value + part.prices[readings] @ weights,
                gradient + (part.prices if everywhere else part.prices[readings]),
            )
        condition = np.linalg.norm(root * np.sqrt(np.diag(information)))
        return part.factor * (value + part.offset), part.factor * gradient, float(condition)


class _Relaxation:
    def __init__(self, problem: Problem) -> None:
        self.problem, structure = problem, problem.objectives[0].structure()
        self.functions, self.is_worst = [_Function(part) for part in structure.parts], structure.is_worst
        self.shares = np.full(len(self.functions), 1 / len(self.functions) if self.is_worst else 1.0)
        self.is_logarithmic = problem.objectives[0].traits.logarithmic

    def focus(self, working: Ints) -> None:
        """Give weights only to the free candidates `working`."""
        position = np.append(np.where(self.problem.installed, len(working), -1), -1)
        position[working] = np.arange(len(working))
        self._readings = [np.flatnonzero(position[each.part.owners] >= 0) for each in self.functions]
        self._positions = [
            position[each.part.owners[at]] for each, at in zip(self.functions, self._readings, strict=True)
        ]

    def plane(self, weights: Floats, *, everywhere: bool = False) -> tuple[float, Floats, float]:
        """As for one part, with a gradient for the working set or for every candidate."""
        size, values = self.problem.size if everywhere else len(weights), list[float]()
        gradients, worst = [], 0.0
        for function, readings, positions in zip(
            self.functions, self._readings, self._positions, strict=True
        ):
            value, gradient, condition = function.plane(
                readings, np.append(weights, 1)[positions], everywhere=everywhere
            )
            gradients.append(
                np.bincount(function.part.owners if everywhere else positions, gradient, size + 1)[:size]
            )
            values, worst = [*values, value], max(worst, condition)
        if self.is_worst and len(values) > 1:
            shortfall = (np.array(values) - max(values)) / (
                1.0 if self.is_logarithmic else abs(max(values)) or 1.0
            )
            self.shares = self.shares * np.exp(np.maximum(shortfall, -1) / 2) + 1e-9
            self.shares /= self.shares.sum()
        return float(self.shares @ values), self.shares @ gradients, worst


def least_total(gradient: Floats, sizes: Floats, room: float) -> float:
    """A lower bound on gradient·z over 0 ≤ z ≤ 1 with sizes·z ≤ room, by the Lagrangian of that row."""
    useful = np.flatnonzero((gradient < 0) & (sizes > 0))
    order = useful[np.argsort(gradient[useful] / sizes[useful])]
    marginal = order[int(np.searchsorted(sizes[order].cumsum(), room, side="right")) :][:1]
    rate = float((-gradient[marginal] / sizes[marginal]).sum())
    return float(np.minimum(gradient + rate * sizes, 0).sum() - rate * room)


def _filled(weights: Floats, sizes: Floats, room: float) -> Floats:
    """`weights` times the factor at which they use up `room`, once those above 1 are cut off."""
    order = np.argsort(-weights)
    full = np.append(0, sizes[order].cumsum()[:-1])
    factors = (room - full) / np.maximum((sizes * weights)[order][::-1].cumsum()[::-1], 1e-300)
    fitting = factors * weights[order] <= 1
    return np.clip(weights * factors[fitting.argmax()], 0, 1) if fitting.any() else np.ones(len(weights))


def raise_bound(task: Task) -> Iterator[None]:
    """Raise the pool's bound, a round at a time, until the relaxation is solved."""
    problem, pool, relaxation = task.problem, task.pool, _Relaxation(task.problem)
    free, resources = np.flatnonzero(problem.free), list(problem.constraints.resources())
    # With both a count and a budget, the weights keep to their mean, and the bound tries each as well.
    rows: list[tuple[Any, float]] = [(usage[free], float(limit)) for usage, limit, _ in resources]
    rows.append(
        (sum(usage / (limit or 1.0) for usage, limit in rows), sum(float(limit > 0) for _, limit in rows))
    )
    (sizes, room), unknowns = rows[-1], max(len(function.known) for function in relaxation.functions)
    sizes, rng = np.maximum(sizes, 1e-9 * sizes.mean() + 1e-300), np.random.default_rng(task.settings.seed)
    batch, weights = 4 * unknowns + 32, np.zeros(len(free))
    weights[rng.permutation(len(free))[: 2 * batch]] = 0.1
    weights[pool.masks[:1, free].any(axis=0)] = 1
    bounds: list[float] = []
    for _ in range(MOST_ROUNDS):
        working = np.flatnonzero(weights)
        relaxation.focus(free[working])
        local = _filled(weights[working], sizes[working], room)
        for _ in range(UPDATES):
            gain = np.maximum(-relaxation.plane(local)[1], 1e-300) / sizes[working]
            local = _filled(
                local * (gain / gain.max()) ** (1.0 if relaxation.is_logarithmic else 0.6) + 1e-200,
                sizes[working],
                room,
            )
        yield None
        value, gradient, condition = relaxation.plane(local, everywhere=True)
        gradient, weights[working] = gradient[free], local
        least = max(least_total(gradient, *row) for row in rows[: 1 if len(resources) == 1 else 3])
        bound, terms = value + least - gradient @ weights, abs(value) + abs(least) + relaxation.is_logarithmic
        if condition < MOST_CONDITION:
            pool.raise_bound(margins.lowered(bound, margins.SUM + margins.ROW * condition**2, terms))
        pool.evaluated += UPDATES
        task.weights = np.where(problem.installed, 1.0, np.bincount(free, weights, problem.size))
        yield None
        bounds.append(max([float(bound), *bounds[-1:]]))
        rise = bounds[-1] - bounds[-1 - PATIENCE] if len(bounds) > PATIENCE else np.inf
        close = CLOSE * (unknowns if relaxation.is_logarithmic else abs(value))
        if value - bound <= close or rise <= close:
            return
        rates = np.where(weights < 0.99, gradient / sizes, 0)
        entering = np.argpartition(rates, min(batch, len(free) - 1))[:batch]
        weights[weights * sizes < 1e-4 * room / len(working)] = 0
        weights[entering] = np.maximum(weights[entering], 0.03 * room / sizes[entering].sum())
