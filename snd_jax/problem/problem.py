"""A problem is criteria, costs and limits. A search turns it into a result."""

import inspect
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Ints
from snd_jax.criteria.base import Criterion, checked_masks, values_of
from snd_jax.errors import InputError

# Prices of 1.1 and 2.2 fit a budget of 3.3, although their floating-point sum does not.
PRICE_TOLERANCE = 1e-12
# Values this close, relatively, are equal: they tie, or meet a limit.
VALUE_TOLERANCE = 1e-9
# A limit that asks only for a finite value.
FINITE = 1e300


def tolerance(criterion: Criterion, value: Any) -> Any:
    """How far above `value` another may be and still count as equal."""
    return VALUE_TOLERANCE * (np.abs(value) + criterion.traits.logarithmic)


class Requirement:
    """`criterion` must be finite and at most `at_most`: one number, or one per variable of interest."""

    def __init__(self, criterion: Criterion, at_most: ArrayLike, *, name: str = "") -> None:
        if not isinstance(criterion, Criterion):
            raise InputError("A requirement needs a criterion; wrap a function in snd.criteria.custom.")
        limits = arrays.numbers("at_most", at_most)
        self.relative = limits.ndim > 0
        """Whether the criterion has become the worst ratio to the limits, with a limit of 1."""
        self.criterion = criterion.relative_to(limits) if self.relative else criterion
        self.at_most = 1.0 if self.relative else float(limits)
        self.name = name

    @property
    def ceiling(self) -> float:
        """The largest value that counts as meeting the limit."""
        return float(self.at_most + tolerance(self.criterion, self.at_most))


class Problem:
    """Minimise `objective` over masks within the limits. Several objectives ask for the Pareto front.

    Args:
        objective: a criterion, or a list or dict of them.
        count: exactly this many new sensors.
        costs: the price of each candidate; default 1.
        budget: the most that the new sensors may cost.
        require: further criteria, each with a limit.
        installed: candidates that are always on, free and not counted; a boolean mask, or their numbers.
        forbidden: candidates that are never on; likewise.
        places: a label per candidate; default: each its own.
        per_place: the most sensors at one place, installed ones included.
        kinds: a label per candidate. Those of one kind at one place are copies, and are taken in order.
        model: what the candidates belong to, for searches that use a plant's structure.

    >>> import snd_jax as snd
    >>> a = snd.criteria.a_optimal([[3.0, 0.0], [2.0, 0.1], [0.0, 1.0]], 1.0)
    >>> result = snd.solve(Problem(a, count=2))
    >>> result.mask.tolist(), result.status
    ([True, False, True], 'optimal')
    """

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
        model: Any = None,
    ) -> None:
        if isinstance(objective, Mapping):
            self.objectives = tuple(objective.values())
        else:
            self.objectives = tuple(objective) if isinstance(objective, Sequence) else (objective,)
        if not self.objectives or not all(isinstance(each, Criterion) for each in self.objectives):
            raise InputError("The objective must be a criterion; wrap a function in snd.criteria.custom.")
        numbered = [f"objective {number + 1}" for number in range(len(self.objectives))]
        self.names = tuple(objective if isinstance(objective, Mapping) else numbered)
        self.require = (require,) if isinstance(require, Requirement) else tuple(require)
        if not all(isinstance(each, Requirement) for each in self.require):
            raise InputError("`require` must list snd.Requirement(criterion, at_most) entries.")
        self.size = self.objectives[0].size
        if len(sizes := {criterion.size for criterion in self.criteria}) > 1:
            raise InputError(f"The criteria differ in their number of candidates: {sorted(sizes)}.")

        self.installed = _subset("installed", installed, self.size)
        self.forbidden = _subset("forbidden", forbidden, self.size)
        prices = arrays.vector("costs", 1.0 if costs is None else costs, self.size, sign="non-negative")
        self.costs = np.where(self.installed, 0.0, prices)
        self.count = None if count is None else _whole("count", count, 0)
        self.budget = (
            None if budget is None else float(arrays.vector("budget", budget, 1, sign="non-negative")[0])
        )
        self.places = _numbered("places", places, self.size)
        self.kinds = _numbered("kinds", kinds, self.size)
        self.per_place = _whole("per_place", per_place, 1)
        self.model = model
        self._check_limits()

    def _check_limits(self) -> None:
        if (both := np.flatnonzero(self.installed & self.forbidden)).size:
            raise InputError(f"Candidate {both[0]} is both installed and forbidden.")
        held = np.bincount(self.places, self.installed)
        if held.max() > self.per_place:
            raise InputError(
                f"A place has {held.max():.0f} installed sensors, but `per_place` is {self.per_place}."
            )
        room = int(np.minimum(np.bincount(self.places, self.free), self.per_place - held).sum())
        if self.count is not None and self.count > room:
            raise InputError(f"`count` is {self.count}, but there is room for only {room} new sensors.")

    @property
    def criteria(self) -> tuple[Criterion, ...]:
        """The objectives, then the required criteria."""
        return self.objectives + tuple(requirement.criterion for requirement in self.require)

    @property
    def free(self) -> Bools:
        """The candidates that a search decides."""
        return ~(self.installed | self.forbidden)

    @property
    def spendable(self) -> float:
        """The largest total price that fits the budget."""
        return np.inf if self.budget is None else self.budget * (1 + PRICE_TOLERANCE)

    def replace(self, **changes: Any) -> "Problem":
        """This problem with some of its arguments changed."""
        keys = list(inspect.signature(Problem).parameters)[1:]
        arguments: dict[str, Any] = {"objective": dict(zip(self.names, self.objectives, strict=True))}
        return Problem(**arguments | {key: getattr(self, key) for key in keys} | changes)

    def within_limits(self, masks: ArrayLike) -> Bools:
        """Which designs keep to the count, the budget, the places and the installed and forbidden lists."""
        chosen = np.asarray(checked_masks(masks, self.size), bool)
        fits = chosen[..., self.installed].all(axis=-1) & ~chosen[..., self.forbidden].any(axis=-1)
        if self.budget is not None:
            fits &= chosen @ self.costs <= self.spendable
        if self.count is not None:
            fits &= chosen[..., ~self.installed].sum(axis=-1) == self.count
        for place in np.flatnonzero(np.bincount(self.places) > self.per_place):
            fits &= chosen[..., self.places == place].sum(axis=-1) <= self.per_place
        return np.asarray(fits)

    def feasible(self, masks: ArrayLike) -> Bools:
        """Which designs keep to the limits, meet every requirement and have finite objectives."""
        chosen = np.asarray(checked_masks(masks, self.size), bool)
        flat = chosen.reshape(-1, self.size)
        fits = self.within_limits(flat)
        for requirement in self.require:
            fits[fits] = values_of(requirement.criterion, flat[fits]) <= requirement.ceiling
        for objective in self.objectives:
            fits[fits] = values_of(objective, flat[fits]) < np.inf
        return fits.reshape(chosen.shape[:-1])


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
