"""The whole of `snd run` on each bundled case, from an empty compilation cache and from a full one."""

import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
from timing import Comparison, timed

CASES = sorted(path.stem for path in (Path(__file__).parents[2] / "configs").glob("*.toml"))
CASES.remove("twenty-four-streams")  # its ten proofs are rows of `gross_errors`


def run() -> Iterator[Comparison]:
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "snd_jax", "run", case, "--out", folder]
            command += ["--device", jax.default_backend()]
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            work = partial(subprocess.run, command, env=environment, check=True, capture_output=True)
            cold, warm = timed(work)[0], timed(work)[0]
            runs = json.loads(Path(folder, "result.json").read_text("utf-8"))["runs"]
        outcomes = Counter(f"{run['status']} by `{run['method']}`" for run in runs)
        note = f"cold {cold:.1f} s; " + ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
        yield Comparison(f"`snd run {case}`, warm", warm, note=note)
