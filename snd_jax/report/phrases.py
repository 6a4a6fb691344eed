"""The figures, names and verdicts of a result, as the page and the plots word them."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

Run = Mapping[str, Any]

_MEANINGS = {
    "cost": "cost of the new sensors",
    "count": "number of new sensors",
    "a": "total variance",
    "g": "largest variance",
    "d": "log det covariance",
    "e": "−least information",
    "t": "−total information",
    "kld": "divergence",
    "sampled_kld": "sampled divergence",
    "kalman": "filtered variance",
    "multirate": "summed variance",
    "loss": "expected loss",
    "loss_plus_cost": "expected loss plus cost",
    "gramian": "−observability",
}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """Text with a space for each character that neither a font nor XML has."""
    return _CONTROL.sub(" ", str(text))


def shortened(text: str, most: int = 26) -> str:
    """Text cut in the middle, because long tags tend to differ at their ends."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - (most + 1) // 2 :]}"


def number(value: Any, digits: int = 5) -> str:
    """A figure to `digits` significant digits. Sums of money keep every whole digit."""
    if value is None or not math.isfinite(value):
        return "–"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:,.{digits}g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text).replace("-", "−")


def money(value: Any) -> str:
    return number(value, 9)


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
    return money(value) if type(value) in (int, float) else shortened(shown(value), 48)


def settings(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {setting(value)}" for key, value in point.items())


def counted(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def objective(run: Run, index: int = 0) -> str:
    """An objective's name with its meaning, such as "total variance (a)"."""
    name = (run.get("objectives") or ["value"])[index]
    meaning = _MEANINGS.get(name.partition(".")[0])
    words = name.replace("_", " ")
    if meaning is None:
        return words
    return meaning if f" {words} " in f" {meaning} " else f"{meaning} ({name})"


def sensor_name(sensor: Mapping[str, Any], typed: bool = True) -> str:
    """As `snd evaluate --design` takes it: the place, the type if `typed`, and the period if there is one."""
    period = "" if sensor.get("period") is None else f"@{sensor['period']}"
    return f"{sensor['at']}:{sensor['sensor']}{period}" if typed else f"{sensor['at']}{period}"


def several_types(sensors: Iterable[Mapping[str, Any]]) -> bool:
    return len({sensor["sensor"] for sensor in sensors}) > 1


def has_design(run: Run) -> bool:
    return run.get("value") is not None


def before(run: Run) -> dict[str, float | None]:
    """Each variable's standard deviation with no new sensor; empty if there is nothing to compare with."""
    rows = ((run.get("before") or {}).get("details") or {}).get("variables", ())
    sds = {row["name"]: row.get("sd") for row in rows}
    return sds if run.get("installed") or any(sd is not None for sd in sds.values()) else {}


def gap(run: Run) -> str | None:
    """How much better than the design the optimum may be, if there is a bound."""
    if not has_design(run) or run.get("bound") is None:
        return None
    room = max(run["value"] - run["bound"], 0.0)
    share = f" ({number(100 * room / abs(run['value']), 2)} %)" if 0 < room < abs(run["value"]) else ""
    return number(room, 3) + share


def verdict(run: Run) -> str:
    """What is and is not proved, in a sentence."""
    if run["status"] == "infeasible":
        return "It is proved that no design meets the limits."
    if not has_design(run):
        return "The search found no design, but did not prove that there is none."
    draws = " for the random draws used" if run.get("standard_error") else ""
    if run.get("front"):
        if run["status"] == "optimal":
            return f"It is proved that the front is complete{draws}."
        return "This is the best front found. It is not proved complete."
    if run["status"] == "optimal":
        return f"It is proved that no design within the limits is better{draws}."
    if gap(run) is None:
        return "This is the best design found. It is not proved best, and the search gives no bound."
    return (
        f"This is the best design found. It is not proved best: another may be better by at most {gap(run)}."
    )
