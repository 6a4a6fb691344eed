"""Numbers as people type them: decimal commas, thousands separators, percent signs, currencies, units."""

import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from snd_jax.errors import InputError
from snd_jax.readers.files.cells import Cell, place
from snd_jax.readers.quantities.units import (
    CURRENCY,
    FRACTION_UNITS,
    currency,
    flow_unit,
    same_unit,
    split_multiple,
    unit_name,
)

_NUMERAL = re.compile(
    rf"(?P<sign>[-+±]|\+/-)? ?(?:(?P<before>k?(?:{CURRENCY})|%) *)?(?P<late_sign>-)?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)(?:[ED](?P<exponent>[-+]?[0-9]+))?"
    r" *(?P<after>%|(?:[^\W\d_]|[$€£¥₹₩₽]).{0,24})?",
    re.IGNORECASE,
)
_MULTIPLES = {"k": 1e3, "K": 1e3, "m": 1e6, "M": 1e6, "MM": 1e6}
_RATIO = re.compile(r"[^\W\d_][\w³]*/[^\W\d_]+")
# Most cells are bare digits, with a point that cannot be a thousands separator.
_PLAIN = re.compile(r"-?(?![1-9][0-9]{0,2}\.[0-9]{3}$)[0-9]+(\.[0-9]+)?")
_TYPOGRAPHY = str.maketrans("−–－’％．０１２３４５６７８９", "---'%.0123456789")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity|∞)", re.IGNORECASE)
_THREES = r"[1-9][0-9]{{0,2}}([{}' ])[0-9]{{3}}(?:\1[0-9]{{3}})*"
_LAKHS = r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
# By decimal mark: plain or grouped digits, then the fraction.
_DIGITS = {
    ".": re.compile(rf"(?:[0-9]*|{_THREES.format(',')}|{_LAKHS})(?:\.[0-9]*)?"),
    ",": re.compile(rf"(?:[0-9]*|{_THREES.format('.')})(?:,[0-9]*)?"),
}


class Number(NamedTuple):
    """A value, and the "%", currency or unit that was written with it."""

    value: float
    unit: str = ""


def is_numeric(cell: Cell) -> bool:
    """Whether a cell was meant as a number, even one that will be refused."""
    return bool(cell.number is not None or _readings(cell.text)[0] or _NOT_FINITE.fullmatch(cell.text))


def written_unit(cell: Cell) -> str:
    """The unit that is written with a number, or that its format shows."""
    return _readings(cell.text)[1] or unit_name(cell.affix)


def decimal_mark(
    cells: Iterable[tuple[int, int, Cell]], delimiter: str | None, address: Callable[[int, int], str] = place
) -> str | None:
    """The decimal mark that a file's numbers, given as (row, column, cell), show; None if they leave it open.

    A number that can be read in only one way (0.5, 1,25, 1.800,00) decides. Failing that, "$1,800" and
    "1.800 €" are thousands, and an unquoted 1.234 between commas is a decimal.
    """
    proofs: dict[str, str] = {}
    hints = set()
    for row, column, cell in cells:
        if cell.number is not None or not ("." in cell.text or "," in cell.text):
            continue
        readings, unit = _readings(cell.text)
        if len(readings) == 1:
            (mark,) = readings
            if mark not in proofs:
                proofs[mark] = f"{cell.text!r} in {address(row, column)}"
        elif readings:
            written, other = (",", ".") if "," in cell.text else (".", ",")
            if unit == "%":
                hints.add(written)
            elif unit.removeprefix("k") in ("$", "USD", "GBP"):
                hints.add(".")
            elif currency(unit) and unit[0] not in "kM":
                hints.add(other)
            elif delimiter == "," and written == ".":
                hints.add(".")
    if len(proofs) > 1:
        raise InputError(
            f"{proofs['.']} implies a decimal point, but {proofs[',']} a decimal comma. Use one throughout."
        )
    marks = set(proofs) or hints
    return marks.pop() if len(marks) == 1 else None


