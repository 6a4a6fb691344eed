"""Use every dependency once through the installed package, as a user would. It needs no test library."""

import contextlib
import dataclasses
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import openpyxl

import snd_jax as snd

STREAMS = [
    ["Stream", "From", "To", "Flow (t/h)", "sd (kg/h)", "Cost"],
    ["Zulauf Süd", None, "tee", 10, 200, 50],
    ["left", "tee", None, 6, 100, 9],
    ["right", "tee", None, 4, 100, 20],
]


def command(*arguments: str, status: int = 0) -> None:
    """Run `snd`. Some releases of jaxlib log false errors, which would alarm a user, so those fail too."""
    done = subprocess.run([sys.executable, "-m", "snd_jax", *arguments], capture_output=True, text=True)
    assert done.returncode == status and ".cc:" not in done.stderr, done.stderr


def from_files() -> None:
    """A workbook and a Windows text file, with units, through the command line."""
    book = openpyxl.Workbook()
    for row in STREAMS:
        book.active.append(row)
    book.save("plant.xlsx")
    Path("plant.csv").write_text("\n".join(";".join(str(x or "") for x in row) for row in STREAMS), "cp1252")
    for name in ("xlsx", "csv"):
        command("init", f"plant.{name}", "--precision", "1.5", "--of", "Zulauf Süd", "--out", f"{name}.toml")
        command("check", f"{name}.toml")
        command("run", f"{name}.toml", "--out", name)
        assert snd.load_result(name)["runs"][0]["cost"] == 29
    command("run", "--help")
    command("run", "ammonia", "--set", "limits.cuont=1", status=2)


def searches() -> None:
    """Each proof against enumeration, and the pictures."""
    upgrade = snd.load_problem("seven-streams")
    assert {snd.solve(upgrade, method).value for method in ("enumerate", "cuts", "exact")} == {170}
    rows = np.random.default_rng(0).normal(size=(20, 4))
    problem = snd.Problem(snd.criteria.d_optimal(rows, 1.0), count=6)
    best = snd.solve(problem, "enumerate").value
    for method in ("relax", "exact", "genetic"):
        assert np.isclose(snd.solve(problem, method).value, best), method
    result = snd.run("dairy", {"sweep": {}}, out="dairy")
    assert result["runs"][0]["status"] == "optimal"
    snd.plots.flowsheet(result).savefig("flowsheet.png")
    snd.compare("ammonia", {"objective.criterion": "a", "limits.count": 4}, out="comparison")


def dynamics() -> None:
    """A stiff plant, whose fast state follows its parameter, and a Kalman filter."""
    plant = snd.plants.ode(
        lambda x, p, u: jax.numpy.array([1e6 * (p[0] - x[0]), x[0] - x[1]]), guess=[1, 1], parameters={"k": 2}
    )
    matrices = snd.plants.observability_covariance(dataclasses.replace(plant, stiff=True), 10.0)
    fast, slow = snd.criteria.gramian(matrices)(np.eye(2))
    assert fast < slow
    assert np.isclose(snd.criteria.kalman(0.5, 1.0, 1.0, 1.0)([0]), 1 / (1 - 0.5**2))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        from_files()
        searches()
        dynamics()
    print("The smoke test passed.")
