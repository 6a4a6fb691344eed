"""What a node bound is given, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.problem import Problem
from snd_jax.problem.space import Space
from snd_jax.search.task import Task
from snd_jax.search.tree.nodes import Nodes


@dataclass(frozen=True, eq=False)
class NodeBatch:
    """Open nodes. Each stands for the designs that hold all of `on` and nothing outside `possible`."""

    space: Space
    allowed: Bools
    """(batch, options, places): the options that each node allows."""
    relaxed: Bools
    """Whether the node already has a finite bound from a relaxation."""

    def __len__(self) -> int:
        return len(self.allowed)

    @cached_property
    def possible(self) -> Bools:
        """(batch, n): the candidates that some design of the node has."""
        return self.space.spread(self.allowed) > 0

    @cached_property
    def on(self) -> Bools:
        """(batch, n): the candidates that every design of the node has, installed ones included."""
        return self.space.spread(self.allowed / self.allowed.sum(axis=1, keepdims=True)) > 1 - 1e-9

    def after(self, bounds: "Bounds") -> Bools:
        """The options that are still allowed after the fixings in `bounds`."""

        def held(candidates: Bools) -> Ints:
            return np.pad(candidates, ((0, 0), (0, 1)))[:, self.space.members].sum(axis=3)

        allowed = self.allowed if bounds.off is None else self.allowed & (held(bounds.off) == 0)
        if bounds.on is None:
            return allowed
        needed = held(bounds.on)
        return allowed & (needed == needed.max(axis=1, keepdims=True))


class Bounds(NamedTuple):
    """What is true of those designs of each node that are feasible and at or below the cutoff."""

    values: Floats
    """A lower bound on their objective: -inf if none is known, and +inf if there is no such design."""
    on: Bools | None = None
    """(batch, n): candidates that they all have."""
    off: Bools | None = None
    """(batch, n): candidates that none of them has."""


class NodeBound(ABC):
    """Gives bounds and fixings for a batch of nodes. One is built for each run of the tree search."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @staticmethod
    @abstractmethod
    def applies(problem: Problem) -> bool:
        """Whether the bound is true for `problem`, which has one objective, and is worth its time."""

    @abstractmethod
    def __call__(self, nodes: NodeBatch, cutoff: float) -> Bounds: ...


class Split(NamedTuple):
    """The children of a batch: rows 2k and 2k + 1 come from node k."""

    children: Nodes
    """Their bounds, and their options after fixing. A bound of +inf marks a child with nothing to find."""
    sizes: Floats
    """At least the log2 of each child's number of designs."""
    relaxed: Bools
    """Whether the parent's relaxation had a finite value."""
    fractionality: Floats
    """The parent's weight that lies off the heaviest option at each place."""


class RelaxationBound(ABC):
    """A bound that solves a relaxation at each node. Its weights also say where to split, so it does both."""

    width: int
    """How many nodes it should be given at once."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @staticmethod
    @abstractmethod
    def applies(problem: Problem) -> bool:
        """Whether the bound is true for `problem`, which has one objective, and is worth its time."""

    @abstractmethod
    def root(self, weights: Floats, bound: float) -> Nodes:
        """The whole space as one node, with (options, places) weights to start from."""

    @abstractmethod
    def split(self, nodes: Nodes, cutoff: float) -> Split:
        """With a GPU this runs beside the work of the solution pool, so it must leave the pool alone."""
