"""`limits.stages`: purchases over several budgets, written as one ordinary problem.

Each sensor is offered once for each stage, so that when to buy it is one more option at its place. A stage's
design is then a linear map of the mask. The objective is the mean of the criterion over those designs, and
each budget is one linear constraint, so every search and bound applies as it is.

An installed sensor that may be replaced stays until then. Where it has a place to itself, each candidate that
replaces it in a later stage also takes its reading in the earlier ones. Elsewhere it is offered once for each
stage at which it could be taken out.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from snd_jax.arrays import Bools, Ints
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.bundles import Bundled
from snd_jax.criteria.copies import adds_up, copied
from snd_jax.criteria.scenarios import mean
from snd_jax.errors import InputError
from snd_jax.kernels.pytree import on_device
from snd_jax.plants.candidates import MOST_CANDIDATES, Network
from snd_jax.problem import Constraint, Problem, margins


class Spans(NamedTuple):
    """While `candidate` is chosen, the sensor `original` is there from stage `first` until before `end`."""

    original: Ints  # in rising order
    candidate: Ints
    first: Ints
    end: Ints

    def holds(self, stage: int) -> Bools:
        return (self.first <= stage) & (stage < self.end)

    def matrix(self, stage: int) -> Any:
        """Maps a mask to the number of times that each sensor is there in a stage."""
        on, shape = self.holds(stage), (self.original[-1] + 1, self.candidate.max() + 1)
        return sparse.csr_array((np.ones(on.sum()), (self.original[on], self.candidate[on])), shape=shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedNetwork(Network):
    """The candidates of a staged problem. Stages are numbered from 0 here, and from 1 for users."""

    once: Problem = field(repr=False)  # the same question with a single purchase
    budgets: tuple[float, ...]
    own: Spans  # each candidate's own sensor, in the candidates' order
    spans: Spans  # those, and the installed sensors that they replace later
    groups: Ints  # sensors with one label stand for each other

    def label(self, index: int) -> str:
        name, stage = self.once.model.label(int(self.own.original[index])), self.own.first[index]
        return name if self.candidates[index].installed else f"{name} (stage {stage + 1})"

    def designs(self, mask: Bools) -> Bools:
        """(stages, sensors): what is there after each stage."""
        counts = np.array([self.spans.matrix(stage) @ mask for stage in range(len(self.budgets))])
        order = np.argsort(self.groups, kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - np.searchsorted(self.groups[order], self.groups[order])
        return np.array([np.bincount(self.groups, row)[self.groups] > rank for row in counts])

    def planned(self, purchases: Sequence[Sequence[str]]) -> Bools:
        """The mask that buys the named sensors in each stage."""
        names: list[list[str]] = [[] for _ in self.budgets]
        names[: len(purchases)] = map(list, purchases)
        there = np.array([self.once.model.mask(so_far) for so_far in accumulate(names)])
        wanted = np.array([self.own.holds(stage) for stage in range(len(names))])
        return np.asarray((there[:, self.own.original] == wanted).all(axis=0))

    def mask(self, names: Sequence[str]) -> Bools:
        """The named sensors, bought in that order as early as the budgets allow."""
        network, allowed = self.once.model, np.cumsum(self.budgets)[:-1] * (1 + margins.LIMIT)
        purchases: list[list[str]] = [[] for _ in self.budgets]
        for count, name in enumerate(names, 1):
            purchases[np.searchsorted(allowed, network.mask(names[:count]) @ self.once.costs)].append(name)
        return self.planned(purchases)

    def parse(self, design: str) -> Bools:
        """The mask of comma-separated names, with a semicolon between stages. Without one, as for `mask`."""
        lists = [self.once.model.names_in(part) for part in design.split(";")]
        if len(lists) > len(self.budgets):
            raise InputError(f"it has {len(lists)} stages, but `limits.stages` has {len(self.budgets)}.")
        return self.planned(lists) if len(lists) > 1 else self.mask(lists[0])


def _spans(problem: Problem, stages: int) -> tuple[Spans, Spans]:
    """Each candidate's own span, and all the spans."""
    network, old = problem.model, problem.model.replaceable
    in_bundles = np.zeros(len(network.plant.places), bool)
    in_bundles[network.readings.at[np.bincount(network.owners)[network.owners] > 1]] = True
    is_alone = old & ~in_bundles[network.at] & (network.per_place == 1)
    times = np.where(problem.free & ~is_alone, stages, 1)
    if times.sum() > MOST_CANDIDATES:
        raise InputError(f"with `stages` there are over {MOST_CANDIDATES:,} candidates. Offer fewer sensors.")
    original = np.repeat(np.arange(problem.size), times)
    candidate = np.arange(len(original))
    turn = candidate - np.searchsorted(original, original)
    own = Spans(original, candidate, turn * ~old[original], stages - turn * old[original])

    replaced = np.full(len(in_bundles), -1)
    replaced[network.at[is_alone]] = np.flatnonzero(is_alone)
    replaced = replaced[network.at[original]]
    late = np.flatnonzero((replaced >= 0) & (own.first > 0))
    every = np.hstack([own, [replaced[late], late, np.zeros_like(late), own.first[late]]])
    return own, Spans(*every[:, np.argsort(every[0], kind="stable")])


