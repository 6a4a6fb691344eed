"""From a file with a row for each place to a checked config, beside NumPy's reader of the numbers alone."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from timing import Comparison, timed

from snd_jax.config.model import validate

SIZES = (50_000, 500_000)
MODES = 20


def run() -> Iterator[Comparison]:
    shapes = np.random.default_rng(0).normal(size=(SIZES[0], MODES))
    lines = [",".join(f"{value:.6f}" for value in row) for row in shapes.tolist()]
    header = ",".join(["Node", *(f"mode {number + 1}" for number in range(MODES))])
    data = {"plant": {"kind": "measurements", "rows": "modes.csv"}, "objective": {"criterion": "d"}}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "modes.csv"
        path.write_text("\n".join([header, f"1,{lines[0]}"]))
        validate(data, path.parent, False)  # the first check also builds the schema
        for size in SIZES:
            rows = (f"{100 + 2 * at},{lines[at % len(lines)]}" for at in range(size))
            path.write_text("\n".join([header, *rows]))
            ours, _ = timed(partial(validate, data, path.parent, False))
            peer, _ = timed(partial(np.loadtxt, path, delimiter=",", skiprows=1))
            task = f"A config with a labelled CSV matrix of {size:,} × {MODES}"
            yield Comparison(task, ours, peer, "`numpy.loadtxt`", note=f"{1e6 * ours / size:.1f} µs a row")
