"""The cheapest upgrade of a generated concentrator and an exchanger train, against SCIP on the cone form."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from timing import Comparison

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from speed.upgrade import beside_scip

SECONDS = 30
METALS = ["Cu", "Zn", "Ag"]
# Each cell of a flotation line, where its concentrate and its tailings go, and the share of each metal and of
# the waste rock that floats.
CELLS = [
    ("rougher", "cleaner", "scavenger", [0.8, 0.3, 0.6, 0.08]),
    ("scavenger", "rougher", "tails box", [0.6, 0.25, 0.4, 0.05]),
    ("cleaner", "recleaner", "cleaner scavenger", [0.8, 0.4, 0.65, 0.3]),
    ("cleaner scavenger", "cleaner", "tails box", [0.85, 0.35, 0.6, 0.2]),
    ("recleaner", "thickener", "cleaner", [0.85, 0.5, 0.7, 0.4]),
]


def _cheapest(
    plant: dict[str, Any], sensors: list[Any], installed: list[str], **precision: Any
) -> snd.Problem:
    data = {"plant": plant, "sensors": sensors, "limits": {"installed": installed, "per_place": 2}}
    question = {"objective": {"criterion": "cost"}, "require": [{"criterion": "precision"} | precision]}
    return Builder().problem(validate(data | question, Path(), False))


def concentrator(lines: int, seed: int = 0) -> snd.Problem:
    """Flotation lines that share a thickener and a tails box. A sampler assays a stream for each metal."""
    rng, cells = np.random.default_rng(seed), [cell[0] for cell in CELLS]
    rows: list[tuple[str, str, str, np.ndarray]] = []  # each with the tonnage of the metals and the rock
    for line in range(1, lines + 1):
        ore = rng.uniform(300, 600) * np.append(rng.uniform(0.7, 1.3, 3) * [0.015, 0.02, 0.001], 0.96)
        floats = np.array([cell[3] for cell in CELLS]) * rng.uniform(0.9, 1.1, (len(CELLS), 4))
        links = [(cell, side, to) for cell, row in enumerate(CELLS) for side, to in enumerate(row[1:3])]
        passed = np.zeros((4, len(CELLS), len(CELLS)))
        for cell, side, to in links:
            if to in cells:
                passed[:, cells.index(to), cell] = abs(side - floats[cell])
        fed = np.linalg.inv(np.eye(len(CELLS)) - passed)[:, :, 0].T * ore
        rows.append((f"ore{line}", "", f"rougher {line}", ore))
        for cell, side, to in links:
            name = f"{cells[cell].replace(' ', '_')}{line}_{('conc', 'tail')[side]}"
            target = f"{to} {line}" if to in cells else to
            rows.append((name, f"{cells[cell]} {line}", target, abs(side - floats[cell]) * fed[cell]))
    for name, unit in (("product", "thickener"), ("tails", "tails box")):
        rows.append((name, unit, "", sum(row[3] for row in rows if row[2] == unit)))
    streams, sensors = [], []
    for name, source, target, tonnage in rows:
        grades = dict(zip(METALS, (100 * tonnage[:3] / tonnage.sum()).tolist(), strict=True))
        streams.append(
            {"name": name, "from": source, "to": target, "flow": float(tonnage.sum()), "fractions": grades}
        )
        assays = {"at": [f"{name}.{metal}" for metal in METALS], "bundle": True}
        sensors.append(
            {"name": f"sampler {name}", "percent": [2, 2, 5], "cost": 1000 * int(rng.integers(28, 45))}
            | assays
        )
    names, ores = [row[0] for row in rows], [f"ore{line}" for line in range(1, lines + 1)]
    sensors.append({"name": "scale", "at": ores, "percent": 2, "cost": 20_000})
    sensors.append(
        {"name": "meter", "at": [name for name in names if name not in ores], "percent": 4, "cost": 38_000}
    )
    keys = ["product", "product.Cu", "tails.Cu", *(f"recleaner{line}_conc" for line in range(1, lines + 1))]
    plant = {"kind": "flowsheet", "components": METALS, "streams": streams}
    return _cheapest(plant, sensors, ores, of=keys, at_most=[2, 1.5, 1.5, *[2.5] * lines])


def exchanger_train(exchangers: int, seed: int = 0) -> snd.Problem:
    """Crude oil passes every exchanger in turn, and each hot stream passes two. Each UA is wanted to 5%."""
    rng, hot = np.random.default_rng(seed), exchangers // 2
    nominal, equations = {"F": 200.0, "Tc0": 20.0}, []
    for number in range(1, exchangers + 1):
        nominal[f"Tc{number}"] = nominal[f"Tc{number - 1}"] + rng.uniform(10, 25)
    for stream in range(1, hot + 1):
        inlet, flow = f"Tin{stream}", f"Fh{stream}"
        nominal[flow] = rng.uniform(110, 160)
        nominal[inlet] = nominal[f"Tc{stream + hot}"] + rng.uniform(35, 70)
        for number in (stream + hot, stream):
            before, after, outlet = f"Tc{number - 1}", f"Tc{number}", f"Th{number}"
            duty = 2.0 * nominal["F"] * (nominal[after] - nominal[before])
            nominal[outlet] = nominal[inlet] - duty / (2.5 * nominal[flow])
            ends = nominal[inlet] - nominal[after], nominal[outlet] - nominal[before]
            nominal[f"UA{number}"] = duty * float(np.log(ends[0] / ends[1])) / (ends[0] - ends[1])
            heat = f"2.0 * F * ({after} - {before})"
            equations.append(f"{heat} = 2.5 * {flow} * ({inlet} - {outlet})")
            equations.append(f"{heat} = UA{number} * lmtd({inlet} - {after}, {outlet} - {before})")
            inlet = outlet
    flows, temperatures = ([name for name in nominal if name[0] == letter] for letter in "FT")
    old = ["Tc0", f"Tc{exchangers}", *(name for name in temperatures if name.startswith("Tin"))]
    sensors = [
        {"name": "old", "at": old, "sd": 1.2},
        {"name": "orifice", "at": flows, "percent": 5, "cost": 9000},
        {"name": "skin", "at": temperatures, "sd": 1.5, "cost": 1800},
        {"name": "well", "at": temperatures, "sd": 0.3, "cost": 6500},
        {"name": "coriolis", "at": flows, "percent": 0.5, "cost": 40_000},
    ]
    installed = [f"{name}:old" for name in old] + [f"{name}:orifice" for name in flows]
    plant = {"kind": "equations", "equations": equations, "nominal": nominal}
    return _cheapest(plant, sensors, installed, of=[name for name in nominal if name[0] == "U"], at_most=5)


def cone_form(problem: snd.Problem, model: Any) -> None:
    """Each key is an unbiased sum of the readings, with gains λ, and its variance is Σ vᵢ λᵢ² / zᵢ.

    The gains are scaled so that the limit is 1. Then none is larger than its sensor's z.
    """
    from pyscipopt import quicksum

    requirement, rows = problem.require[0], problem.constraints.linear()
    (part,) = requirement.criterion.structure().parts
    bought = [
        model.addVar(vtype="B", obj=price, lb=float(is_installed))
        for price, is_installed in zip(problem.costs, problem.installed, strict=True)
    ]
    for row, most in zip(rows.A.toarray(), rows.ub, strict=True):
        model.addCons(quicksum(row[at] * bought[at] for at in np.flatnonzero(row)) <= most)
    for first, second in zip(range(problem.size), range(1, problem.size), strict=False):
        is_copy = (
            problem.places[first] == problem.places[second] and problem.kinds[first] == problem.kinds[second]
        )
        if is_copy:
            model.addCons(bought[first] >= bought[second])
    readings = part.dense.rows / np.sqrt(part.dense.variance)[:, None]
    scale = np.abs(readings).max(axis=0)
    for key in part.dense.keys * np.sqrt(part.weights)[:, None] * part.factor / requirement.ceiling:
        gains, shares = ([model.addVar(lb=least, ub=1) for _ in readings] for least in (-1, 0))
        for gain, share, owner in zip(gains, shares, part.owners, strict=True):
            model.addConss(
                [gain <= bought[owner], -gain <= bought[owner], gain * gain <= share * bought[owner]]
            )
        for column, wanted in zip((readings / scale).T, key / scale, strict=True):
            model.addCons(quicksum(column[at] * gains[at] for at in np.flatnonzero(column)) == wanted)
        model.addCons(quicksum(shares) <= 1)


def run() -> Iterator[Comparison]:
    for task, problem in [
        ("a concentrator of 24 streams with 3 assays", concentrator(2)),
        ("a train of 8 heat exchangers", exchanger_train(8)),
    ]:
        yield beside_scip(f"cheapest upgrade, {task}", problem, cone_form, SECONDS)
