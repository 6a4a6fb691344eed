"""A campaign's rows, gathered over the seeds of each size."""

import csv
import io
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from snd_jax.report import phrases, sweeps
from snd_jax.report.designs import cell, for_excel
from snd_jax.report.phrases import number
from snd_jax.study.sweep import keys_of

Row = Mapping[str, Any]

BOUND = "relaxed bound"


@dataclass(frozen=True)
class Group:
    """The runs that differ only in their size and their seeds, and so can share a figure."""

    title: str  # the other settings, in words
    objective: str
    size_name: str
    sizes: list[str]
    positions: list[float] | None  # of the sizes on an axis, if they are distinct positive numbers
    rows: dict[str, list[list[Row]]]  # by method and then by size; each row knows whether its run is `proved`
    relative: bool  # whether gaps are shares of the best value, or else in the objective's own unit

    def gap(self, row: Row) -> float | None:
        """In percent if `relative`. It is infinite if the method found no design, and None with no bound."""
        if row["value"] is None:
            return None if row["method"] == BOUND else math.inf
        return 100 * row["relative_gap"] if self.relative and row["gap"] is not None else row["gap"]

    def gaps(self, rows: Iterable[Row]) -> list[float]:
        return [gap for row in rows if (gap := self.gap(row)) is not None]

    @property
    def gap_unit(self) -> str:
        return "% of the best value" if self.relative else self.objective

    def profile(self) -> dict[str, list[float]]:
        """For each method and run, its time over the least in which any method found the best design.

        The ratio is infinite where it did not find that design (Dolan and Moré, 2002).
        """
        times = {
            method: {
                row["run"]: max(row["seconds"], 1e-6) for size in sizes for row in size if row["reached_best"]
            }
            for method, sizes in self.rows.items()
            if method != BOUND
        }
        runs = {run for own in times.values() for run in own}
        least = {run: min(own.get(run, math.inf) for own in times.values()) for run in runs}
        return {
            method: sorted(own.get(run, math.inf) / least[run] for run in runs)
            for method, own in times.items()
        }

    def columns(self) -> dict[str, list[str]]:
        """A line for each size and method."""
        lines = [
            self._line(size, method, sizes[index])
            for index, size in enumerate(self.sizes)
            for method, sizes in self.rows.items()
            if sizes[index]
        ]
        return {key: [line[key] for line in lines] for key in lines[0]}

    def _line(self, size: str, method: str, rows: Sequence[Row]) -> dict[str, str]:
        def share(count: int) -> str:
            return "–" if method == BOUND else f"{count} of {len(rows)}"

        def gap(value: float) -> str:
            return "no design" if value == math.inf else number(value, 3) + "%" * self.relative

        gaps, seconds = self.gaps(rows), [row["seconds"] for row in rows]
        return ({self.size_name: size} if size else {}) | {
            "method": method,
            "best design": share(sum(bool(row["reached_best"]) for row in rows)),
            "proved": share(sum(row["status"] == "optimal" for row in rows)),
            "median gap": gap(statistics.median(gaps)) if gaps else "–",
            "largest gap": gap(max(gaps)) if gaps else "–",
            "median seconds": number(statistics.median(seconds), 2),
            "most seconds": number(max(seconds), 2),
        }


def _size_keys(sweep: Mapping[str, list[Any]]) -> list[str]:
    """The keys of the entry that sets the size: one that changes the plant, or else the last numeric one."""

    def rank(entry: str) -> tuple[bool, bool, bool]:
        keys, first = keys_of(entry), sweep[entry][0]
        is_numeric = type(first[0] if len(keys) > 1 else first) in (int, float)
        return "plant.candidates" in keys, is_numeric and keys[0].startswith("plant."), is_numeric

    entries = [
        entry
        for entry in reversed(list(sweep))
        if len(sweep[entry]) > 1
        and not all(map(sweeps.is_seed, keys_of(entry)))
        and not any(map(sweeps.changes_scale, keys_of(entry)))
    ]
    keys = keys_of(max(entries, key=rank)) if entries else []
    return sorted((key for key in keys if not sweeps.is_seed(key)), key=lambda key: key != "plant.candidates")


