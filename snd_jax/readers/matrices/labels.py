"""What a label of a matrix looks like, and which columns label its rows."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snd_jax.errors import InputError
from snd_jax.readers.files.cells import Cell, Row
from snd_jax.readers.quantities.numerals import is_numeric
from snd_jax.readers.tables.words import name

_WORD = re.compile(r"[^\W\d]|[0-9]+[-_.]?[A-DF-Z]|[^\w#.+−-].*[^\W\d_]{2}")  # S1, 10-FT-101, <b>steam</b>
_DATE_OR_TIME = re.compile(r"\d{1,4}([-/])\d\d?\1\d{1,4}\b|\d\d?\.\d\d?\.\d{4}\b|\d\d?:\d\d\b")
_SUMMARY = re.compile(r"(totals?|sum|mean|average|std|stdev|std dev):?", re.IGNORECASE)
# What a row of a matrix stands for, and words for a name. Of the latter, "number" may also end a quantity's.
_THINGS = "unit node block balance equation stream sensor place variable state row dof"
_NAMES = "name label id tag"
_LABEL_WORDS = {*_THINGS.split(), *_NAMES.split(), "index", "no", "nr", "number"}
_PANDAS_INDEX = re.compile(r"unnamed: ?[0-9.]+|level_0|#", re.IGNORECASE)


class Labelled(NamedTuple):
    """A matrix, with the labels that stand to the left of its rows and above its columns."""

    values: np.ndarray
    rows: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None


class RowLabels(tuple[str, ...]):
    """The labels of the rows. `others` are further columns that could be, such as tags beside names."""

    others: tuple[tuple[str, ...], ...] = ()


def is_label(cell: Cell) -> bool:
    """Text that is not a mistyped or missing number."""
    return (
        _WORD.match(cell.text) is not None
        and not (cell.fault or is_numeric(cell))
        and cell.text.casefold() not in ("na", "n/a", "null", "none", "true", "false")
    )


def holds_text(rows: Sequence[Row], column: int) -> bool:
    """Whether every cell of a column is a word, or every cell a date or a time."""
    return all(is_label(row.cell(column)) for row in rows) or (
        len(rows) > 1 and all(_DATE_OR_TIME.match(row.cell(column).text) for row in rows)
    )


def label(text: str) -> str:
    """A cell's text as a label. A stream's number is the same label if a program has saved it as 101.0."""
    if text.isascii() and text.isalnum():
        return text
    whole = re.fullmatch(r"(\d+)(?:[.,]0|\.0{4,})?", text)
    return unicodedata.normalize("NFKC", whole[1]) if whole else name(text)


def could_be_labels(texts: Sequence[str]) -> bool:
    """Whether each text is a word or a whole number, such as that of a stream."""
    return all(text.isdecimal() or (text and not is_numeric(Cell(text))) for text in texts)


def are_distinct(texts: Sequence[str]) -> bool:
    return len(set(texts)) == len(texts) and could_be_labels(texts)


def heads_labels(header: str) -> bool:
    """Whether a header says that its column holds labels, as "Unit/Stream", "NodeLabel" and "Grid ID" do."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:100]).casefold()
    words = [word.removesuffix("s") for word in re.findall(r"[^\W_]+", spaced)]
    if len(words) == 1 and words[0] not in _LABEL_WORDS:  # run together, as in NODEID
        words = next(
            ([thing, words[0][len(thing) :]] for thing in _THINGS.split() if words[0].startswith(thing)),
            words,
        )
    return bool(_PANDAS_INDEX.fullmatch(header)) or (
        bool(words) and (set(words) <= _LABEL_WORDS or words[-1] in _NAMES.split())
    )


def rises_within(values: np.ndarray, groups: Sequence[str]) -> bool:
    """Whether rows share their group's name, and `values` rises from each row to the next of its group."""
    numbers = np.unique(np.array(groups, object), return_inverse=True)[1]
    order = np.argsort(numbers, kind="stable")
    same = np.diff(numbers[order]) == 0
    return bool(same.any() and (np.diff(values[order])[same] > 0).all())


def row_labels(columns: Sequence[Sequence[str]]) -> RowLabels | None:
    """The rows' names from their columns of labels: the first that tells all apart, or else all together."""
    found = [tuple(map(label, texts)) for texts in columns]
    if not found:
        return None
    telling = [labels for labels in found if not _counts(labels)] or found
    distinct = [labels for labels in telling if len(set(labels)) == len(labels) and all(labels)]
    if not distinct:
        distinct = [tuple(map(" ".join, zip(*telling[::-1], strict=True)))]
    if _DATE_OR_TIME.search(distinct[0][0]) and ":" in distinct[0][0]:
        return None  # a colon parts a place from a sensor's type
    labels = RowLabels(distinct[0])
    labels.others = tuple(distinct[1:])
    return labels


def _counts(labels: Sequence[str]) -> bool:
    return labels[0] in ("0", "1") and all(text == str(at) for at, text in enumerate(labels, int(labels[0])))


def refuse_summaries(rows: Sequence[Row]) -> None:
    for row in rows:
        first = next(cell.text for cell in row.cells if cell.text)
        if _SUMMARY.fullmatch(first):
            raise InputError(
                f"row {row.number}: {first!r} looks like a summary. Delete the row, or rename it."
            )
