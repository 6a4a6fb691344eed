"""Which checks each config of one shape gets. All of them on every config would take several seconds each.

Most of that is compiling, so the checks that compile large programs are kept to the configs that can reuse
those of the first. Every config has its limits and values compared, and is enumerated.
"""

import collections
import time

import jax

from snd_jax.kernels.pytree import without_names
from snd_jax.problem.space import Space
from tests.crosscheck.checks import every_check

OF_CUTS = ("separators", "cuts", "bounds of cuts", "milp", "bounds of milp")
# These compile the step of the tree search.
OF_TREE = ("exact", "node bounds", "bounds of exact")
# These compile a program of their own, and prove little.
ONCE = ("relax", "genetic", "nsga2")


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

    A third of the shapes with a price to minimise get the tree search, and a quarter of all shapes the rest.
    """

    def __init__(self, seconds, shape_number):
        self.seconds, self.number, self.first = seconds, shape_number, None
        self.allowed = time.process_time() + 8 * seconds  # an advance, for compiling
        others = [name for name in every_check() if name not in ("enumerate", *OF_CUTS, *OF_TREE, *ONCE)]
        self.turns = collections.deque([*OF_CUTS, *OF_TREE, *others])

    def __call__(self, problem):
        self.allowed += self.seconds
        yield "enumerate"
        if self.first is None:
            self.first = _shapes(problem)
            yield from ONCE if self.number % 4 == 0 else ()
        is_priced = problem.objectives[0].traits.linear
        has_tree = _shapes(problem) == self.first and (not is_priced or self.number % 3 == 0)
        for _ in range(len(self.turns)):
            if time.process_time() > self.allowed:
                return
            name = self.turns[0]
            self.turns.rotate(-1)
            if has_tree or not (name in OF_TREE or ("local_search" in name and not is_priced)):
                yield name
