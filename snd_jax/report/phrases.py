"""How figures, prices and the names of sensors are written, in the terminal, the report and the plots."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from snd_jax.config.tables.base import meaning_of
from snd_jax.errors import listed

Run = Mapping[str, Any]

NOT_ESTIMABLE = "not estimable"

DIGITS = 5

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """Text with a space for each character that neither a font nor XML has."""
    return _CONTROL.sub(" ", str(text))


def shortened(text: str, most: int = 26) -> str:
    """Text cut in the middle, because long tags tend to differ at their ends."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - (most + 1) // 2 :]}"


def number(value: Any, digits: int = DIGITS) -> str:
    """A figure to `digits` significant digits. One below 1e12 keeps every whole digit."""
    if value is None or not math.isfinite(value):
        return "–"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:,.{digits}g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text).replace("-", "−")


def rounded(value: float, digits: int, direction: Callable[[float], int]) -> float:
    """`value` to `digits` significant digits, by `math.floor` or `math.ceil`, so that a bound stays one."""
    if not 1e-300 < abs(value) < math.inf:
        return value
    step = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
    return direction(round(value / step, 6)) * step


def with_unit(text: str, unit: str | None) -> str:
    return f"{text} {unit}" if unit and text not in ("–", NOT_ESTIMABLE) else text


def money(value: Any, currency: str | None = None) -> str:
    """A price, to the cent. One below 10 keeps four digits, because prices may be in thousands."""
    if value is None or not 10 <= abs(value) < 1e12:
        return with_unit(number(value, 4), currency)
    return with_unit(f"{value:,.2f}".removesuffix(".00").replace("-", "−"), currency)


def currency(run: Run) -> str | None:
    return run.get("units", {}).get("currency")


def objective_unit(run: Run, index: int = 0) -> str | None:
    known = run.get("units", {}).get("objectives", ())
    return known[index] if index < len(known) else None


def is_price(name: str) -> bool:
    """Whether an objective with this name is the cost or the number of the new sensors."""
    return meaning_of(name.partition(".")[0]).is_price


def value_of(record: Run, digits: int = DIGITS) -> str:
    """A design's value. A sampled one has its standard error, and ends at that error's second digit."""
    value, error = record.get("value"), record.get("standard_error")
    if not error or value is None:
        return number(value, digits)
    if not 1e-7 < error < 1e9:
        return f"{number(value, digits)} ± {number(error, 2)}"
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{places}f} ± {error:,.{places}f}".replace("-", "−")


def shown(value: Any) -> str:
    """Any value of a config or of a design's details."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, int | float):
        return number(value)
    if isinstance(value, list):
        return ", ".join(f"[{shown(v)}]" if isinstance(v, list | dict) else shown(v) for v in value) or "none"
    if isinstance(value, dict):
        return "; ".join(f"{key} = {shown(item)}" for key, item in value.items())
    return str(value)


def setting(value: Any) -> str:
    """A swept value, exactly if it is a number."""
    return number(value, 9) if type(value) in (int, float) else shortened(shown(value), 48)


def level(confidence: float) -> str:
    return f"{number(100 * confidence, 7)} %"


def counted(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def objective(run: Run, index: int = 0) -> str:
    """An objective's name with its meaning, such as "total variance (a)"."""
    name = (run.get("objectives") or ["value"])[index]
    meaning = meaning_of(name.partition(".")[0]).words
    words = name.replace("_", " ")
    if not meaning:
        return words
    return meaning if f" {words} " in f" {meaning} " else f"{meaning} ({name})"


def heading(name: str, unit: str | None) -> str:
    """The title of a column or an axis, with its unit."""
    return f"{name}, {unit}" if unit else name


def objective_heading(run: Run, index: int = 0) -> str:
    return heading(objective(run, index), objective_unit(run, index))


def sensor_name(sensor: Mapping[str, Any], typed: bool = True) -> str:
    """As `snd evaluate --design` takes it: the place, the type if `typed`, and the period if there is one."""
    period = "" if sensor.get("period") is None else f"@{sensor['period']}"
    return f"{sensor['at']}:{sensor['sensor']}{period}" if typed else f"{sensor['at']}{period}"


def places(sensor: Mapping[str, Any]) -> list[str]:
    """Where a sensor reads: one place, or several for a bundle."""
    return sensor.get("places") or [sensor["at"]]


def several_types(sensors: Iterable[Mapping[str, Any]]) -> bool:
    return len({sensor["sensor"] for sensor in sensors}) > 1


def _bundle(sensor: Mapping[str, Any]) -> str:
    """A bundle's name, with the stream that it samples unless the name says that."""
    streams = {place.rpartition(".")[0] or place for place in sensor["places"]}
    name = sensor["sensor"] + ("" if sensor.get("period") is None else f"@{sensor['period']}")
    stream = streams.pop() if len(streams) == 1 else None
    return name if stream is None or stream in name.split() else f"{name} at {stream}"


def sensor_label(sensor: Mapping[str, Any], typed: bool) -> str:
    """What a reader calls one sensor of a design, with its stage if it has one."""
    name = _bundle(sensor) if sensor.get("places") else sensor_name(sensor, typed)
    return name + (f" (stage {sensor['stage']})" if "stage" in sensor else "")


def design_text(sensors: Iterable[Mapping[str, Any]], stages: int = 0) -> str:
    """A design as `snd evaluate --design` takes it."""
    by_stage: list[list[str]] = [[] for _ in range(stages or 1)]
    for sensor in sensors:
        by_stage[sensor.get("stage", 1) - 1].append(sensor_name(sensor))
    return ";".join(map(",".join, by_stage))


def names(sensors: Iterable[Mapping[str, Any]], typed: bool, most: int = 40) -> str:
    """The places, under each sensor type if `typed`. Bundles go by their names."""
    by_type = defaultdict[str, list[str]](list)
    for sensor in sensors:
        if sensor.get("places"):
            by_type[""].append(_bundle(sensor))
        else:
            by_type[f"{sensor['sensor']} at " * typed].append(sensor_name(sensor, typed=False))
    return "; ".join(kind + listed(group, most) for kind, group in sorted(by_type.items())) or "none"


def change(
    old: Iterable[Mapping[str, Any]], new: Iterable[Mapping[str, Any]], typed: bool
) -> tuple[str, str]:
    """The sensors to leave out of one design, and those to add, to make it another."""
    before, after = (Counter(sensor_label(sensor, typed) for sensor in design) for design in (old, new))
    return listed((before - after).elements()), listed((after - before).elements())


def is_typed(result: Mapping[str, Any]) -> bool:
    """Whether a place alone does not say which sensor to buy."""
    offered = {sensor.get("name", "meter") for sensor in result.get("config", {}).get("sensors", ())}
    return len(offered) > 1 or several_types(
        sensor for run in result["runs"] for sensor in (*run.get("sensors", ()), *run.get("installed", ()))
    )


def has_design(run: Run) -> bool:
    return run.get("value") is not None
