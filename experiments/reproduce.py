"""Rerun the tables of the five papers, and exit with 1 if any value leaves its tolerance.

python experiments/reproduce.py [PAPER ...] [--full]
"""

import argparse
import importlib
import pkgutil
import sys

import papers

from snd_jax.execution.devices import select_device


def main() -> int:
    known = [module.name for module in pkgutil.iter_modules(papers.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", help=f"default: all of {', '.join(known)}")
    parser.add_argument("--full", action="store_true", help="add the long budget scans")
    options = parser.parse_args()
    if unknown := set(options.papers) - set(known):
        parser.error(f"no paper {unknown.pop()!r}; choose from {', '.join(known)}")
    select_device(None)

    failures = 0
    for name in options.papers or known:
        module = importlib.import_module(f"papers.{name}")
        print(f"\n### {str(module.__doc__).splitlines()[0].rstrip('.')}\n")
        print("| item | printed | ours | verdict |\n|---|---|---|---|")
        for check in module.checks(options.full):
            failures += not check.passed
            verdict = check.verdict if check.passed else "FAILED"
            print(f"| {check.item} | {check.printed} | {check.ours} | {verdict} |", flush=True)
    print(
        f"\n{failures} values left their tolerance." if failures else "\nEvery value is within its tolerance."
    )
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
