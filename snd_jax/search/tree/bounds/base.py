"""What a node bound is given, and what it returns."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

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


class _Bound:
    """What every bound tells the plan. One is built for each run of the tree search."""

    name: ClassVar[str]
    """What the plan calls it; default: the words of the class's name, without "Bound"."""

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cls.__name__.removesuffix("Bound")).lower()
        if "applies" in vars(cls) and "why_not_applicable" not in vars(cls):
            # In release 0.2.0 a bound had only `applies`.
            reason: Any = staticmethod(
                lambda problem: None if cls.applies(problem) else "it gives no reason."
            )
            cls.why_not_applicable = reason  # type: ignore[method-assign]

    def __init__(self, task: Task) -> None:
        self.task = task

    @classmethod
    def why_not_applicable(cls, problem: Problem) -> str | None:
        """Why the bound is not true for `problem`, which has one objective, or is not worth its time."""
        raise TypeError(f"{cls.__name__} must define `why_not_applicable`.")

    @classmethod
    def applies(cls, problem: Problem) -> bool:
        return cls.why_not_applicable(problem) is None


class NodeBound(_Bound, ABC):
    """Gives bounds and fixings for a batch of nodes."""

    keeps_time: ClassVar[bool] = False
    """Whether a call limits its own time. Otherwise the tree passes as many nodes as take a moment."""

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


class RelaxationBound(_Bound, ABC):
    """A bound that solves a relaxation at each node. Its weights also say where to split, so it does both."""

    width: int
    """How many nodes it should be given at once."""

    @abstractmethod
    def root(self, weights: Floats, bound: float) -> Nodes:
        """The whole space as one node, with (options, places) weights to start from."""

    @abstractmethod
    def split(self, nodes: Nodes, cutoff: float) -> Split:
        """Bound each node and split it. This runs on another thread, so it must leave the pool alone."""
