"""What a data sheet's percentage is a share of, and a meter's range."""

import re
from enum import Enum


class Basis(Enum):
    """What an accuracy in percent refers to."""

    READING = "the reading"
    FULL_SCALE = "full scale"  # the top of the range to which the meter is set
    SPAN = "span"  # from the bottom of that range to its top
    LIMIT = "the upper range limit"  # the highest top that can be set
    POINTS = "percentage points"  # of a grade that is itself in percent


OF_RANGE = (Basis.FULL_SCALE, Basis.SPAN, Basis.LIMIT)


def _dotted(letters: str) -> str:
    """An abbreviation with or without its points, such as FS or f.s."""
    return r"\.? ?".join(letters) + r"\.?"


_WORDS = {
    Basis.LIMIT: rf"upper[ _]range[ _]limit|{_dotted('url')}",
    Basis.FULL_SCALE: (
        r"full[-_ ]?(?:scale|range)(?:[ _](?:value|output|deflection|range|reading|flow))?"
        r"|upper[ _]range(?:[ _]value)?"
        r"|(?:max(?:imum|\.)?|end)[ _](?:of[ _])?(?:flow(?:[ _]rate)?|value|scale|range)"
        rf"|scale|q[ _]?max|{_dotted('ofs')}|{_dotted('fs')}(?:[dorv]\.?)?|{_dotted('urv')}|v\. ?e\.?"
    ),
    Basis.SPAN: r"(?:(?:calibrated|set|measuring|measurement|adjusted)[ _])?(?:span|range)",
    Basis.READING: (
        r"(?:actual[ _])?(?:readings?|(?:flow[ _])?rate|flow)|(?:measured|indicated|actual)[ _](?:value|flow)"
        r"|rdg?\.?|o\.? ?r\.|m\.?v\.?|v\. ?m\.?|rel(?:ative|\.)?"
    ),
    Basis.POINTS: r"abs(?:olute|\.)?|points?|pts?\.?|p\.?p\.?",
}
_PHRASE = r"(?:of[ _])?(?:the[ _])?(?:{})(?![^\W_])".format(
    "|".join(f"(?P<{basis.name}>{words})" for basis, words in _WORDS.items())
)
_AFTER_PERCENT = re.compile(rf"(?P<sign>%|percent(?:age)?|pct)[ _)\],]{{0,3}}[(\[]?{_PHRASE}", re.IGNORECASE)
_ALONE = re.compile(rf"[±(\[ ]*(?:%|percent)? ?[(\[]?{_PHRASE}[)\]]?", re.IGNORECASE)
_ANYWHERE = re.compile(rf"(?<![^\W_]){_PHRASE}", re.IGNORECASE)
_MENTION = re.compile(r"full[- ]?scale|(?:%|\bof) ?(?:the )?(?:span|range|F\.?S|UR[LV])", re.IGNORECASE)
# Between the two ends of a range. A hyphen that follows a digit is no minus sign.
_UP_TO = re.compile(r"(?<=[^\seE]) *(?:\.{2,3}|…|–|—|~|\bto\b|-) *(?=[-+]?[.,]?[0-9])")


def _basis(found: re.Match[str]) -> Basis:
    return next(basis for basis in Basis if found[basis.name])


def split_basis(text: str) -> tuple[Basis | None, str]:
    """What the percentage in a header or a cell is said to be of, and the text without those words.

    >>> split_basis("±0.5% F.S.")
    (<Basis.FULL_SCALE: 'full scale'>, '±0.5%')
    """
    found = _AFTER_PERCENT.search(text, 0, 300)
    if not found:
        return None, text
    between = text[found.end("sign") : found.start(_basis(found).name)]
    rest = text[found.end() :]
    if "(" in between or "[" in between:
        rest = re.sub(r"[)\]]", "", rest, count=1)
    return _basis(found), (text[: found.end("sign")] + re.sub(r"[^)\]]", "", between) + rest).strip()


def split_range_basis(header: str) -> tuple[Basis | None, str]:
    """`split_basis` for words about the range that stand anywhere, as in "Full-scale accuracy (%)"."""
    found = next((found for found in _ANYWHERE.finditer(header) if _basis(found) in OF_RANGE), None)
    return (_basis(found), header[: found.start()] + header[found.end() :]) if found else (None, header)


def stated_basis(text: str) -> Basis | None:
    """The basis in a cell that says nothing else, such as "of full scale" or "% o.r."."""
    found = _ALONE.fullmatch(text[:100])
    return _basis(found) if found else None


def mentions_range(text: str) -> bool:
    """Whether a remark speaks of a share of the range."""
    return _MENTION.search(text, 0, 500) is not None


def range_ends(text: str) -> list[str]:
    """The two ends of a range such as "0 to 120 t/h", or its top alone."""
    return _UP_TO.split(text[:100], maxsplit=1)
