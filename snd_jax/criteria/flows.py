"""A criterion described on its flowsheet's graph, so that a search can work on the graph itself."""

from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from snd_jax.arrays import Floats, Ints
from snd_jax.plants.graph import StreamGraph


@dataclass(frozen=True, eq=False)
class FlowVariances:
    """A function of the covariance of the reconciled flows, where each candidate meters one stream.

    With vⱼ the variance of stream j, "sum" is Σ wⱼ vⱼ, "max" is max wⱼ vⱼ and "max_sd" is its square root.
    "log_det" is log det Σ of a set of streams that determines all the others.
    """

    graph: StreamGraph
    stream: Ints  # that each candidate meters
    variance: Floats  # of each candidate's reading; the errors are independent
    measure: Literal["sum", "max", "max_sd", "log_det"]
    of: Ints  # the streams of interest
    weights: Floats  # one for each of them
    lost: int = 0  # the value is the worst over every loss of this many sensors


@runtime_checkable
class OnFlowsheet(Protocol):
    """A criterion that may know its flowsheet, whichever kernel scores it."""

    def flow_variances(self) -> FlowVariances | None:
        """Its exact description, or None if it has none, as with a prior or correlated noise."""


def flows_of(criterion: object) -> FlowVariances | None:
    """The criterion on its flowsheet's graph, if it has such a description."""
    return criterion.flow_variances() if isinstance(criterion, OnFlowsheet) else None
