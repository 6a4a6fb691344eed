"""What a workbook's number format adds to a number: a unit or a currency, and a scale (ECMA-376, 18.8.31)."""

import functools
import operator
import re
from typing import NamedTuple

# Quoted text, an escaped letter, padding or filling, a code in brackets, or any one character.
_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|(?i:general)|[Ee][-+]|.')
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) ?(-?[0-9]+(?:\.[0-9]+)?)\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}


class Shown(NamedTuple):
    """How a format shows a number."""

    affix: str = ""  # the text before and after the digits
    scale: float = 1.0  # what the number is divided by: 1,000 for each comma that ends the digits
    in_percent: bool = False  # whether it is multiplied by 100


def shown_by(style: str, value: float) -> Shown:
    """What the format `style` does to `value`.

    >>> shown_by('#,##0, "k€"', 12000)
    Shown(affix='k€', scale=1000.0, in_percent=False)
    """
    sections = _sections(style[:255])
    if not any(condition for condition, _ in sections):
        # The sections are for positive numbers, negative ones and zero. A zero is often shown as a dash.
        return sections[int(value < 0 and len(sections) > 1)][1]
    fitting = (shown for test, shown in sections if not test or _COMPARISONS[test[1]](value, float(test[2])))
    return next(fitting, Shown())


@functools.lru_cache(256)
def _sections(style: str) -> list[tuple[re.Match[str] | None, Shown]]:
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(style):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    return [(next(filter(None, map(_CONDITION.fullmatch, part)), None), _shown(part)) for part in parts]


def _shown(tokens: list[str]) -> Shown:
    affix, digits = "", ""
    for token in tokens:
        if token[0] in '"\\':
            affix += token[1:].removesuffix('"')
        elif token.startswith("[$"):  # a currency, and after the dash a locale
            affix += token[2:-1].partition("-")[0]
        elif token in "0#?.,":
            digits += token
        elif len(token) == 1:
            affix += token
    commas = sum(map(len, re.findall(r"(?<=[0#?.]),+(?=\.|$)", digits)))
    return Shown(" ".join(affix.split()).strip("()+-−± "), 1000.0 ** min(commas, 9), "%" in tokens)
