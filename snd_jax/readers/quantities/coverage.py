"""Coverage factors: how many standard deviations a stated uncertainty spans (JCGM 100, section 6)."""

import re
from statistics import NormalDist

from snd_jax.errors import InputError

_FACTOR = r"[1-9](?:[.,][0-9]+)?"
_LEVEL = r"(?:68|9[0-9])(?:[.,][0-9]+)?"
_CONFIDENCE = r"(?:conf(?:idence|\.)?(?: level| interval| limits?)?|c\.?[li]\b\.?|coverage|level)"
_STATEMENT = re.compile(
    rf"(?:(?:\bat|@|\bwith) ?)?"
    rf"(?:(?<![^\W_])(?:k ?[=:]? ?|coverage factor(?: of| k)? ?[=:]? ?)(?P<k>{_FACTOR})"
    rf"(?![0-9])|(?<![0-9.])(?P<sigmas>{_FACTOR})[ -]?(?:σ|sigmas?\b|sds?\b|std\b|standard deviations?\b)"
    rf"|(?:{_CONFIDENCE} ?[=:]? ?|p ?= ?)?(?<![0-9.])(?P<level>{_LEVEL}) ?%(?: ?{_CONFIDENCE})?"
    rf"|(?<=\bU)(?P<subscript>9[059])\b)",
    re.IGNORECASE,
)


def from_confidence(percent: float) -> float:
    """The coverage factor of a two-sided interval of a Gaussian: 1.96 for 95."""
    if not 50 <= percent < 100:
        raise InputError(f"{percent:g} % is not a confidence level. Write one such as 95 %.")
    return NormalDist().inv_cdf(0.5 + percent / 200)


def split_coverage(text: str) -> tuple[float | None, str]:
    """The coverage factor that `text` states, if any, and the text without that statement.

    A factor goes before a confidence level, since certificates write "k = 2, about 95 %".

    >>> split_coverage("Uncertainty (% k=2)")
    (2.0, 'Uncertainty (% )')
    """
    factors, levels = [], []
    for found in _STATEMENT.finditer(text):
        figure = float(found[str(found.lastgroup)].replace(",", "."))
        if found.lastgroup in ("k", "sigmas"):
            factors.append(figure)
        else:
            levels.append(from_confidence(figure))
    if not factors and not levels:
        return None, text
    return (factors + levels)[0], re.sub(r"[(\[][\s,;]*[)\]]", "", _STATEMENT.sub("", text)).strip(" ,;")
