"""Linear constraints on the mask as users give them, and what HiGHS can say about them. Host code.

SciPy is imported only when it is needed, since most problems have just a count or a budget.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.errors import InputError, located
from snd_jax.problem import margins

# HiGHS gives up on an integer program after this many nodes. A time limit would make runs unrepeatable.
MOST_NODES = 2000
# HiGHS refuses a bound of 1e20 that a row must reach, so a scaled row is asked for no more than this.
LARGEST_BOUND = 1e15
# An entry counts as huge if it is this many times what its row needs.
BIG_M = 1e3


@dataclass(frozen=True, eq=False)
class Constraint:
    """`lb <= A @ mask <= ub`, like `scipy.optimize.LinearConstraint`, with a `name` for messages.

    `A` is dense or sparse, with a column per candidate. Installed sensors count as ones in the mask.
    """

    A: Any
    lb: Any = -np.inf
    ub: Any = np.inf
    name: str = ""


def checked(given: Any, size: int) -> tuple[Constraint, ...]:
    """A constraint, or a list or dict of them, each given a name, a CSR matrix and bounds for every row."""
    keys = list(map(str, given)) if isinstance(given, Mapping) else []
    if isinstance(given, Mapping):
        given = list(given.values())
    elif not isinstance(given, Sequence) or isinstance(given, str):
        given = () if given is None else (given,)
    found = []
    for number, constraint in enumerate(given):
        if not all(hasattr(constraint, key) for key in ("A", "lb", "ub")):
            raise InputError(
                f"`constraints` must list scipy.optimize.LinearConstraint(A, lb, ub) entries, but entry "
                f"{number} is of type {type(constraint).__name__}."
            )
        name = keys[number] if keys else getattr(constraint, "name", "") or f"constraints[{number}]"
        with located(name):
            matrix = _matrix(constraint.A, size)
            low, high = (_bounds(key, getattr(constraint, key), matrix.shape[0]) for key in ("lb", "ub"))
            if (wrong := np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))).size:
                row = wrong[0]
                raise InputError(
                    f"no number lies between lb = {low[row]:g} and ub = {high[row]:g} (row {row})."
                )
        found.append(Constraint(matrix, low, high, name))
    return tuple(found)


def _matrix(given: Any, size: int) -> Any:
    from scipy import sparse

    array = given if sparse.issparse(given) else arrays.numbers("A", given)
    if array.ndim not in (1, 2) or array.shape[-1] != size:
        raise InputError(f"`A` has shape {array.shape}, but needs {size} columns, one per candidate.")
    matrix = sparse.csr_array(array.reshape(-1, size), copy=True)
    matrix.data = arrays.numbers("A", matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _bounds(name: str, given: Any, rows: int) -> Floats:
    try:
        bounds = np.broadcast_to(np.asarray(given, np.float64), rows).copy()
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be one number, or {rows} of them, one per row of `A`.") from None
    if np.isnan(bounds).any():
        raise InputError(f"`{name}` holds NaN. Use an infinite bound for no limit.")
    return bounds


def stacked(constraints: Sequence[Constraint], size: int) -> Constraint:
    """All the rows of checked `constraints` in one."""
    from scipy import sparse

    matrix = sparse.vstack([sparse.csr_array((0, size)), *(part.A for part in constraints)], format="csr")
    low, high = (np.concatenate([[], *(getattr(part, key) for part in constraints)]) for key in ("lb", "ub"))
    return Constraint(matrix, low, high)


def widened(constraint: Constraint) -> Constraint:
    """With bounds that allow for round-off, so that 0.1 + 0.2 meets 0.3. Sums of whole numbers are exact."""
    matrix, fractions = constraint.A, constraint.A.copy()
    fractions.data = np.abs(fractions.data - np.round(fractions.data))
    is_whole = fractions.sum(axis=1) == 0
    # Only terms that cancel leave more round-off than the bound's own margin allows for.
    cancelling = 2 * np.minimum(matrix.maximum(0).sum(axis=1), -matrix.minimum(0).sum(axis=1))
    round_off = np.where(is_whole, 0, margins.ROW * cancelling)
    low = margins.lowered(constraint.lb, margins.LIMIT) - round_off
    high = margins.raised(constraint.ub, margins.LIMIT) + round_off
    return Constraint(
        matrix,
        np.where(is_whole, np.ceil(low), low),
        np.where(is_whole, np.floor(high), high),
        constraint.name,
    )


def propagate(constraint: Constraint, lower: Bools, upper: Bools) -> tuple[Bools, Bools] | None:
    """The variable bounds after bound propagation on each row's least activity; None if a row must fail."""
    from scipy import sparse

    entries = sparse.vstack([constraint.A, -constraint.A], format="coo")
    limits, lower, upper = np.concatenate([constraint.ub, -constraint.lb]), lower.copy(), upper.copy()
    row, column, entry = entries.row, entries.col, entries.data
    limits = margins.raised(limits, margins.ROW, np.bincount(row, np.abs(entry), len(limits)))
    while not (lower > upper).any():
        least = entry * np.where(entry > 0, lower[column], upper[column])
        room = limits - np.bincount(row, least, len(limits))
        if (room < 0).any():
            return None
        forced = (np.abs(entry) > room[row]) & (lower != upper)[column]
        if not forced.any():
            return lower, upper
        upper[column[forced & (entry > 0)]] = False
        lower[column[forced & (entry < 0)]] = True
    return None


