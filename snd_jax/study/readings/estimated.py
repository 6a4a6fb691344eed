"""estimated.toml: the config again, with each meter as precise as its history shows it to be."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tomli_w

from snd_jax.config.catalogue import DEFAULT_NAME
from snd_jax.plants.candidates import Candidate, Network
from snd_jax.study.readings.case import Case

HEAD = """\
# The config with each meter's noise as `snd reconcile` estimated it, ready for `snd run`.
# A meter whose noise the readings could not tell keeps its stated figure.
"""
ASSUMPTION = "(with estimated noise, and any biased or frozen meter repaired)"
_NOISE = ("percent", "sd", "variance", "percent_of_range")


def estimated_config(case: Case, meters: Sequence[Mapping[str, Any]]) -> str:
    """`meters` are those of reconciliation.json. A sensor with correlated noise stays as it is."""
    data, network = case.study.resolved(), case.network
    if network is not None:
        by_candidate = defaultdict[int, dict[str, float]](dict)
        for meter in meters:
            reading = case.instruments.meters[meter["tag"]].reading
            if meter["estimated_sd"] and reading is not None and not _is_correlated(network, reading):
                by_candidate[int(network.owners[reading])][meter["place"]] = (
                    meter["estimated_sd"] / meter["stated_sd"]
                )
        place_of = getattr(network.plant, "meter_place", str)
        rows = {place_of(row["name"]): row for row in data["plant"].get("streams", ())}
        replaced = {}
        for index, factors in by_candidate.items():
            candidate = network.candidates[index]
            row = rows.get(candidate.place, {}) if candidate.sensor == DEFAULT_NAME else {}
            if key := next((key for key in _NOISE if key in row), None):
                row[key] = _rounded(row[key] * factors[candidate.place] ** (2 if key == "variance" else 1))
            else:
                replaced[index] = _own_type(case, network, data, index, factors)
        if replaced:
            _install(network, data, rows, replaced)
    # The title heads the report, which is read without this file.
    data["title"] = f"{data.get('title') or case.study.name} {ASSUMPTION}"
    return HEAD + tomli_w.dumps(data)


def _rounded(figure: float) -> float:
    return float(f"{figure:.4g}")


def _is_correlated(network: Network, reading: int) -> bool:
    return network.covariance is not None and bool(np.count_nonzero(network.covariance[reading]) > 1)


def _own_type(
    case: Case, network: Network, data: dict[str, Any], index: int, factors: dict[str, float]
) -> str:
    """Add a sensor type for one meter, since others of its type may be as stated. Returns its label."""
    candidate = network.candidates[index]
    source = next(table for table in case.config.sensors if table.name == candidate.sensor)
    readings: Sequence[Candidate] = candidate.bundle or [candidate]
    figures = np.array([one.variance**0.5 * factors.get(one.place, 1.0) for one in readings])
    if source.percent is not None:  # so that it still follows the flow in a scenario
        figures *= 100 / np.abs(network.plant.nominal[[network.position[one.place] for one in readings]])
    taken, name = (
        {table.get("name") for table in data["sensors"]},
        f"{candidate.sensor} at {candidate.place}, as found",
    )
    while name in taken:
        name += "+"
    table: dict[str, Any] = {"name": name, "at": list(candidate.places)}
    table["sd" if source.percent is None else "percent"] = [_rounded(figure) for figure in figures]
    table |= {"bundle": True} if candidate.bundle else {}
    table |= {"cost": candidate.cost} if source.cost is not None else {}
    table |= {
        key: value
        for key in ("failure_probability", "bias_sd")
        if (value := getattr(candidate, key)) is not None
    }
    data["sensors"].append(table)
    return f"{candidate.place}:{name}"


def _install(
    network: Network, data: dict[str, Any], rows: Mapping[str, Any], replaced: Mapping[int, str]
) -> None:
    """Name every installed sensor in [limits] by its type, since a place no longer says which is meant."""
    kept = [index for index in np.flatnonzero(network.installed).tolist() if index not in replaced]
    names = [*(network.candidates[index].spellings()[-1] for index in kept), *replaced.values()]
    limits = data.setdefault("limits", {})
    limits["installed"] = names
    for row in rows.values():
        row["installed"] = False
