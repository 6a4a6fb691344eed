"""A warm `snd run`, report included, against the time to start JAX and compile one line."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

from timing import Comparison, best_time

# The most that each case may take, as a multiple of the start of JAX.
MULTIPLES = {"ammonia": 1.8, "ammonia-mixture": 4.5}
ONE_LINE = "import jax; jax.jit(lambda x: x + 1)(1.)"


def run() -> Iterator[Comparison]:
    with tempfile.TemporaryDirectory() as folder:
        # As in an installed package, modules are loaded from bytecode.
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
        environment["JAX_COMPILATION_CACHE_DIR"] = f"{folder}/cache"

        def seconds(*arguments: str) -> float:
            command = [sys.executable, *arguments]
            work = partial(subprocess.run, command, env=environment, check=True, capture_output=True)
            return best_time(work, 3)

        start = seconds("-c", ONE_LINE)
        for case, multiple in MULTIPLES.items():
            ours = seconds("-m", "snd_jax", "run", case, "--out", f"{folder}/{case}")
            note = f"{ours / start:.2f} times the start of JAX; the target is at most {multiple}"
            yield Comparison(f"`snd run {case}`, warm", ours, start, "starting JAX", 1 / multiple, note)
