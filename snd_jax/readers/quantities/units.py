"""Units of flow in the spellings of plants, and currencies.

Spellings are brought to one form here, since Pint would take several for something else: to it, `mt` is a
thousandth of a tonne and `bbl` is not an oil barrel. Pint is loaded only when two units differ.
"""

import contextlib
import functools
import re
import unicodedata
from typing import Any

from snd_jax.errors import InputError

# Each amount as we print it: its definition in Pint's words, and its other spellings in lower case.
_AMOUNTS = {
    "g": ("gram", "gm grams"),
    "kg": ("kilogram", "kgs kilograms"),
    "t": ("metric_ton", "te dmt tonne tonnes metricton metrictons"),
    "kt": ("1000 * metric_ton", "ktonne ktonnes"),
    "Mt": ("1e6 * metric_ton", ""),
    "lb": ("pound", "lbs lbm pounds"),
    "klb": ("1000 * pound", "klbs klbm"),
    "short ton": ("short_ton", "st shortton shorttons"),
    "long ton": ("long_ton", "longton longtons"),
    "m3": ("meter ** 3", "cum cbm"),
    "L": ("liter", "ltr liter liters litre litres dm3"),
    "mL": ("milliliter", "cc cm3"),
    "kL": ("kiloliter", ""),
    "ML": ("megaliter", ""),
    "ft3": ("foot ** 3", "cuft cf"),
    "gal": ("gallon", "usgal gallon gallons"),
    "kgal": ("1000 * gallon", ""),
    "Mgal": ("1e6 * gallon", ""),
    "MMgal": ("1e6 * gallon", ""),
    "impgal": ("imperial_gallon", "igal ukgal"),
    "Mimpgal": ("1e6 * imperial_gallon", ""),
    "acre-ft": ("43560 * foot ** 3", "acreft"),
    "bbl": ("oil_barrel", "barrel barrels"),
    "kbbl": ("1000 * oil_barrel", ""),
    "mol": ("mole", "gmol mole"),
    "kmol": ("kilomole", "kgmol kgmole kmole"),
    "lbmol": ("453.59237 * mole", "lbmole"),
    "Nm3": ("normal_gas", "ncum"),
    "kNm3": ("1000 * normal_gas", ""),
    "Sm3": ("standard_gas", "scm scum"),
    "kSm3": ("1000 * standard_gas", ""),
    "scf": ("us_standard_gas", "scuft"),
    "Mscf": ("1000 * us_standard_gas", "kscf"),
    "MMscf": ("1e6 * us_standard_gas", "mmscuft"),
    "kJ": ("kilojoule", ""),
    "MJ": ("megajoule", ""),
    "GJ": ("gigajoule", ""),
    "kcal": ("kilocalorie", ""),
    "Gcal": ("gigacalorie", ""),
    "Btu": ("Btu", ""),
    "MMBtu": ("1e6 * Btu", ""),
    "kWh": ("kilowatt_hour", ""),
    "MWh": ("megawatt_hour", ""),
    "GWh": ("gigawatt_hour", ""),
    "kW": ("kilowatt", ""),
    "MW": ("megawatt", ""),
    "GW": ("gigawatt", ""),
}
_TIMES = {
    "s": ("second", "sec second"),
    "min": ("minute", "minute"),
    "h": ("hour", "hr hrs hour"),
    "d": ("day", "day"),
    "yr": ("operating_year", "a y year annum"),
}
# Quantities that no fixed factor turns into another: gas at three reference states, and a plant's year.
_BASE_UNITS = ("normal_gas", "standard_gas", "us_standard_gas", "operating_year")
_ABBREVIATIONS = {
    "tph": "t/h",
    "dtph": "t/h",
    "dmtph": "t/h",
    "mtph": "t/h",
    "tpd": "t/d",
    "mtpd": "t/d",
    "tpa": "t/yr",
    "ktpa": "kt/yr",
    "stph": "short ton/h",
    "pph": "lb/h",
    "kpph": "klb/h",
    "gpm": "gal/min",
    "usgpm": "gal/min",
    "gph": "gal/h",
    "gpd": "gal/d",
    "igpm": "impgal/min",
    "mgd": "Mgal/d",
    "imgd": "Mimpgal/d",
    "afd": "acre-ft/d",
    "lps": "L/s",
    "lpm": "L/min",
    "lph": "L/h",
    "mld": "ML/d",
    "cms": "m3/s",
    "cmh": "m3/h",
    "cmd": "m3/d",
    "cfs": "ft3/s",
    "cfm": "ft3/min",
    "bpd": "bbl/d",
    "bph": "bbl/h",
    "kbpd": "kbbl/d",
    "scfm": "scf/min",
    "scfh": "scf/h",
    "scfd": "scf/d",
    "mscfd": "Mscf/d",
    "mmscfd": "MMscf/d",
}
# Amounts with two meanings, and the times with which custom leaves only one: that of `_AMOUNTS`.
_AMBIGUOUS = {
    "ton": ("a metric or a short ton. Write t or short ton", ""),
    "LT": ("litres or long tons. Write L or long ton", "s min"),
    "MT": ("tonnes or millions of tonnes. Write t or Mt", "s min h d"),
    "Mlb": ("a thousand or a million pounds. Write klb or lb", ""),
    "Mgal": ("a thousand or a million gallons. Write kgal or MMgal", "d"),
    "Mbbl": ("a thousand or a million barrels. Write kbbl or bbl", ""),
    "ML": ("millilitres or megalitres. Write mL or m3", "d yr"),
}
_AMOUNT_NAMES = {
    spelling: name
    for name, (_, others) in _AMOUNTS.items()
    for spelling in [name.casefold()] * (name not in ("Mt", "ML")) + others.split()
} | {"ton": "ton", "tons": "ton", "mlb": "Mlb", "mbbl": "Mbbl", "lt": "LT", "mt": "MT"}
_TIME_NAMES = {spelling: name for name, (_, others) in _TIMES.items() for spelling in [name, *others.split()]}

