"""The node bounds. To add one, write a subclass of `NodeBound` in this folder and list it in `BOUNDS`."""

from snd_jax.problem import Problem
from snd_jax.search.task import Task
from snd_jax.search.tree.bounds.base import NodeBound, RelaxationBound
from snd_jax.search.tree.bounds.convex import ConvexBound
from snd_jax.search.tree.bounds.cutting_planes import CuttingPlaneBound
from snd_jax.search.tree.bounds.entropy import ComplementBound, EntropyFactorisationBound, LinxBound
from snd_jax.search.tree.bounds.factorisation import FactorisationBound
from snd_jax.search.tree.bounds.linear_form import LinearFormBound
from snd_jax.search.tree.bounds.monotone import MonotoneBound
from snd_jax.search.tree.bounds.newton import NewtonBound
from snd_jax.search.tree.bounds.spectral import SpectralBound

# Of these, the first that applies bounds each node and decides where to split it.
RELAXATIONS: list[type[RelaxationBound]] = [
    EntropyFactorisationBound,
    ComplementBound,
    LinxBound,
    FactorisationBound,
    NewtonBound,
    ConvexBound,
    LinearFormBound,
]
# Each of these that applies then sees the children that are still open, in this order.
BOUNDS: list[type[NodeBound]] = [MonotoneBound, SpectralBound, CuttingPlaneBound]


def relaxation_type(problem: Problem) -> type[RelaxationBound]:
    """If none applies, `ConvexBound` still propagates the constraints, bounds a price and splits."""
    return next((bound for bound in RELAXATIONS if bound.applies(problem)), ConvexBound)


def relaxation_for(task: Task) -> RelaxationBound:
    return relaxation_type(task.problem)(task)


def convex_relaxation_for(task: Task) -> ConvexBound:
    """The first relaxation that applies and gives its function to compiled code, as the root needs."""
    compiled = (bound for bound in RELAXATIONS if issubclass(bound, ConvexBound))
    return next((bound for bound in compiled if bound.applies(task.problem)), ConvexBound)(task)


def bounds_for(task: Task) -> list[NodeBound]:
    return [bound(task) for bound in BOUNDS if bound.applies(task.problem)]


def can_prune(problem: Problem) -> bool:
    """Whether some bound applies to an objective that is not a price, or else to the requirements."""
    if all(criterion.traits.linear for criterion in problem.criteria):
        return True
    nonlinear = [objective for objective in problem.objectives if not objective.traits.linear]
    parts = [problem.replace(objective=objective, require=()) for objective in nonlinear]
    parts = parts or [problem.replace(objective=problem.objectives[0])]
    # The general bounds come first here, since they answer at once.
    tests = [bound.applies for bound in BOUNDS] + [bound.applies for bound in reversed(RELAXATIONS)]
    return any(applies(part) for part in parts for applies in tests)
