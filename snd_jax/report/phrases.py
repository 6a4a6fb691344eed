"""The figures, names and verdicts of a result, as the page and the plots word them."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from snd_jax.errors import listed

Run = Mapping[str, Any]

NOT_ESTIMABLE = "not estimable"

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


def value_of(record: Run, digits: int = 5) -> str:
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
    return money(value) if type(value) in (int, float) else shortened(shown(value), 48)


def opened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Settings with each table replaced by its keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= opened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def settings(point: Mapping[str, Any]) -> str:
    point = opened(point)
    between = "; " if any(isinstance(value, list) for value in point.values()) else ", "
    return between.join(f"{key} = {setting(value)}" for key, value in point.items())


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


def names(sensors: Iterable[Mapping[str, Any]], typed: bool, most: int = 40) -> str:
    """The places, under each sensor type if `typed`."""
    places = defaultdict[str, list[str]](list)
    for sensor in sensors:
        places[f"{sensor['sensor']} at " * typed].append(sensor_name(sensor, typed=False))
    return "; ".join(kind + listed(own, most) for kind, own in sorted(places.items())) or "none"


def is_typed(result: Mapping[str, Any]) -> bool:
    """Whether a place alone does not say which sensor to buy."""
    offered = {sensor.get("name", "meter") for sensor in result.get("config", {}).get("sensors", ())}
    return len(offered) > 1 or several_types(
        sensor for run in result["runs"] for sensor in (*run.get("sensors", ()), *run.get("installed", ()))
    )


def has_design(run: Run) -> bool:
    return run.get("value") is not None


def headline(run: Run) -> str:
    """What to do. Where there are no prices, the cost only repeats the count, and is left out."""
    if not has_design(run):
        return "No design meets the limits" if run["status"] == "infeasible" else "No design was found"
    if not run["sensors"]:
        return "Buy nothing"
    price = "" if run["cost"] == len(run["sensors"]) else f" at a cost of {money(run['cost'])}"
    return f"Buy {counted(len(run['sensors']), 'sensor')}{price}"


def before(run: Run) -> dict[str, float | None]:
    """Each variable's standard deviation with no new sensor; empty if there is nothing to compare with."""
    rows = ((run.get("before") or {}).get("details") or {}).get("variables", ())
    sds = {row["name"]: row.get("sd") for row in rows}
    return sds if run.get("installed") or any(sd is not None for sd in sds.values()) else {}


def variables(
    rows: Sequence[Mapping[str, Any]], earlier: Mapping[str, float | None], flows: Mapping[str, float]
) -> dict[str, list[str]]:
    """The columns of a table of variables: their uncertainty before and after, then the criterion's own."""

    def spread(sd: float | None) -> str:
        return NOT_ESTIMABLE if sd is None else number(sd, 4)

    columns = {"variable": [row["name"] for row in rows]}
    if earlier:
        columns["sd before"] = [spread(earlier.get(row["name"])) for row in rows]
    if any("sd" in row for row in rows):
        columns["sd after" if earlier else "sd"] = [spread(row.get("sd")) for row in rows]
    shares = [
        100 * row["sd"] / abs(flows[row["name"]])
        if row.get("sd") is not None and flows.get(row["name"])
        else None
        for row in rows
    ]
    if any(shares):
        columns["sd, % of flow"] = [number(share, 3) for share in shares]
    keys = dict.fromkeys(key for row in rows for key in row if row[key] is not None)
    # A variance only repeats the sd, unless there is another variance to set it against.
    repeated = {"name", "sd", "observable", *(f"{key}_standard_error" for key in keys)}
    repeated |= set() if any(key.endswith("_variance") for key in keys) else {"variance"}
    for key in (key for key in keys if key not in repeated):
        columns[key.replace("_", " ")] = [
            value_of({"value": row.get(key), "standard_error": error})
            if (error := row.get(f"{key}_standard_error"))
            else shortened(shown(row.get(key)), 60)
            for row in rows
        ]
    return columns


def flows(plant: Mapping[str, Any]) -> dict[str, float]:
    """The nominal flow of each stream of a resolved [plant] table that has one."""
    return {stream["name"]: stream["flow"] for stream in plant.get("streams", ()) if stream.get("flow")}


def achieved(requirement: Mapping[str, Any], digits: int = 5) -> str:
    """A requirement's value. With a limit for each variable, that is the worst ratio of figure to limit."""
    value = requirement["value"]
    if value is None or not requirement.get("relative"):
        return NOT_ESTIMABLE if value is None else number(value, digits)
    return f"{number(100 * value, 4)} % of the limit, at worst"


def limit(requirement: Mapping[str, Any]) -> str:
    return "each variable's own limit" if requirement.get("relative") else shown(requirement["at_most"])


def gap(run: Run) -> str | None:
    """How much better than the design the optimum may be, if there is a bound."""
    if not has_design(run) or run.get("bound") is None:
        return None
    room = max(run["value"] - run["bound"], 0.0)
    share = f" ({number(100 * room / abs(run['value']), 2)} %)" if 0 < room < abs(run["value"]) else ""
    return number(room, 3) + share


def findings(run: Run) -> list[str]:
    """The notes about the answer, without that on how the method was picked."""
    return [note for note in run.get("notes", ()) if not note.startswith("auto picked")]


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
