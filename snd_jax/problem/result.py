"""What a search found, and what it proved."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from snd_jax.arrays import Bools, Floats
from snd_jax.errors import listed
from snd_jax.problem import display
from snd_jax.problem.plan import Plan
from snd_jax.problem.problem import Problem

Status = Literal["optimal", "feasible", "infeasible", "unknown"]


@dataclass(frozen=True, eq=False)
class Front:
    """Designs that no other design found beats in every objective, in order of the first objective."""

    masks: Bools
    values: Floats  # designs by objectives
    knee: int  # the design that bulges furthest towards the ideal point, with each objective scaled to [0, 1]
    reference: Floats  # the far corner of the hypervolume
    hypervolume: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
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
    chosen: list[str] | list[int] = field(default_factory=list)
    """The names of the sensors in `mask`, or their numbers if they have no names."""
    plan: Plan | None = None
    """What the search used, and why anything faster did not apply."""
    problem: Problem | None = None
    """The problem that was solved."""

    def __getstate__(self) -> dict[str, Any]:
        """A result is pickled without its problem, whose criteria may hold functions that cannot be."""
        return self.__dict__ | {"problem": None}

    @property
    def gap(self) -> float | None:
        """How far the value may be above the optimum."""
        return None if self.bound is None or self.mask is None else max(self.value - self.bound, 0.0)

    def _summary(self) -> tuple[str, dict[str, str]]:
        lines = {}
        if self.front is not None:
            lines["front"] = f"{len(self.front.masks):,} designs, of which the knee is shown"
        if self.mask is not None:
            error = "" if self.standard_error is None else f" ± {self.standard_error:.2g} (standard error)"
            lines["value"] = f"{self.value:,.7g}{error}"
            lines["chosen"] = listed(map(str, self.chosen), 20) or "no sensor"
            lines["cost"] = f"{self.cost:,.10g}"
        if self.bound is not None and self.status != "optimal":
            lines["bound"] = f"{self.bound:,.7g}"
        if len(self.ties):
            lines["ties"] = f"{len(self.ties)} more with this value"
        lines["search"] = f"{self.method}, {self.evaluated:,} evaluations in {self.seconds:,.2f} s"
        if self.notes:
            lines["notes"] = " ".join(self.notes)
        return f"Result: {self.status}", lines

    def __repr__(self) -> str:
        return display.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return display.as_html(*self._summary())
