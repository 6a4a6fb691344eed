"""Which Windows code page a file is in.

A table holds too few words for letter statistics alone. So a code page is considered only if it turns the
bytes into words that one of its languages could have.
"""

import re
from collections.abc import Callable

_LATIN = {
    "cp1252": ["àáâãäåæçèéêëìíîïñòóôõöøùúûüßœµºª"],
    "cp1250": ["ąćęłńóśźżµ", "áäčďéěíĺľňóôŕřšťúůýžµ", "áéíóöőúüűµ", "čćđšžµ", "ăâîşţµ"],
    "cp1254": ["çğıİöşüâîûµ"],
}
_FOREIGN = r"[^\x00-\x7f]"
_LETTER = r"[^\W\d_²³¹¼½¾]"
# A sign inside a word is some other code page's letter.
_BROKEN = re.compile(rf"{_LETTER}(?!{_LETTER}|[‘’·–—×°\xa0]){_FOREIGN}+{_LETTER}|{_FOREIGN}[¹¶¿¾¼¸¨´¯¬¦¤]")


def _words(text: str) -> list[str]:
    return [word for word in re.findall(f"{_LETTER}+", text) if not word.isascii()]


def _latin(text: str, alphabets: list[str]) -> bool:
    words = _words(text)
    letters = {letter for word in words for letter in word if not letter.isascii()}
    return (
        any(letters <= set(alphabet + alphabet.upper()) for alphabet in alphabets)
        and all(len(word) < 3 or re.search("[A-Za-z]", word) for word in words)
        and not _BROKEN.search(text)
        and not re.search(f"{_FOREIGN}{{5}}", text)
    )


def _cyrillic_or_greek(text: str) -> bool:
    """Cyrillic or Greek: few words mix with Latin, or have a capital after a small letter."""
    words = _words(text)
    odd = [
        word
        for word in words
        if re.search("[A-Za-z]", word) or not (word.isupper() or word[1:] == word[1:].lower())
    ]
    return 4 * len(odd) < len(words) and not _BROKEN.search(text)


def _mostly(page: str, first_bytes: range) -> Callable[[str], bool]:
    """East Asian: nine in ten characters lie in the part of the code page that holds those of daily use."""

    def fits(text: str) -> bool:
        codes = [letter.encode(page) for letter in re.findall(_FOREIGN, text) if letter.isalpha()]
        common = [code for code in codes if len(code) == 2 and code[0] in first_bytes]
        common = [code for code in common if code[1] > 0xA0 or page in ("cp932", "cp950")]
        return 10 * len(common) >= 9 * len(codes) > 0

    return fits


_OTHERS: dict[str, Callable[[str], bool]] = {
    "cp1251": _cyrillic_or_greek,
    "cp1253": _cyrillic_or_greek,
    "cp949": _mostly("cp949", range(0xB0, 0xC9)),
    "gb18030": _mostly("gb18030", range(0xB0, 0xD8)),
    "cp950": _mostly("cp950", range(0xA4, 0xC7)),
    "cp932": _mostly("cp932", range(0x81, 0x99)),
}


def code_page(data: bytes) -> str | None:
    """The likeliest code page of bytes that are not UTF-8, or None if none fits or two are too close."""
    sample = b" ".join(
        dict.fromkeys(word for word in re.split(rb"[\s,;]+", data[: 2**20]) if not word.isascii())
    )

    def fits(page: str, test: Callable[..., bool], *more: list[str]) -> bool:
        try:
            return test(sample.decode(page), *more)
        except UnicodeError:
            return False

    for page, alphabets in _LATIN.items():
        if fits(page, _latin, alphabets):
            return page
    pages = [page for page, test in _OTHERS.items() if fits(page, test)]
    # Korean always fits the Chinese code page too, and about six in ten Chinese characters fit the Korean.
    if "cp949" in pages and len(set(re.findall(_FOREIGN, sample.decode("cp949")))) < 8:
        pages = [page for page in pages if page in ("cp1251", "cp1253")]
    if {"cp1251", "cp1253"} <= set(pages):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=["cp1251", "cp1253"]).best()
        return best.encoding if best else None
    return next(iter(pages), None)
