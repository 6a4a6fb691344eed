"""Dates and times in their usual spellings. A whole column decides the order of day and month."""

import functools
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snd_jax.errors import InputError

Times = NDArray[np.datetime64]

DAY = 86_400_000  # milliseconds
# How each month's name begins in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTHS = (
    "jan ene gen|feb fev|mar mrz mrt maa|apr avr abr|may mai mag mei|jun juin giu|jul juil lug|aug aou ago|"
    "sep set|oct okt out ott|nov|dec dez dic"
)
_MONTH = {start: number for number, starts in enumerate(_MONTHS.split("|"), 1) for start in starts.split()}
_CLOCK = re.compile(
    r"(?:^|[ t_,;@-]+|(?<=\d):)(?:at )?"
    r"(?P<h>\d\d?)(?:[:h](?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.? ?m))"
    r" ?(?:(?P<half>[ap])\.? ?m\.?|uhr|h)? ?(?P<zone>z|utc|gmt|[a-z]{1,3}[sde]t)? ?"
    r"(?:(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?$"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _-]?(\d\d):?(\d\d):?(\d\d)?(z)?)?")
_DOTTED_CLOCK = re.compile(r"(?<=\d )(\d\d?)\.(\d\d)(?:\.(\d\d))?$")
_NUMERIC = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,4}) ?([-/.年 ]) ?(\d\d?) ?[-/.月 ] ?(\d{1,4})[日.]?")
_SERIAL = re.compile(r"\d+(?:[.,]\d+)?")
_PERIOD = re.compile(r"(\d+(?:\.\d+)?)? ?([a-z]+)", re.IGNORECASE)
_PERIODS = {
    spelling: length
    for length, spellings in {
        1000: "s sec second",
        60_000: "min minute",
        3_600_000: "h hr hour",
        DAY: "d day",
        7 * DAY: "w wk week",
    }.items()
    for spelling in spellings.split()
}


class _Stamp(NamedTuple):
    days: dict[str, int]  # since 1970, for each order of day, month and year that gives a date
    clock: int  # milliseconds since midnight
    offset: int | None  # from UTC, in minutes


def _day(year: int, month: int, day: int) -> int | None:
    try:
        full = year if year > 99 else year + (2000 if year < 70 else 1900)
        return date(full, month, day).toordinal() - 719_163 if 1900 <= full < 2200 else None
    except ValueError:
        return None


@functools.lru_cache(4096)
def _days(text: str) -> dict[str, int]:
    """The days that a date can mean, by order. The order is "" if the spelling leaves no doubt."""
    options: dict[str, tuple[int, int, int]] = {}
    if found := _NUMERIC.fullmatch(text):
        first, second, third = int(found[1]), int(found[3]), int(found[4])
        if len(found[1]) == 4:
            options[""] = first, second, third
        elif len(found[4]) in (2, 4):
            options = {"dmy": (third, second, first), "mdy": (third, first, second)}
            options |= {"ymd": (first, second, third)} if len(found[4]) == 2 else {}
    else:
        words = re.findall(r"[a-z]+", unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode())
        months = [month for word in words if (month := _MONTH.get(word[:4]) or _MONTH.get(word[:3]))]
        numbers = re.findall(r"\d+", text)
        if months and len(numbers) == 2 and max(map(len, numbers)) <= 4:
            day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
            options[""] = int(year), months[-1], int(day)
    return {order: day for order, parts in options.items() if (day := _day(*parts)) is not None}


@functools.lru_cache(4096)
def _stamp(text: str) -> _Stamp | None:
    """None if the text is neither a date nor a time of day. A time of day alone has no `days`."""
    text = " ".join(text[:80].casefold().removeprefix("'").split())
    if found := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*(part or "00" for part in found.groups())) + (found[7] or "")
    text = _DOTTED_CLOCK.sub(lambda found: ":".join(found.groups("00")), text) if ":" not in text else text
    if not (found := _CLOCK.search(text)):
        return _Stamp(days, 0, None) if (days := _days(text)) else None
    hour, minute, second = int(found["h"]), int(found["m"] or 0), float((found["s"] or "0").replace(",", "."))
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"] == "p")
    clock, days = round(1000 * (3600 * hour + 60 * minute + second)), _days(text[: found.start()])
    if minute > 59 or second >= 61 or clock > DAY or (found.start() and not days):
        return None
    offset = 0 if found["zone"] in ("z", "utc", "gmt") else None
    if found["sign"]:
        offset = int(found["sign"] + "1") * (60 * int(found["zh"]) + int(found["zm"] or 0))
    return _Stamp(days, clock, offset)