# What a component's figure is divided by to give a fraction.
FRACTION_UNITS = {"%": 100.0, "ppm": 1e6, "g/t": 1e6, "mg/kg": 1e6, "g/kg": 1e3, "ppb": 1e9}

CURRENCY = (
    r"(?:US|[RCA])?\$|[€£¥₹₩₽]|USD|EUR(?:OS?)?|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|SEK|NOK|DKK|PLN|ZAR|MXN|SGD"
    r"|NZD|KRW|CZK|kr\.?|zł"
)
_CODES = {"US$": "USD", "€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "C$": "CAD", "A$": "AUD"}
_CODES |= {"R$": "BRL", "₹": "INR", "₩": "KRW", "KR": "kr", "KR.": "kr", "ZŁ": "PLN"}
_DOLLARS = {"USD", "CAD", "AUD", "SGD", "NZD", "MXN"}
_THOUSANDS = r"k|t|thousands?(?:of)?|[x×]?1[,.']?000|'?000s?"
_MILLIONS = r"mm?|mio\.?|millions?(?:of)?"
_MONEY = re.compile(
    rf"(?:({_THOUSANDS})|({_MILLIONS}))??({CURRENCY}),?(?:({_THOUSANDS})|({_MILLIONS}))?", re.IGNORECASE
)


@functools.lru_cache(1024)
def flow_unit(text: str) -> str | None:
    """The one spelling of a unit that we know, such as "kg/h" for "KG/HR" or "kg h⁻¹"; otherwise None."""
    unit = unicodedata.normalize("NFKC", text).replace("−", "-").replace("^", "").replace("**", "").strip()
    if unit.casefold() in _ABBREVIATIONS:
        return unit.casefold() if unit.casefold() in ("gpm", "bpd") else _ABBREVIATIONS[unit.casefold()]
    unit = re.sub(r"[ .·*]([a-z]+)-1$", r"/\1", re.sub(r"(?i)[ _]per[ _]|_", "/", unit))
    amount, slash, time = unit.replace(" ", "").partition("/")
    time = _TIME_NAMES.get(time.casefold(), "")
    name = amount if amount in _AMOUNTS else _AMOUNT_NAMES.get(amount.casefold())
    name = "ML" if amount == "Ml" else name
    if name is None or (slash and not time):
        return None
    if name in ("LT", "MT") and not _is_ambiguous(name, time):
        name = "L" if name == "LT" else "t"
    return name + slash + time


def _is_ambiguous(amount: str, time: str) -> bool:
    return amount in _AMBIGUOUS and time not in _AMBIGUOUS[amount][1].split() and bool(time or amount != "MT")


@functools.lru_cache(1024)
def currency(text: str) -> str | None:
    """The one spelling of a currency, such as "EUR" for "€", with k or M in front for a multiple."""
    found = _MONEY.fullmatch(text.replace(" ", ""))
    if not found:
        return None
    prefix = "k" if found[1] or found[4] else "M" if found[2] or found[5] else ""
    return prefix + _CODES.get(found[3].upper(), found[3].upper())


def unit_name(text: str) -> str:
    """The one spelling of "%", a currency or a flow unit. An unknown ratio is kept, and other text is ""."""
    text = re.sub(r"\+/-|±|(?<![\w.])[0-9.]+ ?% ?(?=[^\W\d])", "", text).strip()  # "at 80 % load" is no unit
    if re.search(r"%|percent|pct", text, re.IGNORECASE):
        return "%"
    if known := currency(text) or flow_unit(text):
        return known
    # "t/h dry", "EUR 2024" and "$/meter" begin with a unit. What follows must not change its size.
    first, *rest = re.split(r"[\s,;]+", text)
    if not re.search(r"(?i)000|10\^|\b(k|std|standard|normal|[sn]tp)\b", " ".join(rest)):
        rate = flow_unit(first) if "/" in first or first.casefold() in _ABBREVIATIONS else None
        if known := rate or currency(re.sub(r"(?i)/(unit|meter|sensor|each|ea|pc)$", "", first)):
            return known
    return text.replace(" ", "") if "/" in text else ""


def split_multiple(money: str) -> tuple[float, str]:
    """The multiple in front of a currency, and the currency: 1000 and "EUR" for "kEUR"."""
    if money[0] in "kM" and re.fullmatch(CURRENCY, money[1:]):
        return {"k": 1e3, "M": 1e6}[money[0]], money[1:]
    return 1.0, money


def price_factor(source: str, target: str) -> float:
    """What a price in `source` is multiplied by to be in `target`, a multiple of the same currency."""
    (have, old), (want, new) = split_multiple(source), split_multiple(target)
    if old != new and not ("$" in (old, new) and {old, new} & _DOLLARS):
        raise InputError(
            f"this is in {source}, but other prices are in {target}, and no exchange rate is assumed. "
            "Give all prices in one currency."
        )
    return have / want


@functools.lru_cache(256)
def flow_factor(source: str, target: str) -> float:
    """What a flow in `source` is multiplied by to be in `target`.

    >>> flow_factor("kg/h", "t/h"), round(flow_factor("gpm", "m3/h"), 6)
    (0.001, 0.227125)
    """
    if source.casefold() == target.casefold() and (source == target or not flow_unit(source)):
        return 1.0
    conflict = f"this is in {source}, but other figures are in {target}"
    definitions = [_definition(unit, conflict) for unit in (source, target)]
    ratio = _registry()(definitions[0]) / _registry()(definitions[1])
    if not ratio.dimensionless:
        reason = "converting would need a density, a molar mass or a reference state"
        if source.endswith("/yr") != target.endswith("/yr"):
            reason = "converting would need the hours that the plant runs in a year"
        raise InputError(f"{conflict}, and {reason}. Give all flows in one kind of unit.")
    return float(f"{ratio.to('dimensionless').magnitude:.15g}")


def water_factor(source: str, target: str) -> float | None:
    """`flow_factor` between a volume and a mass of water, at 1 t/m3; None if the units are of other kinds."""
    for here, there in (("m3/h", "t/h"), ("t/h", "m3/h")):
        with contextlib.suppress(InputError):
            return flow_factor(source, here) * flow_factor(there, target)
    return None


def same_unit(first: str, second: str) -> bool:
    """Whether two units of flow, or two currencies, are one."""
    try:
        return (price_factor if currency(first) and currency(second) else flow_factor)(first, second) == 1
    except InputError:
        return False


def _definition(unit: str, conflict: str) -> str:
    """The unit in Pint's words. No text of the user's reaches Pint's parser."""
    amount, _, time = _ABBREVIATIONS.get(unit, unit).partition("/")
    if _is_ambiguous(amount, time):
        raise InputError(f"{conflict}, and {amount!r} may mean {_AMBIGUOUS[amount][0]}.")
    if amount not in _AMOUNTS or (time and time not in _TIMES):
        raise InputError(
            f"{conflict}, and {unit!r} is not a unit that can be converted. Give all flows in one unit, or "
            "use spellings such as t/h, kg/h, lb/h, m3/h and gpm."
        )
    return f"1.0 * {_AMOUNTS[amount][0]}" + (f" / {_TIMES[time][0]}" if time else "")


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for name in _BASE_UNITS:
        registry.define(f"{name} = [{name}]")
    return registry
