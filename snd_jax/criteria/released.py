"""Adapters for the hooks of releases 0.1.0 and 0.2.0, which `structure` has replaced.

A subclass that defines one of them gets a structure from it. A criterion that states its structure answers
them from that.
"""

from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.structure import Structure, of_model
from snd_jax.estimation.models import Directions, GraphModel, Model
from snd_jax.plants.graph import StreamGraph


@dataclass(frozen=True, eq=False)
class FlowVariances:
    """A measure of the reconciled flows, where each candidate meters one stream. See `structure.Part`."""

    graph: StreamGraph
    stream: Ints
    variance: Floats
    measure: Literal["sum", "max", "max_sd", "log_det"]
    of: Ints
    weights: Floats
    lost: int = 0


@runtime_checkable
class OnFlowsheet(Protocol):
    def flow_variances(self) -> FlowVariances | None: ...


def flows_of(criterion: Any) -> FlowVariances | None:
    """The criterion on its flowsheet's graph, if it has such a description."""
    return criterion.flow_variances()  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class _Ranked(Model):
    """Readings of which only the order is known."""

    given: Directions

    @property
    def directions(self) -> Directions:
        return self.given


class ReleasedHooks:
    """The part of `Criterion` that keeps those hooks working."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, synonym in (("surrogate", "stand_in"), ("stand_in", "surrogate")):
            if name in vars(cls) and synonym not in vars(cls):
                setattr(cls, synonym, vars(cls)[name])

    def _defines(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(ReleasedHooks, hook)

    def _stated(self: Any) -> Structure:
        """The structure, unless it is the one that comes from these hooks."""
        return self.structure() if self._defines("structure") else Structure(self.size)

    def structure(self: Any) -> Structure:
        """The candidates' names and the linear Gaussian models behind the value, as far as they are known."""
        names = getattr(self, "candidate_names", None)
        names = tuple(names) if names is not None and len(names) == self.size else None
        if self._defines("flow_variances") and (flows := self.flow_variances()):
            model = GraphModel(flows.graph, flows.stream, flows.variance, flows.of)
            weights = np.asarray(flows.weights, np.float64)
            return of_model(model, self.size, names, measure=flows.measure, weights=weights, lost=flows.lost)
        if self._defines("grades") and (ranked := self.grades()) is not None:
            return of_model(_Ranked(Directions(*map(np.asarray, ranked))), self.size, names)
        return Structure(self.size, names)

    def flow_variances(self) -> FlowVariances | None:
        structure = self._stated()
        if len(structure.parts) != 1 or (model := (part := structure.parts[0]).graph) is None:
            return None
        is_plain = part.factor == 1 and part.prices is None and part.lost_together is None
        if not is_plain or not np.array_equal(part.owners, np.arange(structure.size)):
            return None
        if part.measure in ("sum", "max", "max_sd") or (
            part.measure == "log_det" and model.keys_determine_all
        ):
            meters = model.graph, model.stream, model.variance
            return FlowVariances(*meters, part.measure, model.keys, part.weights, part.lost)  # type: ignore[arg-type]
        return None

    def grades(self: Any) -> tuple[Ints, Floats] | None:
        return self._stated().dominance() if self.traits.monotone else None  # type: ignore[no-any-return]
