"""Help and mistakes come back before JAX is loaded, and a small run loads little else."""

import json
import subprocess
import sys

from tests.cli import loop

PROGRAM = """
import json, sys
from snd_jax.cli import main

HEAVY = {"jax", "matplotlib", "numba", "highspy", "pint", "optax"}
outcomes = []
for arguments in json.loads(sys.argv[1]):
    sys.argv[1:] = arguments
    try:
        main()
    except SystemExit as ended:
        outcomes.append([ended.code, sorted(HEAVY & set(sys.modules))])
print("\\n" + json.dumps(outcomes))
"""
HELP = [["--help"], ["run", "--help"], ["--version"], ["init"], ["init", "loop.csv", "--out", "-"]]
MISTAKES = [
    ["run", "missing.toml"],
    ["run", "loop.toml", "--set", "limits.cuont=3"],
    ["run", "loop.toml", "--method", "fastest"],
    ["run", "loop.toml", "--set", 'limits.installed=["nowhere"]'],
    ["run", "loop.toml", "--set", 'objective.of=["nothing"]'],
    ["run", "loop.toml", "--set", "limits.count=9"],
    ["check", "loop.toml", "--set", "plant.streams=missing.csv"],
    ["compare", "ammonia", "--set", "sensors.variance=-1"],
    ["evaluate", "loop.toml", "--design", "nowhere"],
    ["run", "quadruple-tank", "--set", "plant.Q=[1, 2]"],
    ["run", "column", "--set", "objective.measure=best"],
]


def test_help_and_config_errors_load_no_jax(tmp_path):
    loop.write(tmp_path)
    command = [sys.executable, "-c", PROGRAM, json.dumps(HELP + MISTAKES)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", check=True)
    assert json.loads(done.stdout.splitlines()[-1]) == [[0, []]] * len(HELP) + [[2, []]] * len(MISTAKES)
    assert done.stderr.count("error: ") == len(MISTAKES)


def test_a_small_run_writes_its_report_with_no_heavy_library_but_jax(tmp_path):
    command = [sys.executable, "-c", PROGRAM, json.dumps([["run", "ammonia", "--set=objective.criterion=a"]])]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", check=True)
    assert json.loads(done.stdout.splitlines()[-1]) == [[0, ["jax"]]]
    assert "<figure" in (tmp_path / "results/ammonia/report.html").read_text("utf-8")
