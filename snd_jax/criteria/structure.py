"""The structure of a criterion: the one description that a criterion gives and a wrapper transforms.

Searches pick their heuristics, cuts and bounds from it, and never ask which criterion they have. Proofs rest
on it, so it must describe the criterion's value exactly on every 0/1 mask. Host code.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError
from snd_jax.estimation.models import DenseModel, GraphModel, Model, row_labels

Measure = Literal["sum", "max", "max_sd", "log_det", "divergence", "entropy"]
"""With Σ the covariance of the keys' estimates and w their weights, these are, in order:

Σ wⱼ Σⱼⱼ; max wⱼ Σⱼⱼ; its square root; log det Σ; log det Σ + trace(referenceᵀ Σ⁻¹ reference); and minus the
log det of the covariance of the readings that are taken. Each is +inf if a key is not estimable, whatever its
weight.
"""

NO_MODEL = "its `structure` states no linear Gaussian model"
NO_MEASURE = "it is not a sum, the worst or the log determinant of the estimates' variances"
NESTED = "it mixes a mean over scenarios with the worst of several"


class LeastSquares(NamedTuple):
    """With F = priorᵀ prior + Σ mask[owner] row rowᵀ, the value is offset − log det F.

    If there is a `root`, it is trace(rootᵀ F⁻¹ root) instead.
    """

    rows: Floats  # of unit noise, in well-conditioned coordinates
    owners: Ints  # the candidate of each row
    prior: Floats  # rows too; there may be none
    offset: float
    root: Floats | None


@dataclass(frozen=True, eq=False)
class Part:
    """One scenario. Its value is factor × (measure + the prices of the readings taken + offset)."""

    model: Model
    owners: Ints
    """The candidate that takes each reading of the model; the number of candidates if none does."""
    measure: Measure | None = None
    """None for any other function of the information that the readings give."""
    weights: Floats = dataclasses.field(default_factory=lambda: np.zeros(0))
    """One for each key; they may be 0."""
    factor: float = 1.0
    lost: int = 0
    """The measure is the worst over every loss of this many sensors."""
    lost_together: Ints | None = None
    """A label for each reading, if a sensor that is lost may take several with it."""
    prices: Floats | None = None
    offset: float = 0.0
    reference: Floats | None = None
    kernel: str = ""
    """How the part is scored, for the plan to say."""
    conditioned: Callable[[], LeastSquares | None] | None = None
    """Gives the measure in well-conditioned coordinates, with each reading as its own candidate."""

    @property
    def graph(self) -> GraphModel | None:
        return self.model if isinstance(self.model, GraphModel) else None

    @property
    def dense(self) -> DenseModel | None:
        return self.model.dense


@dataclass(frozen=True, eq=False)
class Structure:
    """The candidates' names, and the parts whose sum or maximum is the criterion's value.

    A wrapper gives the structure of what it wraps, changed by `scaled`, `bundled` or `combined`.
    """

    size: int
    """The number of candidates."""
    names: tuple[str, ...] | None = None
    parts: tuple[Part, ...] = ()
    """Empty if the criterion is not known to be a function of linear Gaussian models."""
    is_worst: bool = True
    """Whether the value is the largest of the parts' values, and not their sum. True for a single part."""
    reason: str = ""
    """Why there are no parts, or why some part has no measure, if there is more to say than that."""

    @property
    def why_unmeasured(self) -> str | None:
        """Why the parts do not give the criterion's value, as a clause about the criterion; else None."""
        if self.parts and all(part.measure for part in self.parts):
            return None
        return self.reason or (NO_MEASURE if self.parts else NO_MODEL)

    def _with_parts(self, change: Callable[[Part], Part]) -> "Structure":
        return dataclasses.replace(self, parts=tuple(map(change, self.parts)))

    def scaled(self, factor: float) -> "Structure":
        """The structure of this criterion times a positive `factor`."""
        positive = float(arrays.vector("factor", factor, 1, sign="positive")[0])
        return self._with_parts(lambda part: dataclasses.replace(part, factor=part.factor * positive))

    def bundled(self, owners: ArrayLike, size: int, names: Sequence[str] | None = None) -> "Structure":
        """The structure over `size` new candidates, where `owners[i]` switches on this one's candidate i.

        An owner of `size` means that candidate i is always off. By default a new candidate's name joins the
        names of those that it switches on.
        """
        new = arrays.vector("owners", owners, self.size, sign="non-negative")
        if (new % 1).any() or new.max(initial=0) > size:
            raise InputError(f"`owners` must be whole numbers from 0 to {size}.")
        numbers = np.append(new, size).astype(np.int64)
        if names is None and self.names is not None:
            joined: list[list[str]] = [[] for _ in range(size + 1)]
            for name, owner in zip(self.names, numbers.tolist(), strict=False):
                joined[owner].append(name)
            names = ["+".join(members) for members in joined[:size]]
        moved = self._with_parts(lambda part: dataclasses.replace(part, owners=numbers[part.owners]))
        return dataclasses.replace(moved, size=size, names=None if names is None else tuple(names))

    @staticmethod
    def combined(structures: Sequence["Structure"], *, worst: bool) -> "Structure":
        """The structure of the sum, or the `worst`, of criteria over the same candidates."""
        if len(structures) == 1:
            return structures[0]
        size, named = structures[0].size, [each.names for each in structures if each.names is not None]
        # A candidate that reads nothing in one scenario has no name there.
        names = tuple(max(options, key=len) for options in zip(*named, strict=True)) if named else None
        reason = next((each.reason for each in structures if each.reason), "")
        if not all(each.parts for each in structures):
            return Structure(size, names, reason=reason)
        whole = Structure(
            size, names, tuple(part for each in structures for part in each.parts), worst, reason
        )
        if any(each.is_worst != worst and len(each.parts) > 1 for each in structures):
            whole = whole._with_parts(lambda part: dataclasses.replace(part, measure=None))
            return dataclasses.replace(whole, reason=NESTED)
        return whole

    def _readings(self) -> tuple[Floats, Floats]:
        """For each candidate, the directions that it reads in every part, and its information on each."""
        tables = []
        for part in self.parts:
            assert part.model.directions is not None
            labels, information = part.model.directions
            order = np.lexsort((information, labels, part.owners))
            order = order[part.owners[order] < self.size]
            owners = part.owners[order]
            column = np.arange(len(order)) - np.searchsorted(owners, owners)
            table = np.zeros((2, self.size, column.max(initial=0) + 1))
            table[:, owners, column] = labels[order] + 1, np.minimum(information[order], 1e300)
            tables.append(table)
        directions, amounts = np.concatenate(tables, axis=2)
        return directions, amounts

    def dominance(self) -> tuple[Ints, Floats] | None:
        """A label and a rank for each candidate, if they are known.

        Candidates with one label read the same things, and one of higher rank reads each at least as
        precisely. So under a monotone criterion, it can replace the other without raising the value.
        """
        if not self.parts or any(part.model.directions is None for part in self.parts):
            return None
        directions, information = self._readings()
        labels, order = row_labels(directions), np.lexsort(information.T)
        order = order[np.argsort(labels[order], kind="stable")]
        worse, better = information[order[:-1]], information[order[1:]]
        is_pair = labels[order[:-1]] == labels[order[1:]]
        unordered = labels[order[1:]][is_pair & (worse > better).any(axis=1)]
        labels = np.where(np.isin(labels, unordered), self.size + np.arange(self.size), labels)
        ranks = np.zeros(self.size)
        ranks[order[1:]] = (worse != better).any(axis=1).cumsum()
        return np.unique(labels, return_inverse=True)[1], ranks

    def copies(self) -> Ints | None:
        """A label for each candidate, if known. Exchanging two with one label never changes the value."""
        if self.why_unmeasured or any(part.lost_together is not None for part in self.parts):
            return None
        prices = [
            np.bincount(part.owners, part.prices, self.size + 1)[:-1]
            for part in self.parts
            if part.prices is not None
        ]
        return row_labels(np.column_stack([*self._readings(), *prices]))

    def least_squares(self) -> LeastSquares | None:
        """The criterion written out, if it is `a` or `d` of all the unknowns and float64 can factor its F."""
        if len(self.parts) != 1 or self.why_unmeasured or (part := self.parts[0]).conditioned is None:
            return None
        if (form := part.conditioned()) is None or (form.root is None and part.factor != 1):
            return None
        owners = part.owners[form.owners]
        root = None if form.root is None else form.root * part.factor**0.5
        return form._replace(rows=form.rows[owners < self.size], owners=owners[owners < self.size], root=root)


def of_model(model: Model, size: int, names: tuple[str, ...] | None = None, **part: object) -> Structure:
    """The structure of a criterion with one candidate for each reading of `model`. See `Part`."""
    return Structure(size, names, (Part(model, np.arange(size), **part),))  # type: ignore[arg-type]
