"""Check each cut and each bound against all feasible designs.

In a search the best design is usually found early, and then hides a false bound: whatever is cut off, the
answer is right. So nothing here lets the product know the optimum. The separators and the node bounds come
from their registries, and a new one is checked with no change to this file.
"""

import contextlib
import functools
import importlib
import traceback
from unittest import mock

import numpy as np

import snd_jax as snd
from snd_jax.problem.space import Space
from snd_jax.search.cuts import separators
from snd_jax.search.cuts.options import Options
from snd_jax.search.pool import SolutionPool
from snd_jax.search.registry import METHODS, Settings
from snd_jax.search.task import Task
from snd_jax.search.tree import bounds, copies
from snd_jax.search.tree.bounds.base import NodeBatch
from snd_jax.search.tree.nodes import encode, join

# The methods that work out bounds of their own before they branch.
BOUNDING = ("exact", "cuts", "local_search", "milp")
# The code that sets a design aside once it has handed it to the pool.
PROVING = (
    "snd_jax.search.events.programme.whole_numbers",
    "snd_jax.search.cuts.",
    "snd_jax.search.tree.search",
)
NODES, MOST_STEPS = 8, 60
# HiGHS takes a row as kept if it is missed by less than 1e-7, so a cut has to be true well within that.
CUT_ROUND_OFF = 1e-8


def _shares(options, masks):
    """The options that each design takes. A design with one that the master has left out is left out too."""
    masks = 1.0 * options.space.masks(options.space.choices(masks))
    sizes, places = options.members.sum(axis=1), options.space.problem.places
    at_place = options.members @ (1.0 * (places[:, None] == places)) > 0
    together = np.logical_or.reduceat(at_place, options.first)[options.place]
    shares = (masks @ options.members.T == sizes) & (masks @ together.T == sizes)
    return 1.0 * shares[shares.sum(axis=1) == len(options.first)]


def _false_cuts(problem, feasible, separator, rows, done):
    done[f"cuts of the kind {separator.name}"] += rows.shape[0]
    sides = feasible @ rows.T
    if not (sides >= 1 - CUT_ROUND_OFF).all():
        design = problem.labels(feasible[sides.min(axis=1).argmin()] @ separator.options.members > 0)
        yield f"a {separator.name} cut asks for 1, but the feasible design {design} has {sides.min()}"


@contextlib.contextmanager
def watching_cuts(problem, case, done):
    """A list that gains a sentence for each false cut made in a search for the cheapest design."""
    found, separate = [], separators.OnOptions.rows
    feasible = functools.cache(lambda options: _shares(options, case.masks[case.feasible]))

    def watched(self, *arguments):
        rows = separate(self, *arguments)
        # Other searches make up requirements of their own, whose cuts need not hold for this problem.
        if self.options.space.problem is problem:
            found.extend(_false_cuts(problem, feasible(self.options), self, rows, done))
        return rows

    with mock.patch.object(separators.OnOptions, "rows", watched):
        yield found


def _points(options, case, rng):
    """Shares of the options. False cuts show best near the feasible designs with the fewest sensors."""
    sizes = np.where(case.feasible, case.masks.sum(axis=1), 99) + 1.5 * rng.random(len(case.masks))
    designs = _shares(options, case.masks[np.append(np.argsort(sizes)[:2], rng.integers(len(sizes)))])
    if not len(designs):
        return []
    lean, other, any_design = designs[[0, min(1, len(designs) - 1), -1]]
    share, cheapest = rng.random(len(options.first))[options.place], options.rank == 0
    kept = [1, share**2, share > 0.3][rng.integers(3)]
    far = [lean, any_design][rng.integers(2)] * kept + cheapest * (1 - kept)
    return [lean, 0.8 * lean + 0.2 * (other * share + cheapest * (1 - share)), 1.0 * far]


def separator_faults(problem, case, rng, done):
    """Ask every separator for cuts at random points, for each requirement and each of its scenarios."""
    problem = problem.replace(objective=snd.criteria.cost(problem.costs))
    options = Options(Space(problem), keep_ties=True)
    feasible = _shares(options, case.masks[case.feasible])
    for separator in separators.separators_for(problem, options):
        for point in _points(options, case, rng):
            rows = separator.rows(point, options.prices, rng)
            yield from _false_cuts(problem, feasible, separator, rows, done)