def is_date(text: str) -> bool:
    return bool((stamp := _stamp(text)) and stamp.days)


def is_clock(text: str) -> bool:
    """Whether the text is a time of day without a date."""
    return bool((stamp := _stamp(text)) and not stamp.days)


def serial(text: str) -> str | None:
    """In ISO 8601, the time that a number stands for: a spreadsheet's days, or Unix time, from 1982 on."""
    if not _SERIAL.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    if 30_000 < value < 80_000:
        return str(np.datetime64(round((value - 25_569) * 86_400), "s"))
    for unit in (1e3, 1.0, 1e-3, 1e-6):
        if 4e11 < value * unit < 4e12:
            return f"{np.datetime64(round(value * unit), 'ms')}Z"
    return None


def read_times(
    texts: Sequence[str], where: Callable[[int], str], day_first: bool | None
) -> tuple[Times, str]:
    """The times, and their offset from UTC as ISO 8601 writes it, or "". Several offsets become UTC."""
    stamps, orders = [], {"dmy", "mdy", "ymd"} if day_first is None else {"dmy" if day_first else "mdy"}
    for index, text in enumerate(texts):
        stamp = _stamp(text)
        if stamp is None or not stamp.days:
            raise InputError(f"{where(index)}: {text[:40]!r} is not a date. Write it as in 2025-03-31 14:00.")
        if "" not in stamp.days and not (orders := orders & stamp.days.keys()):
            others = "the dates above it" if day_first is None else "was asked for"
            raise InputError(
                f"{where(index)}: {text!r} has day and month in another order than {others}. "
                "Write every date in one way."
            )
        stamps.append(stamp)
    days = {order: np.array([s.days.get("", s.days.get(order)) for s in stamps]) for order in sorted(orders)}
    chosen = _one_order(days, texts, where)
    offsets = {stamp.offset for stamp in stamps}
    if None in offsets and len(offsets) > 1:
        index = next(index for index, stamp in enumerate(stamps) if stamp.offset is None)
        raise InputError(f"{where(index)}: {texts[index]!r} has no time zone, but others have. Give it one.")
    shift = 60_000 * np.array([stamp.offset for stamp in stamps]) if len(offsets) > 1 else 0
    times = chosen * DAY + np.array([stamp.clock for stamp in stamps]) - shift
    return times.astype("datetime64[ms]"), zone_name(offsets.pop() if len(offsets) == 1 else 0)


def _one_order(
    days: dict[str, NDArray[np.int64]], texts: Sequence[str], where: Callable[[int], str]
) -> NDArray:
    # 25-01-31 may begin with its year. Read the wrong way round, a few weeks would span decades.
    if "ymd" in days:
        year_first = days.pop("ymd")
        if all(10 * np.ptp(year_first) < np.ptp(other) for other in days.values()):
            return year_first
    if len(days) == 2 and (differ := np.flatnonzero(days["dmy"] != days["mdy"])).size:
        text = texts[index := int(differ[0])]
        if not re.search(r"\d\. ?\d\d?\. ?\d\d", text.partition(":")[0]):  # with dots, the day comes first
            one, other = (f"{np.datetime64(int(day[index]), 'D').item():%d %B}" for day in days.values())
            raise InputError(
                f"{where(index)}: {text!r} is ambiguous: it may be {one.lstrip('0')} or {other.lstrip('0')}, "
                "and no other date tells the order of day and month. Say which with --day-first or "
                "--month-first (in Python, `day_first`), or write the dates as in 2025-03-31."
            )
    return next(iter(days.values()))


def zone_name(minutes: int | None) -> str:
    if minutes is None:
        return ""
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def period(text: str) -> np.timedelta64:
    """A length of time such as "1D", "8h" or "15 min"."""
    found = _PERIOD.fullmatch(text.strip()[:20])
    unit = found and (
        _PERIODS.get(found[2].casefold()) or _PERIODS.get(found[2].casefold().removesuffix("s"))
    )
    if not found or not unit or found[2].casefold() == "ms" or not 1000 <= float(found[1] or 1) * unit < 1e13:
        raise InputError(
            f"{text!r} is not a period. Write a number with s, min, h, D or W, as in 1D or 30min."
        )
    return np.timedelta64(round(float(found[1] or 1) * unit), "ms")
