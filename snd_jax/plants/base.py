"""What every plant has: places where a sensor can go."""

import html
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax.arrays import Floats
from snd_jax.errors import InputError, listed, suggest

MOST_PLACES = 5000  # of a plant that is held as dense matrices
SHOWN = 12  # places in a notebook


@dataclass(frozen=True, eq=False)
class Plant:
    places: tuple[str, ...]
    nominal: Floats  # the usual reading at each place; NaN where it is not given

    def _summary(self) -> str:
        return f"{len(self.places)} places ({listed(self.places, 6)})"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._summary()}>"

    def __init_subclass__(cls) -> None:
        # A dataclass keeps a repr that it finds in the class, and would otherwise print every matrix.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def _columns(self) -> dict[str, Sequence[Any]]:
        return {"place": self.places, "nominal": self.nominal.tolist()}

    def _repr_html_(self) -> str:
        """The summary and the first places as a table, for a notebook."""

        def row(tag: str, cells: Iterable[Any]) -> str:
            texts = (
                cell if isinstance(cell, str) else "" if cell is None or np.isnan(cell) else f"{cell:.6g}"
                for cell in cells
            )
            return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

        columns, hidden = self._columns(), len(self.places) - SHOWN
        shown = zip(*(column[:SHOWN] for column in columns.values()), strict=True)
        table = row("th", columns) + "".join(row("td", cells) for cells in shown)
        rest = f"<p>and {hidden:,} more</p>" if hidden > 0 else ""
        return f"<p>{html.escape(repr(self)[1:-1])}</p><table>{table}</table>{rest}"


def labels(key: str, given: Sequence[str] | None, size: int, prefix: str) -> tuple[str, ...]:
    """`size` distinct names: those given under `key`, or prefix1, prefix2, ..."""
    if size > MOST_PLACES:
        raise InputError(
            f"The plant has {size} `{key}`, and the limit is {MOST_PLACES}. Design it a section at a time."
        )
    if given is None:
        return tuple(f"{prefix}{index + 1}" for index in range(size))
    if len(given) != size:
        raise InputError(f"`{key}` has {len(given)} names, but the plant needs {size}.")
    return distinct(key, given)


def distinct(key: str, given: Sequence[str]) -> tuple[str, ...]:
    """The names under `key`, none of which may stand twice."""
    for name, times in Counter(given).items():
        if times > 1:
            raise InputError(f"`{key}` has the name {name!r} {times} times. Give each its own name.")
    return tuple(given)


def positions(key: str, wanted: Sequence[str], known: Sequence[str]) -> list[int]:
    """Where each name under `key` stands among `known`."""
    index = {name: position for position, name in reversed(list(enumerate(known)))}
    for name in distinct(key, wanted):
        if name not in index:
            raise InputError(f"`{key}` names {name!r}, which the plant does not have. {suggest(name, known)}")
    return [index[name] for name in wanted]
