"""Which checks each config of one shape gets. All of them on every config would take several seconds each.

Most of that is compiling, so the checks that compile large programs are kept to the configs that can reuse
those of the first. Every config has its limits and values compared.
"""

import collections
import itertools
import time

import jax

from snd_jax.kernels.pytree import without_names
from snd_jax.problem.space import Space
from snd_jax.search.driver import why_not_applicable
from tests.crosscheck.checks import every_check
from tests.crosscheck.draws import SEEDS_PER_SHAPE

OF_CUTS = ("separators", "cuts", "bounds of cuts", "milp", "bounds of milp")
# These compile the step of the tree search.
OF_TREE = ("exact", "node bounds", "bounds of exact")
# These compile a program of their own, and prove little.
ONCE = ("relax", "genetic", "nsga2")
# The first config of a shape may spend the time of this many more, since it compiles for them.
ADVANCE = 8


def _shapes(problem):
    """What decides whether two problems share their compiled programs."""
    leaves, structure = jax.tree.flatten(without_names(problem.criteria))
    space = Space(problem)
    return structure, [leaf.shape for leaf in leaves], space.members.shape, len(space.constraints.rows)


class Thorough:
    """For the quick run: every check on the first config, and on the others those that compile little."""

    first = None

    def __call__(self, problem):
        if self.first is None:
            self.first = _shapes(problem)
            return every_check()
        if _shapes(problem) == self.first:
            return [name for name in every_check() if name not in ONCE]
        return ["enumerate", *OF_CUTS]


class Rationed:
    """For the long run: the checks take turns for as long as the configs have used less than `seconds` each.

    Every config is proved by `enumerate` or by `cuts`, whichever has been quicker. A third of the shapes with
    a price to minimise get the tree search, and an eighth of all shapes the methods of `ONCE`.
    """

    def __init__(self, seconds, shape_number):
        self.seconds, self.number, self.first = seconds, shape_number, None
        self.allowed = time.process_time() + ADVANCE * seconds
        self.end = time.process_time() + 1.5 * SEEDS_PER_SHAPE * seconds
        others = [name for name in every_check() if name not in (*OF_CUTS, *OF_TREE, *ONCE)]
        self.turns, self.latest = collections.deque([*OF_CUTS, *OF_TREE, *others]), {}

    def within_time(self, seeds):
        """The seeds, until the shape has used half as much time again as all of them should."""
        return itertools.takewhile(lambda _: time.process_time() < self.end, seeds)

    def _timed(self, name):
        began = time.process_time()
        yield name
        self.latest[name] = time.process_time() - began

    def __call__(self, problem):
        self.allowed += self.seconds
        proving = [name for name in ("cuts", "enumerate") if why_not_applicable(name, problem) is None]
        yield from self._timed(made := min(proving, key=lambda name: self.latest.get(name, 0)))
        is_first, self.first = self.first is None, self.first or _shapes(problem)
        is_priced = problem.objectives[0].traits.linear
        has_tree = _shapes(problem) == self.first and (not is_priced or self.number % 3 == 0)
        for _ in range(len(self.turns)):
            if time.process_time() > self.allowed:
                break
            name = self.turns[0]
            self.turns.rotate(-1)
            # With a price to minimise `local_search` is `cuts`, and otherwise it ends in the tree search.
            is_wanted = (
                has_tree and not is_priced if "local_search" in name else has_tree or name not in OF_TREE
            )
            if is_wanted and name != made:
                yield from self._timed(name)
        for name in ONCE if is_first and self.number % 8 == 0 else ():
            yield from self._timed(name)
            self.allowed, self.end = self.allowed + self.latest[name], self.end + self.latest[name]