def to_number(cell: Cell, mark: str | None, column_unit: str = "") -> Number:
    """The finite number in a cell, read with the file's decimal mark. `column_unit` is its header's unit."""
    text = cell.text
    if cell.fault:
        raise InputError(cell.fault)
    if cell.number is not None:
        return Number(cell.number, "%") if text.endswith("%") else _formatted(cell.number, cell, column_unit)
    if not text:
        raise InputError("the cell is empty. Write a number, 0 if that is meant.")
    readings, unit = _readings(text)
    if _NOT_FINITE.fullmatch(text) or not all(map(math.isfinite, readings.values())):
        raise InputError(f"{text!r} is not a finite number. Write the value.")
    if not readings:
        raise InputError(f"{text[:40]!r} is not a number. Write one plain number, such as 1800 or 2.5.")
    if mark in readings:
        return Number(readings[mark], unit)
    low, high = min(readings.values(), key=abs), max(readings.values(), key=abs)
    if low != high:
        raise InputError(
            f"{text!r} is ambiguous: its separator may mark thousands or decimals, and no other number "
            f"in the file tells which. Write {high:.0f} or {low:.4f}."
        )
    return Number(low, unit)


def _formatted(stored: float, cell: Cell, column_unit: str) -> Number:
    """A workbook's number, in the unit and the scale that its format shows."""
    if not cell.affix and cell.scale == 1:
        return Number(stored)
    shown = stored / cell.scale
    unit = cell.affix if cell.affix in FRACTION_UNITS else unit_name(cell.affix)
    if unit and not (currency(unit) or flow_unit(unit) or unit in FRACTION_UNITS or _RATIO.fullmatch(unit)):
        unit = ""
    multiple, money = split_multiple(unit) if currency(unit) else (1.0, "")
    if cell.affix == "k" or (cell.scale > 1 and cell.affix in _MULTIPLES):
        multiple = _MULTIPLES[cell.affix]
    in_header, header_money = split_multiple(column_unit) if currency(column_unit) else (1.0, "")
    if in_header > 1 and multiple in (1, in_header) and same_unit(money or header_money, header_money):
        return Number(shown)  # under "Cost (k$)", both 12 and $12 are 12 k$
    if multiple > 1 and (multiple == cell.scale or not unit):
        unit, shown = money, shown * multiple
    elif cell.scale > 1 and (not unit or money):
        raise InputError(
            f"the cell holds {stored:.15g}, but its number format shows {shown:.15g}, and no unit tells "
            "which is meant. Format it as a plain number."
        )
    if unit and column_unit and not same_unit(unit, column_unit):
        raise InputError(
            f"its number format says {unit}, but its column is in {column_unit}. Correct one or the other."
        )
    return Number(shown, column_unit if unit and column_unit else unit)


def _readings(text: str) -> tuple[dict[str, float], str]:
    """The value under each decimal mark that fits, and the unit."""
    if plain := _PLAIN.fullmatch(text):
        return dict.fromkeys("." if plain[1] else ".,", float(text)), ""
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):  # accountants' negatives
        text = "-" + text[:-1].removeprefix("(")
    found = _NUMERAL.fullmatch(text.removeprefix("'"))
    if not found or (found["sign"] and found["late_sign"]):
        return {}, ""
    unit = _unit(found["before"] or "", found["after"] or "")
    if unit is None:
        return {}, ""
    sign = "-" if "-" in (found["sign"], found["late_sign"]) else ""
    digits, readings = found["digits"], {}
    for mark, pattern in _DIGITS.items():
        whole, _, fraction = digits.partition(mark)
        grouped = bool(whole) and not whole.isdigit()
        if pattern.fullmatch(digits) and not (grouped and found["exponent"]):
            whole = re.sub(r"\D", "", whole) if grouped else whole
            readings[mark] = float(f"{sign}{whole}.{fraction}e{found['exponent'] or 0}")
    return readings, unit


def _unit(before: str, after: str) -> str | None:
    """The unit that stands around a number, or None if that text is not one."""
    if before and after:
        return currency(before + after) if after in ("k", "K", "M") else None
    text = before or after
    if text == "" or text in FRACTION_UNITS:
        return text
    # "1A" and "2t" are more often names than amounts, so a flow unit needs its time.
    known = flow_unit(text) or ""
    is_rate = "/" in known or known in ("gpm", "bpd", "kW", "MW", "GW")
    return unit_name(text) if is_rate or currency(text) or _RATIO.fullmatch(text) else None
