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
from snd_jax.search.tree.bounds.base import Bounds, NodeBatch, RelaxationBound, Split
from snd_jax.search.tree.branching import Pseudocosts
from snd_jax.search.tree.entropy.choice import roots_of, terms_of
from snd_jax.search.tree.entropy.descent import Relaxed
from snd_jax.search.tree.entropy.relaxations import Kind
from snd_jax.search.tree.nodes import Nodes, encode
from snd_jax.search.tree.propagation import Propagation

# The least and the most steps of the descent at a node.
STEPS = 3, 8
POWER = 1


class _EntropyBound(RelaxationBound):
    """A node keeps its candidates' weights among its `multipliers`, and then one number for each term."""

    kind: ClassVar[Kind]

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.start = next(root for root in roots_of(task.problem) if root.kind == self.kind)
        self.pseudocosts, self.propagation = (
            Pseudocosts(task.problem.size),
            Propagation(task.problem.constraints),
        )
        terms = terms_of(task.problem)
        self.is_large = any(term.is_large for term in terms)
        self.width = (
            1 if self.is_large else int(np.clip(2**29 // sum(len(term.at) ** 3 for term in terms), 4, 512))
        )

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        if not terms_of(problem):
            return "the objective is not an entropy, a mutual information, or `d` with a regular prior."
        if any(term.is_large for term in terms_of(problem)):
            return (
                None
                if cls.kind == "factorisation"
                else "there are too many readings to factorise at each node."
            )
        if cls.kind not in (kinds := [root.kind for root in roots_of(problem)]):
            return "it needs the inverse of the readings' covariance, which is nearly singular."
        return None if kinds[0] == cls.kind else f"the {kinds[0]} bound is higher at the root."

    def _codes(self, x: Floats, allowed: np.ndarray) -> np.ndarray:
        """Each option weighs as much as its lightest candidate, and the empty one what is left."""
        space = self.task.space
        weights = np.pad(x, ((0, 0), (0, 1)), constant_values=1)[:, space.members].min(axis=3) * (
            space.counts > 0
        )
        weights += (space.counts == 0) * np.maximum(1 - (weights * allowed).sum(axis=1, keepdims=True), 0)
        return encode(weights, allowed)

    def root(self, weights: Floats, bound: float) -> Nodes:
        relaxed, valid = self.start.relaxed, self.task.space.valid[None]
        kept = np.hstack([relaxed.x, self.start.states.T]).astype(np.float32)
        bounds = np.maximum(relaxed.bound, bound)
        return Nodes(
            self._codes(relaxed.x, valid), bounds, relaxed.stride, kept, np.zeros(1, np.int32), np.zeros(1)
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
            return self.start.descent.solve(on[rows], possible[rows], *start, states, cutoff, STEPS), states.T

        order = np.argsort((possible & ~on).sum(axis=1), kind="stable")[::-1]
        with ThreadPoolExecutor(core_count()) as threads:
            found = list(threads.map(solve, np.array_split(order, 1 + len(order) // 128)))
        back = np.argsort(order)
        relaxed = Relaxed(
            *(np.concatenate(parts)[back] for parts in zip(*(each for each, _ in found), strict=True))
        )
        return relaxed, np.concatenate([states for _, states in found])[back]

    def split(self, nodes: Nodes, cutoff: float) -> Split:
        space, (relaxed, states) = self.task.space, self._solve(nodes, cutoff)
        self.pseudocosts.learn(nodes, np.minimum(np.maximum(relaxed.bound, nodes.bounds), cutoff))
        may_lack, may_have = np.moveaxis((relaxed.bounds <= cutoff) & (relaxed.bounds < np.inf), 1, 0)
        on, possible, fits = self.propagation(~may_lack, may_have)
        free, x = possible & ~on, relaxed.x
        score = (x**POWER * x * (1 - x) * relaxed.curvature + 1e-9) * self.pseudocosts.scores()
        node, candidate = np.arange(len(x)), np.where(free, score, -1).argmax(axis=1)

        # The first child lacks the candidate and the second has it. A node with one design is its first
        # child.
        is_split, on, possible = free.any(axis=1), on.repeat(2, axis=0), possible.repeat(2, axis=0)
        possible[2 * node[is_split], candidate[is_split]] = False
        on[2 * node[is_split] + 1, candidate[is_split]] = True
        on, possible, is_open = self.propagation(on, possible)
        allowed = NodeBatch(space, (nodes.codes > 0).repeat(2, axis=0), is_open).after(
            Bounds(np.zeros(0), on, ~possible)
        )
        widths = allowed.sum(axis=1)
        is_open &= np.stack([fits, fits & is_split], axis=1).ravel() & widths.all(axis=1)
        without, having = np.moveaxis(relaxed.bounds.repeat(2, axis=0), 1, 0)
        bounds = np.minimum(np.where(on, np.inf, without), np.where(possible, having, np.inf)).max(axis=1)
        weight, kept = x[node, candidate], np.hstack([x, states]).astype(np.float32).repeat(2, axis=0)
        children = Nodes(
            self._codes(x.repeat(2, axis=0), allowed),
            np.where(is_open, np.maximum(bounds, nodes.bounds.repeat(2)), np.inf),
            relaxed.stride.repeat(2),
            kept,
            (2 * candidate[:, None] + np.arange(2)).ravel().astype(np.int32),
            np.stack([weight, 1 - weight], axis=1).ravel(),
        )
        fractionality = (np.minimum(x, 1 - x) * free).sum(axis=1).repeat(2)
        return Split(
            children, np.log2(np.maximum(widths, 1)).sum(axis=1), np.ones(len(bounds), bool), fractionality
        )


class EntropyFactorisationBound(_EntropyBound):
    name = kind = "factorisation"


class ComplementBound(_EntropyBound):
    name = kind = "complementary factorisation"


class LinxBound(_EntropyBound):
    name = kind = "linx"
