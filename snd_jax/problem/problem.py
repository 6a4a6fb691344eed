"""A problem is criteria, prices and constraints. A search turns it into a result."""

import inspect
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arguments import explained
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, checked_masks, values_of
from snd_jax.errors import InputError, listed
from snd_jax.problem import display, margins, rows
from snd_jax.problem.constraints import Constraints

# A limit that asks only for a finite value.
FINITE = 1e300


def prices_of(criterion: Criterion) -> Floats:
    """The price of each candidate under a linear criterion."""
    return np.asarray(criterion.linear_part(), np.float64)


def tolerance(criterion: Criterion, value: Any) -> Any:
    """How far above `value` another may be and still count as equal."""
    return margins.VALUE * (np.abs(value) + criterion.traits.logarithmic)


class Requirement:
    """`criterion` must be finite and at most `at_most`: one number, or one per variable of interest.

    `name` and `unit`, such as "%", are for messages.
    """

    def __init__(self, criterion: Criterion, at_most: ArrayLike, *, name: str = "", unit: str = "") -> None:
        if not isinstance(criterion, Criterion):
            raise InputError("A requirement needs a criterion; wrap a function in snd.criteria.custom.")
        limits = arrays.numbers("at_most", at_most)
        self.relative = limits.ndim > 0
        """Whether the criterion has become the worst ratio to the limits, with a limit of 1."""
        self.criterion = criterion.relative_to(limits) if self.relative else criterion
        self.at_most = 1.0 if self.relative else float(limits)
        self.limits = limits
        """`at_most` as it was given."""
        self.name, self.unit = name, unit

    @property
    def ceiling(self) -> float:
        """The largest value that counts as meeting the limit."""
        return float(self.at_most + tolerance(self.criterion, self.at_most))


class Problem:
    """Minimise `objective` over masks within the limits. Several objectives ask for the Pareto front.

    Args:
        objective: a criterion, or a list or dict of them.
        count: exactly this many new sensors.
        costs: the price of each candidate; default: the prices of a cost objective, or else 1.
        budget: the most that the new sensors may cost.
        require: further criteria, each with a limit.
        installed: candidates that are always on, free and not counted; a boolean mask, or their numbers.
        forbidden: candidates that are never on; likewise.
        places: a label per candidate; by default every candidate has a place to itself.
        per_place: the most sensors at one place, installed ones included.
        kinds: a label per candidate. Those of one kind at one place are copies, and are taken in order.
        constraints: `scipy.optimize.LinearConstraint`s on the whole mask, installed sensors included.
            In a dict, the keys name them in messages.
        model: what the candidates belong to, for searches that use a plant's structure.

    >>> import snd_jax as snd
    >>> a = snd.criteria.a_optimal([[3.0, 0.0], [2.0, 0.1], [0.0, 1.0]], 1.0)
    >>> result = snd.solve(Problem(a, count=2))
    >>> result.mask.tolist(), result.status
    ([True, False, True], 'optimal')
    """

    @explained
    def __init__(
        self,
        objective: Criterion | Sequence[Criterion] | Mapping[str, Criterion],
        *,
        count: int | None = None,
        costs: ArrayLike | None = None,
        budget: float | None = None,
        require: Sequence[Requirement] = (),
        installed: ArrayLike | None = None,
        forbidden: ArrayLike | None = None,
        places: Sequence[Hashable] | None = None,
        per_place: int = 1,
        kinds: Sequence[Hashable] | None = None,
        constraints: Any = (),
        model: Any = None,
    ) -> None:
        if isinstance(objective, Mapping):
            self.objectives = tuple(objective.values())
        else:
            self.objectives = tuple(objective) if isinstance(objective, Sequence) else (objective,)
        if not self.objectives or not all(isinstance(item, Criterion) for item in self.objectives):
            raise InputError("The objective must be a criterion; wrap a function in snd.criteria.custom.")
        numbered = [f"objective {number + 1}" for number in range(len(self.objectives))]
        self.names = tuple(objective if isinstance(objective, Mapping) else numbered)
        self.require = (require,) if isinstance(require, Requirement) else tuple(require)
        if not all(isinstance(item, Requirement) for item in self.require):
            raise InputError("`require` must list snd.Requirement(criterion, at_most) entries.")
        self.size = self.objectives[0].size
        if len(sizes := {criterion.size for criterion in self.criteria}) > 1:
            raise InputError(f"The criteria differ in their number of candidates: {sorted(sizes)}.")

        self.installed = _subset("installed", installed, self.size)
        self.forbidden = _subset("forbidden", forbidden, self.size)
        costs = _default_costs(self.objectives) if costs is None else costs
        prices = arrays.vector("costs", costs, self.size, sign="non-negative")
        self.costs = np.where(self.installed, 0.0, prices)
        self.count = None if count is None else _whole("count", count, 0)
        self.budget = (
            None if budget is None else float(arrays.vector("budget", budget, 1, sign="non-negative")[0])
        )
        self.places = _numbered("places", places, self.size)
        self.kinds = _numbered("kinds", kinds, self.size)
        self.per_place = _whole("per_place", per_place, 1)
        self.model = model
        given = (
            constraints.given
            if isinstance(constraints, Constraints)
            else rows.checked(constraints, self.size)
        )
        self.constraints = Constraints(
            self.installed,
            ~self.forbidden,
            self.places,
            self.per_place,
            self.costs,
            self.count,
            self.budget,
            given,
        )

    @property
    def criteria(self) -> tuple[Criterion, ...]:
        """The objectives, then the required criteria."""
        return self.objectives + tuple(requirement.criterion for requirement in self.require)

    @property
    def free(self) -> Bools:
        """The candidates that a search decides."""
        return self.constraints.free

    @property
    def spendable(self) -> float:
        """The largest total price that fits the budget."""
        return self.constraints.spendable

    def replace(self, **changes: Any) -> "Problem":
        """This problem with some of its arguments changed."""
        keys = list(inspect.signature(Problem).parameters)[1:]
        arguments: dict[str, Any] = {"objective": dict(zip(self.names, self.objectives, strict=True))}
        return Problem(**arguments | {key: getattr(self, key) for key in keys} | changes)

    def labels(self, mask: Bools | None = None) -> list[str] | list[int]:
        """The names of the candidates in `mask` (default: all), or their numbers if they have no names."""
        numbers = list(range(self.size)) if mask is None else np.flatnonzero(mask).tolist()
        if callable(label := getattr(self.model, "label", None)):
            return [label(number) for number in numbers]
        for criterion in self.criteria:
            if (names := criterion.structure().names) is not None:
                return [names[number] for number in numbers]
        return numbers

    def within_limits(self, masks: ArrayLike) -> Bools:
        """Which designs keep to the count, the budget, the places, the lists and the linear constraints."""
        return self.constraints.satisfied(_designs(masks, self.size))

    def feasible(self, masks: ArrayLike) -> Bools:
        """Which designs keep to the limits, meet every requirement and have finite objectives."""
        chosen = _designs(masks, self.size)
        flat = chosen.reshape(-1, self.size)
        fits = self.within_limits(flat)
        for requirement in self.require:
            fits[fits] = values_of(requirement.criterion, flat[fits]) <= requirement.ceiling
        for objective in self.objectives:
            fits[fits] = values_of(objective, flat[fits]) < np.inf
        return fits.reshape(chosen.shape[:-1])

    def _summary(self) -> tuple[str, dict[str, str]]:
        is_named = self.names[0] != "objective 1"
        kinds = ["cost" if objective.traits.linear else "a criterion" for objective in self.objectives]
        places = self.places.max() + 1
        lines = {
            "minimise": ", ".join(map(str, self.names if is_named else kinds)),
            "count": "" if self.count is None else f"{self.count:,} new",
            "budget": "" if self.budget is None else f"{self.budget:,.10g}",
            "places": f"{places:,}, with at most {self.per_place} at each" * int(places < self.size),
            "require": listed(
                f"{requirement.name or f'requirement {number}'} "
                + ("within its limits" if requirement.relative else f"at most {requirement.at_most:.6g}")
                for number, requirement in enumerate(self.require, start=1)
            ),
            "constraints": listed(constraint.name for constraint in self.constraints.given),
            "installed": listed(map(str, self.labels(self.installed))),
            "forbidden": listed(map(str, self.labels(self.forbidden))),
        }
        return f"Problem with {self.size:,} candidates", {key: text for key, text in lines.items() if text}

    def __repr__(self) -> str:
        return display.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return display.as_html(*self._summary())


