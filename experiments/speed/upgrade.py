"""The cheapest upgrade of generated sites by `cuts`, against SCIP on the cone form with bounded gains."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from instances import site
from timing import Comparison, timed

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate

SECONDS = 60


def site_problem(streams: list[dict[str, Any]], **tables: Any) -> snd.Problem:
    """The problem of a config with this stream table."""
    return Builder().problem(
        validate({"plant": {"kind": "flowsheet", "streams": streams}} | tables, Path(), False)
    )


def upgrade(size: int, keys: int, seed: int = 0, leeway: float = 1.3) -> snd.Problem:
    """The least cost at which each of some random streams is within `leeway` of its sd with every meter."""
    streams = site(size, seed)
    names = [
        streams[index]["name"] for index in np.random.default_rng(seed).choice(size, keys, replace=False)
    ]
    precision = {"criterion": "precision", "of": names, "percent": False}
    fullest = site_problem(streams, objective=precision).objectives[0].explain(np.ones(size, bool))
    limits = [leeway * row["sd"] for row in fullest["variables"][:keys]]
    return site_problem(streams, objective={"criterion": "cost"}, require=[precision | {"at_most": limits}])


def bounded_gains(problem: snd.Problem, model: Any) -> None:
    """Key j has gains λ = eⱼ + Cᵀπ, with |λᵢ| ≤ zᵢ and var = Σ vᵢ λᵢ² / zᵢ."""
    from pyscipopt import quicksum

    (part,) = problem.require[0].criterion.structure().parts
    flows, graph = part.graph, part.graph.graph
    bought = [model.addVar(vtype="B", obj=price) for price in problem.costs]
    for key, weight in zip(flows.keys, part.weights, strict=True):
        potentials, shares = [0.0, *(model.addVar(lb=-1, ub=1) for _ in range(graph.nodes - 1))], []
        for meter, stream, variance in zip(bought, flows.stream, flows.variance, strict=True):
            gain, share = model.addVar(lb=0, ub=1), model.addVar(lb=0, ub=1)
            drop = float(stream == key) + potentials[graph.source[stream]] - potentials[graph.target[stream]]
            model.addConss(
                [gain >= drop, gain >= -drop, gain <= meter, weight * variance * gain * gain <= share * meter]
            )
            shares.append(share)
        model.addCons(quicksum(shares) <= 1)


def by_scip(
    problem: snd.Problem, form: Callable[[snd.Problem, Any], None], seconds: float
) -> tuple[float, float]:
    """SCIP's best price and bound, on the model that `form` writes."""
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("limits/time", seconds)
    form(problem, model)
    with tempfile.TemporaryDirectory() as folder:
        # The METIS ordering in SCIP's wheels corrupts memory on the larger plants, so Ipopt orders by AMD.
        Path(folder, "ipopt.opt").write_text("mumps_pivot_order 0\n", "utf-8")
        model.setParam("nlpi/ipopt/optfile", f"{folder}/ipopt.opt")
        model.optimize()
    return model.getPrimalbound(), model.getDualbound()


def beside_scip(
    task: str, problem: snd.Problem, form: Callable[[snd.Problem, Any], None] | None, seconds: float
) -> Comparison:
    """Our search and, if there is a `form` for it, SCIP's. Neither's bound may pass the other's price."""
    result = snd.solve(problem, time_limit=seconds)
    note = f"{result.status} at {result.value:,.0f}, bound {result.bound:,.0f}; includes compiling"
    if form is None:
        return Comparison(task, result.seconds, note=note)
    taken, (value, bound) = timed(lambda: by_scip(problem, form, seconds))
    assert result.bound <= value * (1 + 1e-6) and bound <= result.value * (1 + 1e-6)
    found = f"{value:,.0f}" if value < 1e19 else "no design"
    note += f"; SCIP has {found}, bound {bound:,.0f}"
    return Comparison(task, result.seconds, taken, f"SCIP, for at most {seconds} s", 1, note)


def run() -> Iterator[Comparison]:
    for size, keys, has_peer in [(50, 6, True), (75, 8, True), (200, 12, True), (2000, 30, False)]:
        task = f"cheapest upgrade, {size:,} streams with {keys} keys"
        yield beside_scip(task, upgrade(size, keys), bounded_gains if has_peer else None, SECONDS)