def _in_stages(criterion: Criterion, spans: Spans, stages: Sequence[int]) -> list[Criterion]:
    """The criterion of the design after each of the `stages`."""
    size = int(spans.candidate.max()) + 1
    spans = Spans(*np.array(spans)[:, np.any([spans.holds(stage) for stage in stages], axis=0)])
    copies = copied(criterion, spans.original)
    owners = (np.where(spans.holds(stage), spans.candidate, size).astype(np.int32) for stage in stages)
    return [Bundled(copies, on_device(numbers), size) for numbers in owners]


def _members(labels: Ints, wanted: Bools) -> Any:
    """A row for each `wanted` label, with ones at the entries that have it."""
    entries = np.ones(len(labels)), (labels, np.arange(len(labels)))
    return sparse.csr_array(entries, shape=(len(wanted), len(labels)))[np.flatnonzero(wanted)]


def _constraints(model: StagedNetwork) -> Iterator[Constraint]:
    problem, own, stages = model.once, model.own, len(model.budgets)
    *earlier, final = (model.spans.matrix(stage) for stage in range(stages))
    for stage, (matrix, budget) in enumerate(zip(earlier, accumulate(model.budgets), strict=False), 1):
        # A row of its own for each sensor that is too dear by itself keeps it out of the relaxations too.
        prices = problem.costs @ matrix
        rows = sparse.vstack(
            [sparse.csr_array(prices[None]), sparse.diags_array(prices, format="csr")[prices > budget]]
        )
        yield Constraint(rows, ub=budget, name=f"limits.stages (up to stage {stage})")

    leaving = np.isin(np.arange(problem.size), own.original[own.end < stages])
    each_stage = ("limits.together", *("limits.replace", "limits.per_place") * bool(leaving.any()))
    for given in problem.constraints.given:
        for matrix in [final, *earlier * given.name.startswith(each_stage)]:
            yield Constraint(given.A @ matrix, given.lb, given.ub, given.name)
    if leaving.any():
        crowded = _members(problem.places, np.bincount(problem.places, leaving) > 0)
        for matrix in earlier:
            yield Constraint(crowded @ matrix, ub=problem.per_place, name="limits.per_place")

    # A sensor is bought only once. Mostly the room at its place sees to that.
    copies, room = np.bincount(model.groups), problem.constraints.vacancies[problem.places]
    is_short = problem.free & ((copies[model.groups] < room) | leaving)
    if stages > 1 and (short := np.bincount(model.groups, is_short) > 0).any():
        matrix = _members(model.groups[own.original], short)
        yield Constraint(matrix, ub=copies[short], name="the sensors on offer")


def staged(problem: Problem, budgets: Sequence[float]) -> Problem:
    """The problem of a config, with its purchases spread over stages. Its `model` is a `StagedNetwork`."""
    network, stages = problem.model, len(budgets)
    own, spans = _spans(problem, stages)
    original, groups = own.original, np.arange(problem.size)
    if network.per_place > 1 and all(map(adds_up, problem.criteria)):
        is_new = problem.free & ~network.installed
        keys = np.column_stack([problem.places, problem.kinds, np.where(is_new, -1, groups)])
        groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    model = StagedNetwork(
        network.plant,
        tuple(network.candidates[index] for index in original.tolist()),
        per_place=network.per_place,
        once=problem,
        budgets=tuple(budgets),
        own=own,
        spans=spans,
        groups=groups,
    )
    require = [copy.copy(requirement) for requirement in problem.require]
    for requirement in require:
        (requirement.criterion,) = _in_stages(requirement.criterion, spans, [stages - 1])
    objective = mean(_in_stages(problem.objectives[0], spans, range(stages)))
    return Problem(
        {problem.names[0]: objective},
        count=problem.count,
        costs=problem.costs[original],
        budget=min(sum(budgets), np.inf if problem.budget is None else problem.budget),
        require=require,
        installed=problem.installed[original],
        forbidden=problem.forbidden[original],
        # A sensor that is taken out leaves its place free in the end.
        places=np.where(own.end < stages, problem.size + original, problem.places[original]).tolist(),
        per_place=problem.per_place,
        kinds=list(zip(groups[original].tolist(), own.first.tolist(), own.end.tolist(), strict=True)),
        model=model,
        constraints=list(_constraints(model)),
    )


def unstaged(problem: Problem, mask: Bools) -> tuple[Problem, Bools]:
    """The problem of a single purchase and the final design, whether or not `problem` has stages."""
    if isinstance(model := problem.model, StagedNetwork):
        return model.once, model.designs(mask)[-1]
    return problem, mask
