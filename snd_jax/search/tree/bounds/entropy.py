"""The bounds of maximum-entropy sampling: factorisation, its complement, and linx.

They hold for any mean or worst of log determinants of readings, so mutual information has them too. None is
best everywhere, so the one that is highest at the root is used. `tree/entropy/` has the mathematics.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.execution.lanes import core_count
from snd_jax.problem import Problem
from snd_jax.search.task import Task
from snd_jax.search.tree.bounds.base import NodeBatch, RelaxationBound, Split
from snd_jax.search.tree.bounds.splitting import OnCandidates
from snd_jax.search.tree.entropy.choice import roots_of, terms_of
from snd_jax.search.tree.entropy.descent import Relaxed
from snd_jax.search.tree.entropy.relaxations import Kind
from snd_jax.search.tree.nodes import Nodes

# The least and the most steps of the descent at a node.
STEPS = 3, 8
# Where the objective is convex too, these bounds pay only for a median signal-to-noise ratio of at least
# this.
LEAST_SIGNAL = 10


def _why_convex_is_better(problem: Problem) -> str | None:
    """The compiled bounds of `d` work on the unknowns, and take far less time for each node."""
    for term in terms_of(problem):
        unknowns = term.prior.shape[1]
        if problem.constraints.most_sensors() >= unknowns:
            return "a design can have as many readings as there are unknowns."
        if term.is_large or len(term.at) > 2 * unknowns:
            return "it works on the readings, which are many."
        if np.median(term.diagonal / term.noise) < LEAST_SIGNAL:
            return "the readings are so noisy that the convex relaxation is nearly as high."
    return None


class EntropyBound(RelaxationBound):
    """A node keeps its candidates' weights among its `multipliers`, and then one number for each term."""

    kind: ClassVar[Kind]

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.start = next(root for root in roots_of(task.problem) if root.kind == self.kind)
        self.branching = OnCandidates(task.space)
        terms = terms_of(task.problem)
        self.is_large = any(term.is_large for term in terms)
        self.width = (
            1 if self.is_large else int(np.clip(2**29 // sum(len(term.at) ** 3 for term in terms), 4, 512))
        )

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        if not terms_of(problem):
            return "the objective is not an entropy, a mutual information, or `d` with a regular prior."
        if problem.objectives[0].traits.convex and (reason := _why_convex_is_better(problem)):
            return reason
        if any(term.is_large for term in terms_of(problem)):
            return (
                None
                if cls.kind == "factorisation"
                else "there are too many readings to factorise at each node."
            )
        if cls.kind not in (kinds := [root.kind for root in roots_of(problem)]):
            return "it needs the inverse of the readings' covariance, which is nearly singular."
        return None if kinds[0] == cls.kind else f"the {kinds[0]} bound is higher at the root."

    def root(self, weights: Floats, bound: float) -> Nodes:
        relaxed, valid = self.start.relaxed, self.task.space.valid[None]
        kept = np.hstack([relaxed.x, self.start.states.T]).astype(np.float32)
        bounds = np.maximum(relaxed.bound, bound)
        return Nodes(
            self.branching.codes(relaxed.x, valid),
            bounds,
            relaxed.stride,
            kept,
            np.zeros(1, np.int32),
            np.zeros(1),
        )

    def _solve(self, nodes: Nodes, cutoff: float) -> tuple[Relaxed, Floats]:
        """The nodes' relaxations and their new states. Nodes of like size go to the same core."""
        batch, size = (
            NodeBatch(self.task.space, nodes.codes > 0, np.ones(len(nodes.bounds), bool)),
            self.task.problem.size,
        )
        on, possible, kept = batch.on, batch.possible, nodes.multipliers.astype(np.float64)

        def solve(rows: np.ndarray) -> tuple[Relaxed, Floats]:
            start, states = (kept[rows, :size], nodes.curvature[rows]), kept[rows, size:].T.copy()
            *_, relaxed = self.start.descent.steps(on[rows], possible[rows], *start, states, cutoff, STEPS)
            return relaxed, states.T

        order = np.argsort((possible & ~on).sum(axis=1), kind="stable")[::-1]
        with ThreadPoolExecutor(core_count()) as threads:
            found = list(threads.map(solve, np.array_split(order, 1 + len(order) // 128)))
        back = np.argsort(order)
        relaxed = Relaxed(
            *(np.concatenate(parts)[back] for parts in zip(*(each for each, _ in found), strict=True))
        )
        return relaxed, np.concatenate([states for _, states in found])[back]

    def split(self, nodes: Nodes, cutoff: float) -> Split:
        relaxed, states = self._solve(nodes, cutoff)
        x, kept = relaxed.x, np.hstack([relaxed.x, states]).astype(np.float32)
        nodes = nodes._replace(curvature=relaxed.stride, multipliers=kept)
        return self.branching.split(nodes, relaxed.bounds, x, x**2 * (1 - x) * relaxed.curvature, cutoff)


class EntropyFactorisationBound(EntropyBound):
    name = kind = "factorisation"


class ComplementBound(EntropyBound):
    name = kind = "complementary factorisation"


class LinxBound(EntropyBound):
    name = kind = "linx"
