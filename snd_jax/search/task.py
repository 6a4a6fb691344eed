"""What a search is handed, and what it hands back as it goes.

A search is a generator `search(task)`. It adds designs and bounds to the pool, and yields often: the
share of its work that is done, or None if it cannot tell. At any yield the driver may save it or stop it.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion
from snd_jax.execution import trials
from snd_jax.execution.cluster import Cluster
from snd_jax.kernels.pytree import on_device
from snd_jax.problem import Problem
from snd_jax.problem.plan import Plan
from snd_jax.problem.space import Space
from snd_jax.search.pool import SolutionPool
from snd_jax.search.registry import Settings

Steps = Iterator[float | None]
State = dict[str, Any]


@dataclass(eq=False)
class Task:
    problem: Problem
    settings: Settings
    cluster: Cluster | None = None
    saved: State = field(default_factory=dict)
    """What `snapshot` gave before an interruption; empty for a fresh start."""
    snapshot: Callable[[], State] | None = None
    """Set by a search that can continue: its position, as arrays. Others start again."""
    weights: Floats | None = None
    notes: list[str] = field(default_factory=list)
    plan: Plan | None = None
    is_contradictory: bool = False
    """Whether the constraints alone admit no design."""

    @cached_property
    def pool(self) -> SolutionPool:
        return SolutionPool(self.problem)

    @property
    def ledger(self) -> SolutionPool:
        """The name of `pool` in release 0.1.0."""
        return self.pool

    @cached_property
    def space(self) -> Space:
        return Space(self.problem)

    @cached_property
    def batch_size(self) -> int:
        """How many designs to score between yields. It is smaller the more a design costs."""
        return min(16 * min(criterion.chunk(2**20) for criterion in self.problem.criteria), 512)

    @property
    def is_sampled(self) -> bool:
        """Whether some criterion is a Monte Carlo estimate, which makes each design dear to score."""
        return any(criterion.traits.sampled for criterion in self.problem.criteria)

    def screening(self, criterion: Criterion) -> Criterion:
        """`criterion` in the precision asked for screening. Single precision gives up the proof."""
        if self.settings.precision == "float64":
            return criterion
        self.pool.sure = False
        return on_device(jax.device_get(criterion), np.float32)

    def stream(self, work: Callable[["Task", Any], Any], pieces: Iterable[Any]) -> Iterator[Any]:
        """`work(task, piece)` on the workers, in order, each starting from the designs found so far."""
        assert self.cluster is not None
        fresh = {"evaluated": 0, "bound": -np.inf}
        jobs = ((self.settings, self.pool.state() | fresh, work, piece) for piece in pieces)
        for state, notes, rest in self.cluster.stream(_remotely, self.problem, jobs):
            self.pool.absorb(state)
            self.notes += [note for note in notes if note not in self.notes]
            yield rest

    def delegate(self, work: Callable[["Task", Any], Any], pieces: Iterable[Any]) -> list[Any]:
        """All that `stream` gives."""
        return list(self.stream(work, pieces))


def _remotely(
    problem: Problem, job: tuple[Settings, State, Callable[[Task, Any], Any], Any]
) -> tuple[State, list[str], Any]:
    settings, known, work, piece = job
    task = Task(problem, settings)
    task.pool.absorb(known)
    rest = work(task, piece)
    return task.pool.state() | {"bound": -np.inf}, trials.notes(), rest


def single_objective(problem: Problem) -> str | None:
    """`why_not_applicable` for a method that cannot trace a front."""
    if len(problem.objectives) > 1:
        return "it takes one objective. For a Pareto front use `enumerate`, `exact` or `nsga2`."
    return None
