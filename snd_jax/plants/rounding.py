"""Warnings about data in which rounding looks like information. Host code."""

import warnings
from collections.abc import Sequence

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.errors import InputWarning, listed
from snd_jax.kernels.dense.elimination import Elimination, is_evenly_scaled, with_terms

# Fractions typed to two digits can miss their total by this share.
TYPED = 0.011
# Finite differences leave about this share of a Jacobian's large entries where it should have zeros.
DIFFERENCE_NOISE = 1e-8
BY_CHANCE = 200  # small entries for each tiny one


def warn_of_nearly_dependent(equations: Floats, names: Sequence[str]) -> None:
    """Name each balance that follows from the earlier ones to within rounding, but not exactly."""
    if np.isin(equations, (-1, 0, 1)).all():
        return
    count, size = equations.shape
    stacked = np.vstack([equations.T, np.eye(count)])  # the lower part records each combination
    work, sizes = Elimination(stacked, np.abs(stacked)), np.abs(equations)
    weights = work.even_weights()[:size]
    for balance in range(count):
        rest, combination = np.abs(work.matrix[:size, balance]), np.abs(work.matrix[size:, balance])
        used = np.flatnonzero(combination)
        terms = (combination[used, None] * sizes[used]).max(axis=0)
        if not rest.any():
            continue
        if (rest > TYPED * terms).any():
            work.pivot(int((rest * weights).argmax()), balance, np.arange(count) > balance)
            continue
        warnings.warn(
            f"The balance in {names[balance]} nearly follows from {listed(names[row] for row in used[:-1])}: "
            f"they differ by {(rest[rest > 0] / terms[rest > 0]).max():.1g} of their entries. It counts as "
            "a further balance, which promises too much of too few sensors. If the difference is only "
            "rounding, leave that balance out.",
            InputWarning,
            stacklevel=3,
        )


def warn_of_difference_noise(
    rows: Floats, places: Sequence[str] | None = None, unknowns: Sequence[str] | None = None
) -> None:
    """Name the entries that are tiny beside both their row and their column, and not just by their units."""
    sizes = np.abs(rows)
    largest = np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=0))
    small = (sizes > 0) & (sizes <= DIFFERENCE_NOISE**0.5 * largest)
    # Among millions of random entries a few are tiny by chance, and then many more are merely small.
    if small.sum() >= BY_CHANCE * (sizes[small] <= DIFFERENCE_NOISE * largest[small]).sum():
        return
    sizes = np.abs(with_terms(rows)[0])
    in_row, in_column = sizes.max(axis=1, keepdims=True), sizes.max(axis=0)
    tiny = (sizes > 0) & (sizes <= DIFFERENCE_NOISE * np.minimum(in_row, in_column))
    if tiny.any() and not is_evenly_scaled(rows):
        # With the fourth corner of the rectangle through those two entries, the ratio has no units.
        corners = sizes[sizes.argmax(axis=0), sizes.argmax(axis=1)[:, None]]
        tiny &= (corners > 0) & (sizes * corners <= DIFFERENCE_NOISE * in_row * in_column)
    if tiny.any():
        places = places or [f"row {row + 1}" for row in range(len(rows))]
        unknowns = unknowns or [f"column {column + 1}" for column in range(rows.shape[1])]
        entries = (f"{rows[i, j]:.2g} ({places[i]}, {unknowns[j]})" for i, j in np.argwhere(tiny))
        warnings.warn(
            f"`rows` has entries that look like the noise of finite differences: {listed(entries, 8)}. "
            "They are taken as real, so those readings depend on those unknowns. If they do not, write 0.",
            InputWarning,
            stacklevel=3,
        )
