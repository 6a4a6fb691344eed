"""The convex bound for `a` and `d` under a count, by Newton steps on the number of copies of each sensor."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.execution.chunks import on_cpu
from snd_jax.execution.lanes import core_count
from snd_jax.problem import Problem
from snd_jax.problem.ranking import count_designs
from snd_jax.search.task import Task
from snd_jax.search.tree.bounds.base import RelaxationBound, Split
from snd_jax.search.tree.branching import Pseudocosts
from snd_jax.search.tree.nodes import Nodes, encode, roots

# A smaller search ends before Numba has compiled the steps, which it does once per installation.
LEAST_DESIGNS = 1e10
# The Hessian has the square of this many entries.
MOST_VARIABLES = 2048
# Nodes per call of the compiled steps, which threads share out.
PIECE = 32


class NewtonBound(RelaxationBound):
    name = "newton"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        problem, space = task.problem, task.space
        model = problem.objectives[0].structure().least_squares()
        assert model is not None
        by_candidate = model.rows[np.argsort(model.owners)]
        self.rows = np.ascontiguousarray(by_candidate[space.members[1, :, 0]])
        self.known = np.array(
            np.linalg.qr(np.vstack([model.prior, by_candidate[problem.installed]]), mode="r"), order="C"
        )
        is_trace = model.root is not None
        self.root_matrix = np.array(model.root, order="C") if is_trace else np.zeros((self.rows.shape[1], 0))
        self.offset = 0.0 if is_trace else float(model.offset)
        self.pseudocosts = Pseudocosts(len(space.index))
        self.width = int(np.clip(2**25 // (self.rows.size * self.rows.shape[1]), 16, 2048))

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        places, free = problem.places[problem.free], problem.free
        if problem.constraints.only_count is None or problem.require:
            return "it takes a count, and no other limit or requirement."
        if not on_cpu():
            return "it runs on a CPU only."
        kinds = set(zip(places, problem.kinds[free], problem.costs[free], strict=True))
        if problem.per_place == 1 or len(kinds) == len(places) or len(kinds) > len(set(places)):
            return "it needs places that each offer copies of one sensor."
        if len(kinds) > MOST_VARIABLES:
            return f"there are more than {MOST_VARIABLES:,} different sensors."
        if (model := problem.objectives[0].structure().least_squares()) is None:
            return "the objective is not a well-conditioned `a` or `d` of all the unknowns in one scenario."
        if not np.array_equal(np.sort(model.owners), np.arange(problem.size)):
            return "some candidate does not take exactly one reading."
        if count_designs(problem) < LEAST_DESIGNS:
            return "there are too few designs to pay for compiling it."
        return None

    def root(self, weights: Floats, bound: float) -> Nodes:
        return roots(weights[None], self.task.space.valid, bound, 1)

    def _solve(self, nodes: Nodes, cutoff: float) -> tuple[Floats, Floats, Floats, Floats]:
        """Each node's bound, and the tightened range and the relaxed value of each number of copies."""
        from snd_jax.search.relaxation import newton  # Numba takes a while to import

        allowed, number = nodes.codes > 0, np.arange(nodes.codes.shape[1], dtype=np.uint16)[:, None]
        upper = (allowed * number).max(axis=1).astype(np.float64)
        lower = len(number) - 1.0 - (allowed * number[::-1]).max(axis=1)
        weights = (nodes.codes - allowed).astype(np.float32) ** 2
        x = (weights * number).sum(axis=1).astype(np.float64) / np.maximum(weights.sum(axis=1), 1)
        bounds, count = np.empty(len(x)), self.task.problem.constraints.only_count

        def solve(start: int) -> None:
            part = slice(start, start + PIECE)
            ranges = lower[part], upper[part], x[part]
            newton.solve(
                self.rows, self.known, self.root_matrix, count, cutoff - self.offset, ranges, bounds[part]
            )

        with ThreadPoolExecutor(core_count()) as threads:
            list(threads.map(solve, range(0, len(x), PIECE)))
        return bounds + self.offset, lower, upper, np.clip(x, lower, upper)

    def split(self, nodes: Nodes, cutoff: float) -> Split:
        bounds, lower, upper, x = self._solve(nodes, cutoff)
        relaxed, bounds = bounds > -np.inf, np.maximum(bounds, nodes.bounds)
        self.pseudocosts.learn(nodes, np.minimum(bounds, cutoff))
        live = np.flatnonzero(bounds < np.inf)
        lower, upper, x = lower[live], upper[live], x[live]

        # Most places stay empty, so the subtree with fewer copies is the large one, and a fraction near 1
        # shrinks it most. The square was fitted to node counts. If x is whole, a sensor in use is split.
        below = np.clip(np.floor(x + 1e-6), lower, upper - 1)
        fraction = x - below
        score = fraction**2 * (1 - fraction) * self.pseudocosts.scores() + 1e-9 * (x - lower)
        node, place = np.arange(len(live)), np.where(upper > lower, score, -1).argmax(axis=1)
        number = np.arange(nodes.codes.shape[1], dtype=np.int16)[:, None]
        least, most = (ends.astype(np.int16)[:, None] for ends in (lower, upper))
        inside = (nodes.codes[live] > 0) & (least <= number) & (number <= most)

        codes, barred = np.zeros((len(bounds), 2, *inside.shape[1:]), np.uint8), np.zeros((len(bounds), 2))
        sides, fractionality = np.zeros((len(bounds), 2), np.int32), np.zeros(len(bounds))
        codes[live] = _encoded(x, inside)[:, None]
        cut = below[node, place, None]
        for side, kept in enumerate((cut >= number.T, cut < number.T)):
            codes[live, side, :, place] = (inside[node, :, place] & kept) * np.where(
                cut + side == number.T, 255, 1
            )
            sides[live, side], barred[live, side] = 2 * place + side, abs(side - fraction[node, place])
        fractionality[live] = np.minimum(fraction, 1 - fraction).sum(axis=1)
        codes = codes.reshape(barred.size, *codes.shape[2:])
        widths = (codes > 0).sum(axis=1, dtype=np.uint16)
        bounds = np.where(widths.all(axis=1), bounds.repeat(2), np.inf)
        children = Nodes(
            codes, bounds, np.ones(len(codes)), np.zeros((len(codes), 1)), sides.ravel(), barred.ravel()
        )
        sizes = np.log2(np.maximum(widths, 1), dtype=np.float32).sum(axis=1)
        return Split(children, sizes, relaxed.repeat(2), fractionality.repeat(2))


def _encoded(x: Floats, allowed: Bools) -> np.ndarray:
    """Codes whose weights mix the two whole numbers around each x."""
    codes, below = allowed.astype(np.uint8), np.minimum(x.astype(np.int64), allowed.shape[1] - 2)
    for option, weight in ((below, 1 + below - x), (below + 1, x - below)):
        np.put_along_axis(codes, option[:, None], encode(weight, True)[:, None], axis=1)
    return codes * allowed
