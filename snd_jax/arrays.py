"""Checks on the numbers that users hand in. They run on the host, before anything is traced."""

import contextlib
import reprlib
import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snd_jax.errors import InputError, InputWarning

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]

# Asymmetry and negative eigenvalues this small, relative to the diagonal, are round-off.
ROUND_OFF = 1e-10
# Entries typed to three digits can push an eigenvalue of the correlation matrix this far below zero.
ROUNDED = 0.009
# More candidates than this are a mistake: a batch of their masks would not fit in memory.
MOST_CANDIDATES = 10**7


def is_traced(*values: Any) -> bool:
    """Whether any of `values`, or a number within one, is being traced by `jit`, `grad` or `vmap`."""
    jax = sys.modules.get("jax")  # nothing is traced before JAX is loaded
    return jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def numbers(name: str, value: Any) -> Floats:
    """`value` as a finite float64 array of any shape."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        if np.iscomplexobj(value):
            raise InputError(f"`{name}` is complex; give real numbers.")
        array = np.array(value, dtype=np.float64)
    except InputError:
        raise
    except OverflowError:
        raise InputError(f"`{name}` is too large to compute with. Change the units.") from None
    except (TypeError, ValueError) as error:
        if "Tracer" in type(error).__name__:
            raise InputError(
                f"`{name}` is traced, but this criterion needs its numbers. Give it a concrete array, "
                "made outside jit, vmap and grad."
            ) from None
        raise InputError(f"`{name}` must be numbers, in rows of equal length.") from None
    if not np.isfinite(array).all():
        raise InputError(f"`{name}` is not finite{_first(~np.isfinite(array))}.")
    return array


def matrix(name: str, value: Any, *, rows: int | None = None, columns: int | None = None) -> Floats:
    """`value` as a matrix, with the given numbers of rows and columns if any."""
    array = numbers(name, value)
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"`{name}` must be a matrix (a list of rows), not of shape {array.shape}.")
    wanted = (array.shape[0] if rows is None else rows, array.shape[1] if columns is None else columns)
    if array.shape != wanted:
        raise InputError(
            f"`{name}` is {array.shape[0]} × {array.shape[1]}, but must be {wanted[0]} × {wanted[1]}."
        )
    return array


def vector(name: str, value: Any, size: int, *, sign: str | None = None) -> Floats:
    """`value` as `size` numbers; one number stands for all. `sign` is "positive" or "non-negative"."""
    array = numbers(name, value)
    if array.ndim == 0:
        array = np.full(size, array)
    if array.shape != (size,):
        raise InputError(f"`{name}` has shape {array.shape}, but must be one number or {size} of them.")
    wrong = {None: np.zeros(size, bool), "positive": array <= 0, "non-negative": array < 0}[sign]
    if wrong.any():
        raise InputError(f"`{name}` must be {sign}, but is {array[wrong][0]:g}{_first(wrong)}.")
    return array


def number(name: str, value: Any, least: float) -> float:
    """`value` as one number of at least `least`, which may be infinite."""
    if not isinstance(value, int | float | np.number) or not value >= least:
        raise InputError(f"`{name}` must be a number of at least {least:g}, not {reprlib.repr(value)}.")
    return float(value) if value < sys.float_info.max else np.inf


def count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a number of candidates."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= MOST_CANDIDATES:
        raise InputError(
            f"`{name}` must be a whole number from {least} to {MOST_CANDIDATES:,}, not {reprlib.repr(value)}."
        )
    return int(value)


def zeros_and_ones(name: str, masks: Any) -> Bools:
    """`masks`, which are numbers, as booleans."""
    array = np.asarray(masks)
    if (fractional := (array != 0) & (array != 1)).any():
        raise InputError(
            f"`{name}` must hold zeros and ones, not {array[fractional][0]:g}. Round relaxed weights first."
        )
    return array.astype(bool)


def covariance(name: str, value: Any, size: int, *, definite: bool = False) -> Floats:
    """A scalar, a diagonal or a matrix as a symmetric positive (semi)definite matrix.

    If a semidefinite one will do, a matrix that rounding has left slightly indefinite is repaired with a
    warning: its negative eigenvalues become zero, and its diagonal is kept.
    """
    array = numbers(name, value)
    if array.ndim < 2:
        return np.diag(vector(name, array, size, sign="positive" if definite else "non-negative"))
    array = matrix(name, array, rows=size, columns=size)
    diagonal = vector(name, np.diag(array), size, sign="positive" if definite else "non-negative")
    scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    scaled = array / scale / scale[:, None]
    if (lopsided := np.abs(scaled - scaled.T) > ROUND_OFF).any():
        raise InputError(f"`{name}` is not symmetric{_first(lopsided)}.")
    with contextlib.suppress(np.linalg.LinAlgError):  # this settles most cases in a tenth of the time
        np.linalg.cholesky(scaled - 2 * ROUND_OFF * definite * np.eye(size))
        return (array + array.T) / 2
    smallest = np.linalg.eigvalsh(scaled)[0]
    if not definite and -ROUNDED < smallest < -ROUND_OFF:
        return _repaired(name, scaled, diagonal)
    if smallest < (ROUND_OFF if definite else -ROUND_OFF):
        raise InputError(
            f"`{name}` is not positive {'definite' if definite else 'semidefinite'}: scaled to a unit "
            f"diagonal, its smallest eigenvalue is {smallest:.3g}. Check its off-diagonal entries."
        )
    return (array + array.T) / 2


def _repaired(name: str, correlation: Floats, diagonal: Floats) -> Floats:
    eigenvalues, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(eigenvalues, 0.0))
    lengths = np.linalg.norm(root, axis=1)
    root *= (np.sqrt(diagonal) / np.where(lengths > 0, lengths, 1.0))[:, None]
    warnings.warn(
        f"`{name}` is slightly indefinite, probably from rounding: scaled to a unit diagonal, its smallest "
        f"eigenvalue is {eigenvalues[0]:.2g}. It was repaired by raising that to 0 and keeping the diagonal.",
        InputWarning,
        stacklevel=3,
    )
    # Entries that are not linked, even through others, stay exactly uncorrelated.
    linked = correlation != 0
    for _ in range(len(linked).bit_length()):
        linked = linked.astype(float) @ linked > 0
    return root @ root.T * linked


def _first(wrong: Bools) -> str:
    place = [int(index) + 1 for index in np.argwhere(wrong)[0]]
    if len(place) == 2:
        return f" at row {place[0]}, column {place[1]}"
    return f" at entry {place[0]}" if len(place) == 1 else ""
