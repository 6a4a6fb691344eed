"""The numbers of a config's key that names a file."""

import re
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.readers import read_labelled
from snd_jax.readers.files.cells import split_spec
from snd_jax.readers.quantities.coverage import split_coverage
from snd_jax.readers.quantities.ranges import Basis, split_basis

_SQUARE = ("A",)  # matrices whose shape shows at once if a column of labels was read as data
_INTERVAL = re.compile(r"confidence|interval|half.?width|expanded|toleranc|\bCI\b|±|\+/-", re.IGNORECASE)


class Numbers(list[Any]):
    """Nested lists, as a config holds numbers, which NumPy turns into an array without visiting each."""

    def __init__(self, array: Floats, lists: list[Any] | None = None) -> None:
        super().__init__(array.tolist() if lists is None else lists)
        self.array = array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self.array.astype(dtype or np.float64)


class LabelledList(Numbers):
    """Numbers from a file that labels them. `config.labels` puts them in the order of the plant's names.

    `title` is the header above a list.
    """

    def __init__(self, array: Floats, source: str, *axes: tuple[str, ...] | None, title: str = "") -> None:
        super().__init__(array)
        self.source, self.axes, self.title = source, axes, title


def from_file(spec: str, base: Path, key: str, form: Literal["matrix", "list", "covariance"]) -> Any:
    """The numbers of `key` in the form that it takes. For a covariance, one row or column is a diagonal."""
    values, rows, columns = read_labelled(
        spec,
        base,
        balances=key == "matrix",
        any_width=form == "matrix" and key not in _SQUARE,
        symmetric=form == "covariance",
        correlations=key == "correlation",
    )
    if form == "matrix" or (form == "covariance" and values.squeeze().ndim == 2):
        return LabelledList(values, spec, rows, columns) if rows or columns else Numbers(values)
    if values.squeeze().ndim == 2:
        has = f"the columns {listed(map(repr, columns), 6)}" if columns else "several columns"
        raise InputError(
            f"must be one number or one list, not a {values.shape[0]} × {values.shape[1]} matrix. {spec} has "
            f'{has}: name one, as in "{spec}:{columns[-1] if columns else "B"}".'
        )
    if form == "covariance" and values.size == 1:
        return values.item()
    is_column = values.shape[-1] == 1
    labels, title = (rows, (columns or [""])[0]) if is_column else (columns, (rows or [""])[0])
    if key in ("sd", "percent", "variance"):
        with located(spec):
            values = values / _coverage(title, key, spec) ** (2 if key == "variance" else 1)
    labels = labels if values.size > 1 else None
    return (
        LabelledList(values.ravel(), spec, labels, title=title)
        if labels or title
        else Numbers(values.ravel())
    )


def _coverage(title: str, key: str, spec: str) -> float:
    """How many standard deviations the figures under a header span, with a warning unless it is plainly 1."""
    factor, rest = split_coverage(title[:200])
    if split_basis(rest)[0] not in (None, Basis.READING):
        raise InputError(f"{title!r} is a share of the range. Give it as `percent_of_range`, with `range`.")
    doubts = [f"is divided by its coverage factor, {factor:.3g}"] if factor and factor != 1 else []
    if not factor and _INTERVAL.search(title):
        doubts.append(
            "states no confidence level, so it is taken as one standard deviation. If it is a bound, add "
            "its confidence level to the header, such as (95 %) or (k=2)"
        )
    if key == "sd" and "%" in rest:
        doubts.append("is in percent, but `sd` is absolute. If it is relative, give it as `percent`")
    for doubt in doubts:
        warnings.warn(f"{split_spec(spec)[0]}: the column {title!r} {doubt}.", InputWarning, stacklevel=2)
    return factor or 1.0
