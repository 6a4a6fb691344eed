"""Readings in any form that `snd.reconcile` takes: a mapping, a DataFrame or a file. This loads no JAX."""

import os
import warnings
from typing import Any

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.readers.histories.history import History, read_history
from snd_jax.readers.histories.layouts import with_unit
from snd_jax.reconciliation.meters import Instruments

# A meter whose median reading is this many times its nominal value, or less than its inverse, gets a warning.
FAR_OFF = 20


def history_of(readings: Any, known: Instruments, day_first: bool | None = None) -> History:
    if isinstance(readings, str | os.PathLike):
        history = read_history(
            os.fspath(readings),
            known.recognise,
            list(known.meters),
            lambda name: known.unit_of(known.meters[name].place),
            day_first,
        )
        _warn_of_units(history, known)
        return history
    if not hasattr(readings, "items"):
        raise InputError(
            '`readings` must be a mapping such as {"FT-101": [186.2, 185.7]}, a DataFrame or the path of a '
            f"file, not a {type(readings).__name__}."
        )
    is_frame, columns, unknown = hasattr(readings, "columns"), dict[str, Floats](), []
    times = getattr(readings, "index", None) if is_frame else None
    with located("readings"):
        for key, series in readings.items():
            if is_frame and getattr(series.dtype, "kind", "") == "M":
                times = series
            elif is_frame and not (found := known.recognise(str(key))):
                if with_unit(str(key), known.recognise)[0]:
                    raise InputError(
                        f"the column {key!r} has a unit in its name. Convert it, and drop the unit."
                    )
                unknown += [repr(key)] * (series.dtype.kind in "fiu")
            elif (found := known.find(str(key))) in columns:
                raise InputError(f"{found} is there twice, the second time as {key!r}. Keep one.")
            else:
                columns[found] = _numbers(found, series)
        if not columns:
            raise InputError(f"nothing is named by a tag or a place, such as {listed(known.meters, 6)}.")
        lengths = {len(column): name for name, column in columns.items() if column.ndim}
        if len(lengths) > 1 or 0 in lengths:
            counts = listed(f"{name} has {length}" for length, name in lengths.items())
            raise InputError(f"each series needs the same number of readings, and one at least: {counts}.")
    if unknown:
        message = f"readings: left out, since the plant has no such tag or place: {listed(unknown)}."
        warnings.warn(message, InputWarning, stacklevel=3)
    is_timed = getattr(getattr(times, "dtype", None), "kind", "") == "M"
    values = np.column_stack(np.broadcast_arrays(*columns.values()))
    return History(tuple(columns), values, np.asarray(times, "datetime64[ms]") if is_timed else None)


def _numbers(name: str, series: Any) -> Floats:
    """A number or a series. None, and a word such as "Bad", is a missing reading."""

    def number(cell: Any) -> float:
        try:
            return float(cell)
        except (TypeError, ValueError, OverflowError):
            if any(map(str.isdigit, str(cell))):
                raise InputError(f"{name} has {str(cell)[:40]!r}, which is not a number.") from None
            return np.nan

    try:
        array = np.ma.filled(series.astype(float), np.nan) if np.ma.isMA(series) else np.asarray(series)
    except ValueError:
        array = np.zeros((0, 0))
    if array.ndim > 1 or array.dtype.kind in "cmM":
        raise InputError(f"{name} must be one real number, or a series of them.")
    if array.dtype.kind not in "fiu":
        array = np.array([number(cell) for cell in array.ravel().tolist()]).reshape(array.shape)
    if np.isinf(array).any():
        raise InputError(f"{name} has an infinite reading. Write NaN for one that is missing.")
    return array.astype(np.float64, copy=False)


def _warn_of_units(history: History, known: Instruments) -> None:
    nominal, far = dict(zip(known.plant.places, known.plant.nominal.tolist(), strict=True)), []
    for name, column in zip(history.names, history.values.T, strict=True):
        usual, read = abs(nominal[known.meters[name].place]), np.abs(column[~np.isnan(column)])
        median = float(np.median(read)) if len(read) else 0.0
        if usual > 0 and median and not 1 / FAR_OFF < median / usual < FAR_OFF:
            far.append(f"{name} reads about {median:.4g} for a nominal {usual:.4g}")
    if far:
        message = f"{listed(far, 3)}. Check that the readings are in the plant's units."
        warnings.warn(message, InputWarning, stacklevel=4)
