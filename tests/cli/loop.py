"""A small plant with names that a spreadsheet, Rich or HTML would act on, and its answers by brute force."""

import itertools

import numpy as np

NAMES = ["=1+1", "[bold]mix", "<i>back", "Süd, out"]
COSTS = np.array([55, 40, 60, 50])
SDS = np.array([2.0, 3.0, 1.0, 2.5])
BASIS = np.array([[1, 0], [1, 1], [0, 1], [1, 0]])  # each flow, from the feed and the recycle

STREAMS = """name,from,to,flow,cost,sd
"=1+1",,mixer,100,55,2
[bold]mix,mixer,reactor,140,40,3
<i>back,reactor,mixer,40,60,1
"Süd, out",reactor,,100,50,2.5
"""
CONFIG = """title = "Loop"
[plant]
kind = "flowsheet"
streams = "loop.csv"
[objective]
criterion = "a"
[sweep]
"limits.budget" = [80, 95, 120, 170, 210]
"""


def write(folder):
    (folder / "loop.csv").write_text(STREAMS, "utf-8")
    (folder / "loop.toml").write_text(CONFIG, "utf-8")


def variances(chosen):
    """Of every flow, with meters on the streams of these numbers."""
    rows = BASIS[list(chosen)] / SDS[list(chosen), None]
    if len(rows) < 2 or np.linalg.matrix_rank(rows) < 2:
        return np.full(4, np.inf)
    return np.diag(BASIS @ np.linalg.inv(rows.T @ rows) @ BASIS.T)


def designs():
    """The total variance, the cost and the names of each design that determines the flows, best first."""
    every = (list(chosen) for size in (2, 3, 4) for chosen in itertools.combinations(range(4), size))
    scored = [(variances(own).sum(), COSTS[own].sum(), [NAMES[index] for index in own]) for own in every]
    return sorted(design for design in scored if design[0] < np.inf)


def best(budget):
    return next(design for design in designs() if design[1] <= budget)
