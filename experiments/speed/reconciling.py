"""Reconciling: nonlinear equations beside SciPy, a large flowsheet beside sparse LU, and a whole year."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from instances import site
from scipy import optimize, sparse
from scipy.sparse.linalg import splu
from timing import Comparison, best_time, timed, with_fresh_memory

import snd_jax as snd

YEAR = 8760
COMPLETE = 20  # rows that lack nothing, and are compared: the peer only mimics a missing reading
PEER_ROWS = 200  # the peers' time for these is scaled up to all the rows

# Six made-up equations in eight variables, of which five are read: two streams mix, and are heated by steam.
HEATER = [
    "F1 + F2 = F3",
    "F1 * T1 + 70 * F2 = F3 * T3",
    "Q = 4.2 * F3 * (T4 - T3)",
    "Q = 2100 * S",
    "Q = 9 * F3^0.8 * (T4 - T3) / log((150 - T3) / (150 - T4))",
    "F2 = 2 * sqrt(F1)",
]
NOMINAL = {"F1": 25.0, "F2": 10.0, "F3": 35.0, "T1": 21.0, "T4": 109.86, "T3": 35.0, "Q": 11004.0, "S": 5.24}


def heater(x: np.ndarray) -> np.ndarray:
    f1, f2, f3, t1, t4, t3, q, s = x
    mean = (t4 - t3) / np.log((150 - t3) / (150 - t4))
    balances = [f1 + f2 - f3, f1 * t1 + 70 * f2 - f3 * t3, q - 4.2 * f3 * (t4 - t3), q - 2100 * s]
    return np.array([*balances, q - 9 * f3**0.8 * mean, f2 - 2 * np.sqrt(f1)]) / [35, 1e3, 1e4, 1e4, 1e4, 10]


def nonlinear(rows: int = 10_000) -> Comparison:
    plant = snd.plants.equations(HEATER, NOMINAL)
    nominal = plant.nominal
    relative = 1 + 0.02 * np.random.default_rng(0).normal(size=(rows, 5))
    readings = dict(zip(NOMINAL, (relative * nominal[:5]).T, strict=False))
    variance = (0.02 * nominal[:5]) ** 2
    ours = best_time(lambda: snd.reconcile(plant, readings, variance), 3)

    def solve(row: np.ndarray) -> np.ndarray:
        closed = {"type": "eq", "fun": lambda z: heater(z * nominal)}
        return optimize.minimize(
            lambda z: ((z[:5] - row) ** 2).sum(), np.ones(8), method="SLSQP", constraints=closed, tol=1e-12
        ).x

    peer, found = timed(lambda: np.array([solve(row) for row in relative[:PEER_ROWS]]))
    values = np.array(list(snd.reconcile(plant, readings, variance, eliminate=False).values.values())).T
    error = np.abs(values[:PEER_ROWS] / nominal - found).max()
    note = f"with sds, tests and elimination; values differ by {error:.0e}"
    task = f"reconcile {rows:,} rows of 6 nonlinear equations"
    return Comparison(task, ours, peer * rows / PEER_ROWS, "SciPy's SLSQP in a loop", note=note)


def large(streams: int = 2000) -> Comparison:
    """The sd of a reading is a share of the flow, and a row lacks a few readings of its own."""
    plant, rng = snd.plants.flowsheet(site(streams)), np.random.default_rng(0)
    table = plant.nominal[:, None] + np.sqrt(plant.variance)[:, None] * rng.normal(size=(streams, YEAR))
    table[rng.integers(streams, size=(3, YEAR - COMPLETE)), np.arange(COMPLETE, YEAR)] = np.nan
    readings = dict(zip(plant.places, table, strict=True))
    snd.reconcile(plant, {name: series[:64] for name, series in readings.items()})
    ours = timed(lambda: snd.reconcile(plant, readings).passed)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    balances = sparse.csr_array(plant.incidence)

    def solve(row: np.ndarray) -> np.ndarray:
        variance, read = (
            np.where(np.isnan(row), 1e8, 1.0) * plant.variance,
            np.where(np.isnan(row), plant.nominal, row),
        )
        factor = splu(sparse.csc_array((balances * variance) @ balances.T), permc_spec="MMD_AT_PLUS_A")
        return read - variance * (balances.T @ factor.solve(balances @ read))

    peer, found = timed(lambda: np.array([solve(row) for row in table.T[:PEER_ROWS]]))
    first = snd.reconcile(
        plant, {name: series[:COMPLETE] for name, series in readings.items()}, eliminate=False
    )
    error = np.nanmax(
        np.abs(np.array(list(first.values.values())).T - found[:COMPLETE]) / np.sqrt(plant.variance)
    )
    note = (
        f"the peer gives no sds or tests; values differ by {error:.0e} sds; peak memory {peak / 1e6:.2f} GB"
    )
    task = f"reconcile {YEAR:,} rows of {streams:,} streams"
    return Comparison(task, ours, peer * YEAR / PEER_ROWS, "sparse LU in a loop", note=note)


def year(meters: int = 17) -> Comparison:
    """From the file to the report, with one meter biased, in a new process with nothing compiled."""
    rows, rng = site(meters, unknowns=11), np.random.default_rng(0)
    flows, sd = (np.array([row[key] for row in rows]) for key in ("flow", "sd"))
    table = flows + sd * rng.normal(size=(YEAR, meters))
    table[YEAR // 2 :, flows.argmax()] *= 1.06
    cells = np.where(rng.random(table.shape) < 0.005, "Bad", np.char.mod("%.5g", table))
    times = np.datetime64("2025-01-01T00:00") + np.arange(YEAR) * np.timedelta64(1, "h")
    lines = [["Time", *(row["name"] for row in rows)], *np.column_stack([times.astype(str), cells]).tolist()]
    keys = ("name", "from", "to", "flow", "sd")
    streams = [keys, *([str(row[key] or "") for key in keys] for row in rows)]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (("year.csv", lines), ("streams.csv", streams)):
            Path(folder, name).write_text("\n".join(map(",".join, text)))
        Path(folder, "plant.toml").write_text('[plant]\nkind = "flowsheet"\nstreams = "streams.csv"\n')
        command = [sys.executable, "-m", "snd_jax", "reconcile", "plant.toml", "year.csv"]
        cold = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        seconds = timed(
            lambda: subprocess.run(command, cwd=folder, env=cold, check=True, capture_output=True).returncode
        )[0]
    return Comparison(
        f"`snd reconcile` on a year of {meters} meters",
        seconds,
        note="from file to report, compiling included",
    )


def run() -> Iterator[Comparison]:
    yield nonlinear()
    yield with_fresh_memory(large)
    yield year()
