"""The long run of the cross-check: whole random configs against a brute force in NumPy.

    python experiments/crosscheck.py [--configs 5000] [--first 0] [--last SEED] [--family NAME] [--log FILE]
    python experiments/crosscheck.py --replay FAMILY SEED [--check NAME]

tests/crosscheck/ has the generator and the checks. Seeds come in blocks of 40 of one shape, and the families
take turns by their shares. Every config is scored and proved. The other checks take turns within --seconds a
config, and a block that takes far longer is cut short, so what is checked depends on the machine; the totals
say. With --log, each block adds a line of JSON with its commit and its counts, and the blocks that the file
holds are passed over, so a run can be stopped and continued. The exit status is 1 if anything is wrong.
"""

import argparse
import gc
import json
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import jax

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from tests.crosscheck.checks import every_check, faults  # noqa: E402
from tests.crosscheck.draws import SEEDS_PER_SHAPE  # noqa: E402
from tests.crosscheck.generator import case_of, families  # noqa: E402
from tests.crosscheck.schedules import Rationed  # noqa: E402


def blocks(first: int, last: int, only: str | None) -> Iterator[tuple[str, range]]:
    """The family and the seeds of each block of configs. No two blocks have the same seeds."""
    turns = [only] if only else [name for name, family in families().items() for _ in range(family.SHARE)]
    for block in range(first // SEEDS_PER_SHAPE, -(-last // SEEDS_PER_SHAPE)):
        start = block * SEEDS_PER_SHAPE
        yield turns[block % len(turns)], range(max(start, first), min(start + SEEDS_PER_SHAPE, last))


def commit() -> str:
    try:
        command = ["git", "describe", "--always", "--dirty"]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    except OSError:
        return ""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--last", type=int, default=2**31, help="the seed at which to stop")
    parser.add_argument("--configs", type=int, default=5000, help="stop once this many have been checked")
    parser.add_argument("--family", choices=list(families()))
    parser.add_argument("--seconds", type=float, default=0.25, help="of CPU time for the checks of a config")
    parser.add_argument("--log", type=Path)
    parser.add_argument("--replay", nargs=2, metavar=("FAMILY", "SEED"))
    parser.add_argument("--check", action="append", choices=every_check(), help="make only these checks")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # The programs run for a moment, so optimising them, or tracing them with care, would take longer.
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 20, 100)

    if options.replay:
        options.family, options.first = options.replay[0], int(options.replay[1])
        options.last, options.check = options.first + 1, options.check or every_check()
        print(json.dumps(case_of(options.family, options.first).config))
    is_continued = options.log and options.log.exists()
    records = list(map(json.loads, options.log.read_text().splitlines())) if is_continued else []
    finished, version = [range(*record["seeds"]) for record in records], commit()
    for family, seeds in blocks(options.first, options.last, options.family):
        if sum(record["checked"]["configs"] for record in records) >= options.configs:
            break
        if seeds in finished:
            continue
        done, began = Counter[str](), time.process_time()
        rationed = Rationed(options.seconds, seeds[0] // SEEDS_PER_SHAPE)
        taken = seeds if options.check else rationed.within_time(seeds)
        found = list(faults(family, taken, done, options.check or rationed))
        done["CPU seconds"] = round(time.process_time() - began)
        title = f"{family} from {seeds[0]}: {len(found)} wrong in {done['configs']} configs"
        print(title, *found, sep="\n  ", flush=True)
        block = {"family": family, "seeds": [seeds.start, seeds.stop], "commit": version}
        records.append(block | {"checked": done, "faults": found})
        if options.log:
            with options.log.open("a") as log:
                print(json.dumps(records[-1]), file=log)
    total = sum((Counter(record["checked"]) for record in records), Counter[str]())
    wrong = sum(len(record["faults"]) for record in records)
    print(*(f"{count:>9,} {title}" for title, count in sorted(total.items())), f"{wrong:>9,} wrong", sep="\n")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
