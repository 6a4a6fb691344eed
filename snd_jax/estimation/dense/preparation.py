"""From a plant's rows to its `Information`, and the questions about it that the host answers. Host code."""

from collections.abc import Sequence

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.dense.coordinates import Coordinates, coordinates, design
from snd_jax.estimation.dense.information import (
    CLEARLY_APART,
    SAFE_GROWTH_OF_BOUNDS,
    UNROLL_MOST,
    Information,
    Split,
)
from snd_jax.kernels.dense.elimination import Elimination

# The most numbers that the candidates' packed matrices may take; four times that if they are unrolled.
MOST_PACKED = 2**21
# With fewer unknowns, setting the axes apart costs more than it saves.
SPLIT_FROM = 7
# With a candidate this much weaker than the most precise ones, most designs would need the pivoted pass.
WIDE_SPREAD = 1e-4
# In a flowsheet with no reading weaker than this, no design needs it.
NARROW_SPREAD = 3e-3
# Random rows seldom come this close in a trial design.
CLOSER_THAN_CHANCE = 1e-7

UNDECIDED = (
    "Some readings are so nearly dependent that float64 cannot tell whether they are, so nothing is claimed "
    "as proved. If they are meant to be dependent, give their rows to full precision; if not, choose "
    "unknowns in which they differ more."
)


def information_of(plant: Coordinates, owners: Ints, size: int) -> Information:
    """The information of `size` candidates. `owners` rises, and is `size` for the rows of the prior."""
    rows, skip, is_prior = plant.rows, plant.skip, owners == size
    strongest = np.zeros(size + 1)
    np.maximum.at(strongest, owners, np.abs(rows).max(axis=1, initial=0.0))
    widely_spread = (
        bool(((strongest > 0) & (strongest < WIDE_SPREAD)).any()) and plant.growth > 1 / WIDE_SPREAD**2
    )
    # A prior that is strong enough keeps the fast pass accurate, whatever the weights.
    safe = plant.growth < SAFE_GROWTH_OF_BOUNDS

    rank_one, unknowns = bool(np.array_equal(owners[~is_prior], np.arange(size))), rows.shape[1]
    packed = packed_prior = split = None
    if (
        len(rows) * unknowns**2 <= 2 * MOST_PACKED * (4 if unknowns <= UNROLL_MOST else 1)
        and not widely_spread
    ):
        across, down = np.triu_indices(unknowns)
        sums = np.zeros((size + 1, len(across)))
        np.add.at(sums, owners, rows[:, across] * rows[:, down])
        packed, packed_prior = np.ascontiguousarray(sums[:-1].T), sums[-1] if is_prior.any() else None
        split = _split(rows[:size], packed) if rank_one and not skip else None

    # Among generic rows a nearly singular design turns up by chance, a singular one only for want of rows.
    recheck_from = unknowns if plant.generic else None
    if plant.weakest < CLEARLY_APART:
        recheck_from = unknowns - skip
    checked = not safe and (widely_spread or not plant.unimodular or plant.weakest < NARROW_SPREAD)
    known = np.ix_(is_prior, range(skip))
    return Information(
        rows,
        owners,
        packed,
        packed_prior,
        size=size,
        skip=skip,
        skip_regular=not skip
        or plant.growth < np.inf
        or len(design(rows[known], rows[:0, :skip], plant.terms[known]).basis) == skip,
        rank_one=rank_one,
        split=split,
        terms=plant.terms,
        weakest=np.float64(plant.weakest),
        checked=checked,
        widely_spread=widely_spread,
        recheck_from=recheck_from if checked and not widely_spread else None,
        always_safe=safe,
        has_regular_prior=plant.growth < np.inf,
        nearly_dependent=plant.weakest < (CLOSER_THAN_CHANCE if plant.generic else CLEARLY_APART),
        undecided=plant.undecided,
    )


def _split(rows: Floats, packed: Floats) -> Split | None:
    """Set the axes apart, if each is a candidate and that saves enough work."""
    size, unknowns = rows.shape
    is_axis = (rows != 0) & (np.count_nonzero(rows, axis=1) == 1)[:, None]
    if unknowns < SPLIT_FROM or not unknowns < size <= 6 * unknowns or not is_axis.any(axis=0).all():
        return None
    axes = is_axis.argmax(axis=0)
    others = np.delete(np.arange(size), axes)
    return Split(np.append(axes, others), rows[axes, range(unknowns)] ** 2, packed[:, others].copy())


def of_readings(rows: Floats, sd: Floats, of: Floats, prior: Floats) -> tuple[Information, Coordinates]:
    """The information of one candidate for each of `rows`, beside the unit-noise rows of a `prior`."""
    plant, size = coordinates(rows, sd, of, prior), len(rows)
    return information_of(plant, np.minimum(np.arange(len(plant.rows)), size), size), plant


def prepare(blocks: Sequence[Floats], prior: Floats, of: Floats) -> tuple[Information, Floats]:
    """The information of a block of unit-noise rows per candidate, and `of` in its coordinates."""
    owners = np.repeat(np.arange(len(blocks) + 1), [len(block) for block in (*blocks, prior)])
    rows = np.vstack(blocks)
    plant = coordinates(rows, np.ones(len(rows)), of, prior)
    return information_of(plant, owners, len(blocks)), plant.of


def why_unproved(information: Information, masks: Bools, *, continuous: bool) -> str | None:
    """A sentence if float64 cannot decide what is estimable, in one of `masks` or in a design that matters.

    A `continuous` criterion grows without limit as a design nears a singular one. If all the unknowns are of
    interest, such a design is far worse than the clear ones in `masks`, whichever way it is decided.
    """
    harmless = continuous and len(masks) and not information.skip and not information.widely_spread
    if information.undecided and not harmless:
        return UNDECIDED
    if information.has_regular_prior or not information.has_second_pass():
        return None
    rows, terms, owners = information.on_host()
    for mask in masks:
        on = np.append(mask, True)[owners]
        if design(rows[on], rows[:0], terms[on]).close_call:
            return UNDECIDED
    return None


def cheapest(information: Information, prices: Floats) -> Bools | None:
    """The cheapest design that determines every coordinate: a minimum-weight basis, found greedily."""
    if information.skip or not information.rank_one or information.undecided:
        return None
    if information.has_regular_prior:
        return np.zeros(information.size, bool)
    rows, terms, owners = information.on_host()
    price = np.append(prices, -1.0)[owners]
    order, length, chosen = (
        np.argsort(price, kind="stable")[: (price < np.inf).sum()],
        0,
        np.zeros(0, np.int64),
    )
    # Of very many rows, the first few usually determine everything.
    while length < len(order) and len(chosen) < information.unknowns:
        tried = order[: (length := 8 * max(length, information.unknowns))]
        chosen = tried[list(Elimination(rows[tried], terms[tried]).pivot_in_order(range(len(tried))))]
    mask = np.zeros(information.size + 1, bool)
    mask[owners[chosen]] = len(chosen) == information.unknowns
    return mask[:-1]
