"""Which problems rank-one updates can search, and in which form. Quick to import."""

from typing import Literal

from snd_jax.criteria.structure import Part
from snd_jax.estimation.models import CovarianceModel, DenseModel, FilterModel
from snd_jax.problem import Problem

Form = Literal["graph", "dense", "filter"]


def parts_of(problem: Problem) -> list[Part]:
    """The parts of every criterion that is not a price."""
    return [part for each in problem.criteria if not each.traits.linear for part in each.structure().parts]


def why_not_on_graph(part: Part) -> str | None:
    """Why a part cannot be worked on as a resistor network, if it cannot."""
    if part.graph is None:
        return "the model is more than a flowsheet's flows with independent noise and no prior"
    if part.measure == "divergence" or (part.measure == "log_det" and not part.graph.keys_determine_all):
        return "a log determinant needs variables of interest that determine every flow"
    return None


def form_of(problem: Problem) -> Form:
    """The form in which a problem that rank-one updates can search is worked on."""
    parts = parts_of(problem)
    if any(isinstance(part.model, FilterModel) for part in parts):
        return "filter"
    return "dense" if any(map(why_not_on_graph, parts)) else "graph"


def why_no_rank_one(problem: Problem) -> str | None:
    """Why the problem cannot be restated for rank-one updates, if it cannot."""
    if len(problem.objectives) > 1:
        return "they take one objective"
    names = ["the objective"] + [
        need.name or f"requirement {n + 1}" for n, need in enumerate(problem.require)
    ]
    for number, (name, criterion) in enumerate(zip(names, problem.criteria, strict=True)):
        if criterion.traits.linear:
            continue
        structure = criterion.structure()
        if reason := structure.why_unmeasured:
            return f"{name} has no such updates, since {reason}"
        if (
            number
            and not structure.is_worst
            and any(part.measure in ("max", "max_sd") for part in structure.parts)
        ):
            return f"{name} limits a mean of worst variances"
    if not (parts := parts_of(problem)):
        return "every criterion is a price"
    for part in parts if form_of(problem) != "graph" else ():
        if (
            isinstance(part.model, CovarianceModel)
            and part.measure in ("log_det", "divergence")
            and not part.dense
        ):
            return "the field is too large for a log determinant of its places"
        if part.graph and part.dense is None:
            return "the flowsheet is too large for dense rows, which one of the criteria needs"
        if not (part.graph or isinstance(part.model, DenseModel | CovarianceModel | FilterModel)):
            return "a criterion's model is not linear and Gaussian"
    return None
