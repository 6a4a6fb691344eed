"""Time snd_jax against its peers, in one run. Needs the `bench` extra, and an otherwise idle machine.

python experiments/benchmark.py [SECTION ...] [--device cpu|gpu]
"""

import argparse
import importlib
import os
import pkgutil
import platform
import sys

import speed

from snd_jax import InputError
from snd_jax.execution.devices import describe, select_device


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def main() -> int:
    known = [module.name for module in pkgutil.iter_modules(speed.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(known)}")
    parser.add_argument("--device", choices=["cpu", "gpu"])
    options = parser.parse_args()
    if unknown := set(options.sections) - set(known):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(known)}")
    try:
        select_device(options.device)
    except InputError as error:
        parser.error(str(error))

    used = describe()
    versions = ", ".join(f"{name} {version}" for name, version in used["versions"].items())
    print(f"{', '.join(used['devices'])}; {os.cpu_count()} cores, {platform.machine()}; {versions}\n")
    print("| task | ours | peer | ratio | target | note |\n|---|---|---|---|---|---|")
    missed = []
    for section in options.sections or known:
        for row in importlib.import_module(f"speed.{section}").run():
            peer = ratio = target = ""
            if row.peer is not None:
                peer, ratio = f"{duration(row.peer)}, {row.peer_name}", f"{row.peer / row.ours:,.1f}"
                if row.target is not None:
                    met = row.peer / row.ours >= row.target
                    target = f"{row.target:g}" + ("" if met else ", missed")
                    missed += [] if met else [row.task]
            print(
                f"| {row.task} | {duration(row.ours)} | {peer} | {ratio} | {target} | {row.note} |",
                flush=True,
            )
    print(f"\nMissed: {'; '.join(missed)}" if missed else "\nEvery target was met.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