def _group(
    title: str, runs: list[Row], by_run: Mapping[int, list[Row]], keys: list[str], config: Row
) -> Group:
    size_of = {run["run"]: [run["sweep"][key] for key in keys] for run in runs}
    sizes = list({repr(size): size for size in size_of.values()}.values())
    leading = [size[0] for size in sizes if size and type(size[0]) in (int, float) and size[0] > 0]
    if is_scale := len(set(leading)) == len(sizes):
        sizes.sort(key=lambda size: size[0])
    rows = defaultdict[str, list[list[Row]]](lambda: [[] for _ in sizes])
    for run in runs:
        for row in by_run[run["run"]]:
            if row["seconds"] is not None:
                rows[row["method"]][sizes.index(size_of[run["run"]])].append({**row, "proved": run["proved"]})
    every = [row for run in runs for row in by_run[run["run"]] if row["gap"] is not None]
    return Group(
        title,
        phrases.objective_heading({**runs[0], "objectives": [runs[0]["objective"]]}),
        " / ".join(sweeps.key_name(key, config)[0] for key in keys),
        [" / ".join(map(phrases.setting, size)) for size in sizes],
        sorted(leading) if is_scale else None,
        dict(rows),
        all(row["relative_gap"] is not None for row in every),
    )


def groups(campaign: Row) -> list[Group]:
    """One group for each combination of the swept keys that are neither seeds nor the size."""
    config, by_run, members = campaign["config"], defaultdict(list), defaultdict(list)
    sweep = config.get("sweep", {})
    keys = _size_keys(sweep)
    varying = [key for entry in sweep if len(sweep[entry]) > 1 for key in keys_of(entry)]
    others = [key for key in varying if key not in keys and not sweeps.is_seed(key)]
    for row in campaign["rows"]:
        by_run[row["run"]].append(row)
    for run in campaign["runs"]:
        if not run["error"]:
            members[repr([run["sweep"][key] for key in others])].append(run)

    def title(run: Row) -> str:
        return sweeps.sentence(sweeps.in_words({key: run["sweep"][key] for key in others}, config))

    found = (_group(title(runs[0]), runs, by_run, keys, config) for runs in members.values())
    return [group for group in found if group.rows]


def headline(campaign: Row) -> str:
    """How many runs there were, how many were proved or failed, and how long compiling took."""
    runs = campaign["runs"]
    failed, proved = sum(bool(run["error"]) for run in runs), sum(run.get("proved", False) for run in runs)
    compiling = sum(row["compile_seconds"] or 0 for row in campaign["rows"])
    return (
        phrases.counted(len(runs), "run")
        + " before the interruption" * (not campaign["complete"])
        + f": the optimum is proved in {proved:,}"
        + f", and {failed:,} failed" * bool(failed)
        + f". Compiling took {compiling:,.1f} s in all, and is not in the times."
    )


GAPS = (
    "A method's gap is its value less the proved optimum, or else less the best bound. "
    "The relaxed bound's gap is how far it lies below the best design."
)


def comparison_csv(campaign: Row) -> str:
    """A row for each run and method. `sensors` is as `snd evaluate --design` takes it."""
    text, errors = io.StringIO(), {run["run"]: run["error"] for run in campaign["runs"]}
    writer = csv.writer(text)
    writer.writerow(map(cell, [*campaign["rows"][0], "error"]))
    for row in campaign["rows"]:
        named = row["sensors"] and ",".join(map(phrases.sensor_name, row["sensors"]))
        writer.writerow(map(cell, [*(row | {"sensors": named or None}).values(), errors[row["run"]]]))
    return for_excel(text.getvalue())