def scaled(constraint: Constraint, lower: Any, upper: Any) -> tuple[Constraint, Floats]:
    """The rows as HiGHS can take them, and the factor of each. They admit every x that the originals do.

    Variables that `lower` and `upper` fix are moved to the bounds. Each row is then scaled to a largest entry
    near 1. Entries that HiGHS would take for zero are moved to the bounds too, at their most lenient values.
    """
    matrix, count = constraint.A.copy(), constraint.A.shape[0]
    row, column = np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices
    sizes, largest = np.abs(matrix.data) * (lower != upper)[column], np.zeros(count)
    np.maximum.at(largest, row, sizes)
    factor = 2.0 ** -np.clip(np.ceil(np.log2(np.where(largest > 0, largest, 1))), -1000, 1000)
    is_moved = sizes <= margins.SMALLEST_ENTRY * largest[row]
    ends = is_moved * matrix.data * np.stack([lower[column], upper[column]])
    round_off = margins.ROW * np.bincount(row, np.abs(ends).max(axis=0), count)
    low = factor * (constraint.lb - np.bincount(row, ends.max(axis=0), count) - round_off)
    high = factor * (constraint.ub - np.bincount(row, ends.min(axis=0), count) + round_off)
    matrix.data = np.where(is_moved, 0, matrix.data) * factor[row]
    matrix.eliminate_zeros()
    return Constraint(matrix, np.minimum(low, LARGEST_BOUND), np.maximum(high, -LARGEST_BOUND)), factor


def tightened(constraint: Constraint, lower: Bools, upper: Bools) -> Constraint:
    """Further rows that every mask keeps, for rows with a huge entry that meets them by itself.

    Beside such an entry (a "big M") HiGHS cannot see the others, so it is cut down to what the row needs.
    """
    from scipy import sparse

    matrix = sparse.vstack([constraint.A, -constraint.A], format="csr")
    held, sizes = matrix @ (1.0 * lower), abs(matrix) @ (1.0 * lower)
    low = margins.lowered(np.concatenate([constraint.lb, -constraint.ub]) - held, margins.ROW, sizes)
    matrix = sparse.csr_array(matrix @ sparse.diags_array(1.0 * (upper & ~lower)))
    against = -matrix.minimum(0).sum(axis=1)
    needed = margins.raised(low + against, margins.ROW, against)
    kept = (needed > 0) & (matrix.max(axis=1).toarray().ravel() > BIG_M * needed)
    matrix = matrix[kept]
    matrix.data = np.minimum(matrix.data, np.repeat(needed[kept], np.diff(matrix.indptr)))
    return Constraint(matrix, low[kept], np.full(kept.sum(), np.inf))


def is_met_by_first_fit(constraint: Constraint, lower: Bools, upper: Bools) -> bool:
    """Whether the rows are met by buying, in order, what a lower limit needs and the upper ones allow."""
    columns, used = constraint.A.tocsc(), constraint.A @ lower
    for candidate in np.flatnonzero(upper & ~lower) if (used < constraint.lb).any() else ():
        span = slice(*columns.indptr[candidate : candidate + 2])
        at, entries = columns.indices[span], columns.data[span]
        if (entries[used[at] < constraint.lb[at]] > 0).any() and (
            used[at] + entries <= constraint.ub[at]
        ).all():
            used[at] += entries
            if (used >= constraint.lb).all():
                break
    return bool(((constraint.lb <= used) & (used <= constraint.ub)).all())


def minimise(
    prices: Floats, constraint: Constraint, lower: Bools, upper: Bools, *, integer: bool
) -> tuple[Floats | None, bool]:
    """The best point that HiGHS finds, if any, and whether it proved that there is none."""
    from scipy import optimize

    if (fixed := propagate(constraint, lower, upper)) is None:
        return None, True
    lower, upper = fixed
    rows = scaled(stacked([constraint, tightened(constraint, lower, upper)], len(prices)), lower, upper)[0]
    prices = prices * (lower != upper)
    answer = optimize.milp(
        prices / (np.abs(prices).max() or 1),
        constraints=optimize.LinearConstraint(rows.A, rows.lb, rows.ub),
        bounds=optimize.Bounds(1.0 * lower, 1.0 * upper),
        integrality=np.full(len(prices), int(integer)),
        options={"node_limit": MOST_NODES, "mip_rel_gap": 0},
    )
    point = answer.x if answer.x is None or not integer else np.round(answer.x)
    # SciPy also gives status 2 for a model that HiGHS refused.
    return point, answer.status == 2 and "infeasible" in answer.message.lower()