def _nodes(space, choices, rng):
    """The root, and nodes that each hold some feasible design, from wide ones to nearly single designs."""
    allowed = space.valid & (
        rng.random((NODES, *space.valid.shape)) < np.linspace(1, 0.2, NODES)[:, None, None]
    )
    allowed[np.arange(NODES)[:, None], rng.choice(choices, NODES), space.index] = True
    return allowed


def _split(bound, allowed, cutoff, rng):
    """The options and the bounds of the (node, child) that a relaxation makes from random weights."""
    weights = allowed * rng.random(allowed.shape) ** rng.choice([0, 4], (NODES, 1, 1))
    nodes = join([bound.root(1.0 * allowed[0], -np.inf)] * NODES)
    nodes = nodes._replace(codes=encode(weights / weights.sum(axis=1, keepdims=True), allowed))
    children = bound.split(nodes, cutoff).children
    return (children.codes > 0).reshape(NODES, 2, *allowed.shape[1:]), children.bounds.reshape(NODES, 2)


def _tightened(bound, allowed, cutoff, rng):
    """The same for a bound that makes one child, by fixing candidates."""
    nodes = NodeBatch(bound.task.space, allowed, np.zeros(NODES, bool))
    found = bound(nodes, cutoff)
    return nodes.after(found)[:, None], found.values[:, None]


def node_bound_faults(problem, case, rng, done):
    """Every feasible design of a node that is below the cutoff must be in a child, and above its bound."""
    if len(problem.objectives) > 1 or not case.feasible.any():
        return
    task = copies.merged(Task(problem, Settings()))
    ceilings, space = (case.values + case.slack)[case.feasible, 0], task.space
    choices = space.choices(case.masks[case.feasible])
    for kind in [*bounds.RELAXATIONS, *bounds.BOUNDS]:
        if not kind.applies(task.problem):
            continue
        bound, children_of = kind(task), _split if kind in bounds.RELAXATIONS else _tightened
        for cutoff in (np.inf, np.quantile(ceilings, rng.random() ** 4, method="lower")):
            allowed = _nodes(space, choices[ceilings <= cutoff], rng)
            children, values = children_of(bound, allowed, float(cutoff), rng)
            done[f"bounds by {kind.__name__}"] += values.size
            kept = children[:, :, choices, space.index].all(axis=3) & ~(values[..., None] > ceilings)
            lost = allowed[:, choices, space.index].all(axis=2) & (ceilings <= cutoff) & ~kept.any(axis=1)
            for node, design in np.argwhere(lost)[:1]:
                yield (
                    f"{kind.__name__} gives {values[node]} at the cutoff {cutoff}, and so loses "
                    f"{problem.labels(case.masks[case.feasible][design])}, whose value is {ceilings[design]}"
                )


class _Enough(Exception):
    """From here on the bound may rightly pass the optimum, since it is on the designs not yet seen."""


def _is_proving():
    """Whether the caller is a search that sets designs aside once it has seen them, and not a heuristic."""
    callers = (
        f"{frame.f_globals['__name__']}.{frame.f_code.co_name}" for frame, _ in traceback.walk_stack(None)
    )
    return any(caller.startswith(PROVING) for caller in callers)


def search_bound_faults(problem, case, settings, done):
    """Run a search whose pool takes the best designs for worse ones, and check each bound it raises."""
    values, slack = case.values[case.feasible, 0], case.slack[case.feasible, 0]
    if len(problem.objectives) > 1 or not len(values):
        return
    lowest, highest = (case.values - case.slack)[case.tolerated].min(), (values + slack).min()
    worse = np.unique(values[values - 1e3 * slack > highest])
    if not len(worse):
        return
    disguise, given = worse[int(np.random.default_rng(settings.seed).random() ** 3 * len(worse))], []

    class Misled(SolutionPool):
        def record(self, masks, values):
            if (values <= highest).any() and _is_proving():
                raise _Enough
            super().record(masks, np.maximum(values, disguise))

        def raise_bound(self, bound, *arguments, **options):
            given.append(bound)
            if bound >= lowest:
                raise _Enough
            super().raise_bound(bound, *arguments, **options)

    task = Task(problem, settings)
    task.pool = Misled(problem)
    steps = importlib.import_module(f"snd_jax.search.{METHODS[settings.method]}").search(task)
    with contextlib.suppress(_Enough), contextlib.closing(steps):
        for _ in steps:
            if len(given) > MOST_STEPS:
                break
    done[f"bounds by {settings.method}"] += len(given)
    if max(given, default=-np.inf) > highest:
        yield f"the bound rises to {max(given)}, but the optimum is {values.min()}"
