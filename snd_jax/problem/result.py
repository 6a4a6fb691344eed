"""What a search found, and what it proved."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from snd_jax.arrays import Bools, Floats

Status = Literal["optimal", "feasible", "infeasible", "unknown"]


@dataclass(frozen=True, eq=False)
class Front:
    """Designs that no other design found beats in every objective, in order of the first objective."""

    masks: Bools
    values: Floats  # designs by objectives
    knee: int  # the design that bulges furthest towards the ideal point, with each objective scaled to [0, 1]
    reference: Floats  # the far corner of the hypervolume
    hypervolume: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What a search found, and what it proved."""

    status: Status
    """`optimal` and `infeasible` are proved; `feasible` is the best found; `unknown` is neither."""
    mask: Bools | None
    """The best design, installed sensors included; the knee of a front; None if there is no design."""
    value: float
    """Its value under the (first) objective; +inf if there is no design."""
    bound: float | None
    """A proved lower bound on the value of every feasible design."""
    cost: float | None
    evaluated: int
    """Designs scored, and relaxed masks too."""
    seconds: float
    method: str
    ties: Bools
    """Other designs that are equally good."""
    runners_up: Bools
    """The next best designs that the search met, best first."""
    runner_up_values: Floats
    notes: tuple[str, ...] = ()
    """Why this method was picked, why it stopped, and which limit cannot be met."""
    stopped: Literal["time_limit", "gap", "interrupt"] | None = None
    weights: Floats | None = None
    """The relaxed mask, if the search solved the relaxation."""
    standard_error: float | None = None
    """Of `value`, for a sampled criterion."""
    indistinct: Bools | None = None
    """For a sampled criterion, the runners-up within two standard errors (of the difference) of the best."""
    front: Front | None = None
    history: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    """Rows of seconds, best value and bound."""

    @property
    def gap(self) -> float | None:
        """How far the value may be above the optimum."""
        return None if self.bound is None or self.mask is None else max(self.value - self.bound, 0.0)