def _default_costs(objectives: tuple[Criterion, ...]) -> ArrayLike:
    """The prices of the first objective that is a cost; a count of sensors only if there is no other."""
    linear = (prices_of(objective) for objective in objectives if objective.traits.linear)
    return next((prices for prices in linear if (prices >= 0).all() and (prices != 1).any()), 1.0)


def _designs(masks: ArrayLike, size: int) -> Bools:
    array = np.asarray(checked_masks(masks, size))
    if array.dtype != bool and (fractional := (array != 0) & (array != 1)).any():
        raise InputError(
            f"A design is a mask of zeros and ones, but this holds {array[fractional][0]:g}. "
            "Round relaxed weights first."
        )
    return array.astype(bool, copy=False)


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _subset(name: str, given: ArrayLike | None, size: int) -> Bools:
    array = np.asarray([] if given is None else given)
    if array.dtype == bool and array.shape == (size,):
        return array.copy()
    numbers = array.tolist() if array.ndim == 1 and (array.dtype.kind in "iu" or not array.size) else [-1]
    if any(not 0 <= number < size or times > 1 for number, times in Counter(numbers).items()):
        raise InputError(
            f"`{name}` must be {size} booleans, or distinct candidate numbers from 0 to {size - 1}."
        )
    return np.isin(np.arange(size), numbers)


def _numbered(name: str, labels: Sequence[Hashable] | None, size: int) -> Ints:
    if labels is None:
        return np.arange(size)
    if len(labels) != size:
        raise InputError(f"`{name}` has {len(labels)} labels for {size} candidates.")
    numbers: dict[Hashable, int] = {}
    plain = labels.tolist() if hasattr(labels, "tolist") else labels
    return np.array([numbers.setdefault(label, len(numbers)) for label in plain])
