"""Units and plain-language names for a result's figures, worked out from its resolved config."""

import re
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

from snd_jax.config.tables.base import meaning_of
from snd_jax.study.sweep import config_of

Record = dict[str, Any]

_REQUIREMENT_NAME = re.compile(r"require\.(\d+)(?: \(\w+\))?")


def tables(config: Mapping[str, Any], key: str) -> list[Record]:
    """The `objective` or `require` tables of a resolved config."""
    given = config.get(key, [])
    return [given] if isinstance(given, dict) else given


def units(config: Mapping[str, Any]) -> dict[str, str | None]:
    """The unit of the flows and the currency, each None if the config does not say."""
    return {"flow": config.get("plant", {}).get("flow_unit"), "currency": config.get("currency")}


def unit_of(table: Mapping[str, Any], config: Mapping[str, Any]) -> str | None:
    """The unit of a criterion's value. None if it has none, mixes several, or the config does not say."""
    kind, plant = meaning_of(table.get("criterion", "")).unit, config.get("plant", {})
    if kind not in ("sd", "variance"):
        return config.get("currency") if kind == "currency" else kind or None
    if kind == "sd" and table.get("percent", True):
        return "%"
    if not (flow := plant.get("flow_unit")) or "weights" in table:
        return None
    if "of" in table:
        only_flows = set(map(str, table["of"])) <= {stream["name"] for stream in plant.get("streams", ())}
    else:
        only_flows = not any(
            map(plant.get, ("tanks", "components", "phases", "quantities", "stream_quantities"))
        )
    return (flow if kind == "sd" else f"({flow})²") if only_flows else None


def requirement_labels(config: Mapping[str, Any]) -> list[str]:
    """A distinct name for each requirement, such as "precision of feed and purge"."""
    labels = []
    for table in tables(config, "require"):
        criterion = table.get("criterion", "value")
        words = meaning_of(criterion).words or criterion.replace("_", " ")
        if names := table.get("of"):
            words += (
                f" of {' and '.join(map(str, names)) if len(names) <= 2 else f'{len(names):,} variables'}"
            )
        labels.append(table.get("name") or words)
    return [
        f"{label} (requirement {number})" if labels.count(label) > 1 else label
        for number, label in enumerate(labels, 1)
    ]


def with_labels(note: str, config: Mapping[str, Any]) -> str:
    """A sentence in which each name such as "require.0 (precision)" is replaced by its label."""
    labels = dict(enumerate(requirement_labels(config)))

    def label(match: re.Match[str]) -> str:
        return f"{'the' if match.start() else 'The'} {labels.get(int(match[1]), 'requirement')}"

    return _REQUIREMENT_NAME.sub(label, note)


def note_codes(run: Mapping[str, Any]) -> list[str]:
    """The code of each of a run's notes. Formats 1 and 2 stored none, but their wording is fixed."""
    if len(codes := run.get("note_codes", [])) == len(notes := run.get("notes", ())):
        return list(codes)
    return [
        "method" if note.startswith("auto picked") else "draws" if "the draws used" in note else ""
        for note in notes
    ]


def _labelled_requirement(record: Record, config: Mapping[str, Any]) -> Record:
    match, given = _REQUIREMENT_NAME.match(record["name"]), tables(config, "require")
    if not match or (number := int(match[1])) >= len(given):
        return record
    table = given[number]
    added = {
        "label": requirement_labels(config)[number],
        "criterion": table["criterion"],
        "unit": unit_of(table, config),
    }
    return record | added | ({"limits": table["at_most"]} if record.get("relative") else {})


def coverage_factor(confidence: float) -> float:
    """The half width, in sds, of the interval that holds a normal error with this chance."""
    return -NormalDist().inv_cdf((1 - confidence) / 2)


def _with_intervals(record: Record, factor: float) -> Record:
    """A record in which each variable that has an sd also has `half_width`, which is `factor` sds."""
    record = dict(record)
    if rows := (record.get("details") or {}).get("variables"):
        wider = [
            row | {"half_width": row["sd"] and factor * row["sd"]} if "sd" in row else row for row in rows
        ]
        record["details"] = record["details"] | {"variables": wider}
    if "requirements" in record:
        record["requirements"] = [_with_intervals(row, factor) for row in record["requirements"]]
    return record


def labelled(record: Record, config: Mapping[str, Any]) -> Record:
    """A run's or a design's record, with `units` if any is known, and with its requirements described."""
    objectives = [unit_of(table, config) for table in tables(config, "objective")]
    record = dict(record)
    if any(objectives) or any(units(config).values()):
        flows = {stream["name"] for stream in config.get("plant", {}).get("streams", ())}
        only_flows = all(row["name"] in flows for row in record.get("details", {}).get("variables", ()))
        variables = units(config)["flow"] if only_flows else None
        record["units"] = units(config) | {"objectives": objectives, "variables": variables}
    if level := config.get("report", {}).get("confidence"):
        record = _with_intervals(record, coverage_factor(level)) | {"confidence": level}
    if record.get("requirements"):
        record["requirements"] = [_labelled_requirement(row, config) for row in record["requirements"]]
    return record


def labelled_result(result: Record) -> Record:
    """The contents of result.json, with `units` and with every run labelled."""
    runs = [labelled(run, config_of(result, index)) for index, run in enumerate(result["runs"])]
    head = {key: value for key, value in result.items() if key not in ("config", "runs")}
    return head | {"units": units(result["config"]), "config": result["config"], "runs": runs}
