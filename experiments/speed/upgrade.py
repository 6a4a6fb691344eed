"""The cheapest upgrade of generated sites by `cuts`, against SCIP on the cone form with bounded gains."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from instances import site
from timing import Comparison, timed

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.criteria.flows import flows_of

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


def by_scip(problem: snd.Problem) -> tuple[float, float]:
    """SCIP's best price and bound. Key j has gains λ = eⱼ + Cᵀπ, with |λᵢ| ≤ zᵢ and var = Σ vᵢ λᵢ² / zᵢ."""
    import pyscipopt

    flows, model = flows_of(problem.require[0].criterion), pyscipopt.Model()
    model.hideOutput()
    model.setParam("limits/time", SECONDS)
    bought = [model.addVar(vtype="B", obj=price) for price in problem.costs]
    for key, weight in zip(flows.of, flows.weights, strict=True):
        potentials, shares = [0.0, *(model.addVar(lb=-1, ub=1) for _ in range(flows.graph.nodes - 1))], []
        for meter, stream, variance in zip(bought, flows.stream, flows.variance, strict=True):
            gain, share = model.addVar(lb=0, ub=1), model.addVar(lb=0, ub=1)
            drop = (
                float(stream == key)
                + potentials[flows.graph.source[stream]]
                - potentials[flows.graph.target[stream]]
            )
            model.addConss(
                [gain >= drop, gain >= -drop, gain <= meter, weight * variance * gain * gain <= share * meter]
            )
            shares.append(share)
        model.addCons(pyscipopt.quicksum(shares) <= 1)
    with tempfile.TemporaryDirectory() as folder:
        # The METIS ordering in SCIP's wheels corrupts memory on the larger plants, so Ipopt orders by AMD.
        Path(folder, "ipopt.opt").write_text("mumps_pivot_order 0\n", "utf-8")
        model.setParam("nlpi/ipopt/optfile", f"{folder}/ipopt.opt")
        model.optimize()
    return model.getPrimalbound(), model.getDualbound()


def run() -> Iterator[Comparison]:
    for size, keys, has_peer in [(50, 6, True), (75, 8, True), (200, 12, True), (2000, 30, False)]:
        problem = upgrade(size, keys)
        result = snd.solve(problem, time_limit=SECONDS)
        task = f"cheapest upgrade, {size:,} streams with {keys} keys"
        note = f"{result.status} at {result.value:,.0f}, bound {result.bound:,.0f}; includes compiling"
        if has_peer:
            seconds, (value, bound) = timed(lambda problem=problem: by_scip(problem))
            assert result.bound <= value * (1 + 1e-6) and bound <= result.value * (1 + 1e-6)
            found = f"{value:,.0f}" if value < 1e19 else "no design"
            note += f"; SCIP has {found}, bound {bound:,.0f}"
            yield Comparison(task, result.seconds, seconds, f"SCIP, for at most {SECONDS} s", 1, note)
        else:
            yield Comparison(task, result.seconds, note=note)
