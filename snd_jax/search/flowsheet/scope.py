"""Which problems can be searched on a flowsheet's graph. Quick to import."""

import numpy as np

from snd_jax.criteria.flows import FlowVariances, flows_of
from snd_jax.problem import Problem


def why_not_on_graph(problem: Problem) -> str | None:
    """Why the problem cannot be restated as a `GraphProblem`, if it cannot."""
    objective = problem.objectives[0]
    curved = [
        criterion
        for criterion in problem.criteria
        if criterion is not objective or not objective.traits.linear
    ]
    described = [flows for criterion in curved if (flows := flows_of(criterion)) is not None]
    if not curved or len(described) < len(curved) or len(problem.objectives) > 1:
        return "it needs a flowsheet with independent noise, and `a`, `d`, `g` or `precision` as criteria."
    first, required = described[0], described[0 if objective.traits.linear else 1 :]
    for flows in described[1:]:
        if not all(map(np.array_equal, _plant(flows), _plant(first))):
            return "its criteria must share one flowsheet and one catalogue."
    if any(flows.measure == "log_det" or flows.lost > 1 for flows in required) or (
        first.lost and not objective.traits.linear
    ):
        return (
            "it takes `d` only as the objective, and `residual_precision` only as a requirement of order 1."
        )
    if not _one_stream_per_place(problem, first):
        return "the candidates of one place must all meter the same stream."
    return None


def _plant(flows: FlowVariances) -> tuple[np.ndarray, ...]:
    return flows.graph.source, flows.graph.target, flows.stream, flows.variance


def _one_stream_per_place(problem: Problem, flows: FlowVariances) -> bool:
    return (
        len(set(zip(problem.places.tolist(), flows.stream.tolist(), strict=True))) == problem.places.max() + 1
    )
