"""Reading a stream table and writing its first config, as `snd init` does, at growing sizes."""

import csv
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from instances import site
from timing import Comparison, timed

from snd_jax.study.starter import starter

SIZES = (500, 5_000, 50_000)


def run() -> Iterator[Comparison]:
    with tempfile.TemporaryDirectory() as folder:
        for size in SIZES:
            path = Path(folder) / f"site-{size}.csv"
            with path.open("w", newline="") as file:
                writer = csv.DictWriter(file, ["name", "from", "to", "flow", "sd", "cost"])
                writer.writeheader()
                writer.writerows(site(size))
            # Timed once, since a second reading of the same file would come from the cache.
            seconds, _ = timed(partial(starter, str(path), path.parent))
            note = f"{1e6 * seconds / size:.0f} µs a stream"
            yield Comparison(f"`snd init` on a CSV file of {size:,} streams", seconds, note=note)
