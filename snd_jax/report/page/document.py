"""report.html: one file, with no scripts and nothing fetched, made from result.json alone."""

from collections import Counter
from collections.abc import Iterator, Mapping
from importlib import resources
from typing import Any

from snd_jax.errors import listed
from snd_jax.report import phrases, sweeps
from snd_jax.report.flowsheet.diagram import Diagram, diagram
from snd_jax.report.page import sections
from snd_jax.report.page.markup import Html, bars, joined, picture, table, tag
from snd_jax.report.phrases import Run, counted, has_design, money

# The page is part of every `snd run`, so its cost is capped however long the sweep is. The runs that a
# reader is most likely to open come first in the queue for each allowance.
MOST_DETAILED = 60  # runs with a section of their own
MOST_PLOTS = 8  # in all; a plot costs more than everything else about a run
MOST_PLOTS_IN_SWEEP = 3
MOST_STREAMS_DRAWN = 3000  # over all the flowsheets on the page
MOST_ROWS = 5000  # of variables, over all the runs

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def page(result: dict[str, Any]) -> str:
    """The whole of report.html for a parsed result.json."""
    runs = result["runs"]
    title = result.get("config", {}).get("title") or result.get("name") or "Sensor network design"
    writer = _Writer(result)
    body = tag("section.card", writer.run(0)) if len(runs) == 1 else writer.sweep()
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    head = joined(
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("title", title),
        tag("style", Html(style)),
    )
    main = tag("main", tag("h1", title), body, _footer(result))
    return f"<!DOCTYPE html>\n{tag('html', tag('head', head), tag('body', main), lang='en')}\n"


def _footer(result: Mapping[str, Any]) -> Html:
    versions = result.get("versions") or {}
    libraries = ", ".join(f"{name} {version}" for name, version in versions.items())
    return tag(
        "footer",
        f"Lower values are better. Made by snd_jax {result.get('version', '')}",
        f" on {result['device']}" if result.get("device") else None,
        f" in {result['precision']}" if result.get("precision") else None,
        f" ({libraries})" if libraries else None,
        ". result.json holds every figure and the config: ",
        tag("code", "snd run result.json"),
        " runs it again.",
    )


class _Writer:
    """Writes the runs of one result, and keeps count of what the page may still spend."""

    def __init__(self, result: Mapping[str, Any]) -> None:
        self.result, self.runs = result, result["runs"]
        self.plots = MOST_PLOTS if len(self.runs) == 1 else MOST_PLOTS_IN_SWEEP
        self.points = sweeps.differences(self.runs)
        self.streams = MOST_STREAMS_DRAWN
        self.drawn: tuple[Any, Diagram] | None = None
        self.typed = phrases.is_typed(result)

    def run(self, index: int) -> Html:
        run = self.runs[index]
        plant = sweeps.config_of(self.result, index).get("plant", {})
        details, flows = run.get("details") or {}, phrases.flows(plant)
        heading = "How well each variable is known" if details.get("variables") else "About the design"
        further = [row for row in run.get("requirements", ()) if row.get("details") not in (None, details)]
        trade_off, charts, effort = self._plots(run)
        return joined(
            tag("p.note", phrases.settings(run["sweep"]))
            if len(self.runs) == 1 and run.get("sweep")
            else None,
            sections.answer(run, self.typed),
            trade_off,
            self._flowsheet(run, plant),
            sections.requirements(run),
            sections.details(heading, details, phrases.before(run), flows),
            (sections.details(f"Under {row['name']}", row["details"], {}, flows) for row in further),
            charts,
            sections.front(run, self.typed),
            sections.alternatives(run, self.typed),
            sections.search(run),
            effort,
        )

    def _flowsheet(self, run: Run, plant: Mapping[str, Any]) -> Html | None:
        if not isinstance(plant.get("streams"), list):
            return None
        if len(plant["streams"]) > self.streams:
            return tag(
                "p.note", "The flowsheet is left out to keep this page small; snd.plots.flowsheet draws it."
            )
        self.streams -= len(plant["streams"])
        shape = [plant.get(key) for key in ("streams", "surroundings", "tanks")]
        if self.drawn is None or self.drawn[0] != shape:
            self.drawn = shape, diagram(plant)
        return sections.flowsheet(run, plant, self.drawn[1])

    def _plots(self, run: Run) -> list[Html]:
        """The plots of the front, of the design and of the search, as far as the allowance goes."""
        groups: dict[str, list[Html]] = {"front": [], "design": [], "search": []}
        left_out = set()
        for group, function, data, description in _wanted(run):
            if self.plots:
                from snd_jax.report import plots

                groups[group].append(picture(getattr(plots, function)(data), description))
                self.plots -= 1
            else:
                left_out.add(f"snd.plots.{function}")
        note = tag("p.note", f"More plots of this run: {', '.join(sorted(left_out))}.") if left_out else None
        front, design, search = (joined(tag("div.plots", each) if each else None) for each in groups.values())
        return [front, design, joined(search, note)]

    def sweep(self) -> Html:
        """The summary, then a folded section for each run."""
        key = sweeps.along(self.runs)
        curves = sweeps.curves(self.runs, key) if key else []
        knees = [curve.knee for curve in curves if curve.knee is not None]
        size = max((len((run.get("details") or {}).get("variables", ())) for run in self.runs), default=0)
        queue = list(dict.fromkeys([*knees, *range(len(self.runs))]))
        queue = queue[: min(MOST_DETAILED, max(MOST_ROWS // (size + 1), 3))]
        written = {index: self.run(index) for index in queue}

        figure = None
        if any(sum(has_design(self.runs[index]) for index in curve.runs) > 2 for curve in curves):
            from snd_jax.report import plots

            figure = picture(plots.sweep(self.result), f"Value against {key}")
        summary = tag(
            "section.card",
            tag("h2", self._tally()),
            tag("p.note", "The values are sampled, so a proof holds for the random draws used.")
            if any(run.get("standard_error") and run["status"] == "optimal" for run in self.runs)
            else None,
            None if (knee := sweeps.only_knee(self.runs)) is None else self._advice(knee),
            self._summary(set(knees), set(written)),
            tag("div.plots", figure, self._favourites()),
        )
        folded = (
            tag(
                "details.card",
                tag(
                    "summary",
                    tag("b", f"Run {index + 1}"),
                    phrases.settings(self.points[index]),
                    " ",
                    sections.badge(self.runs[index]),
                ),
                tag("div", written[index], id=f"run-{index + 1}"),
                open="" if index == queue[0] else None,
            )
            for index in sorted(written)
        )
        part = f"{len(written)} of the runs are shown in full. result.json and designs.csv hold them all."
        return joined(
            summary,
            tag("h2", "Each run") if written else None,
            tag("p.note", part) if len(written) < len(self.runs) else None,
            folded,
        )

    def _tally(self) -> str:
        words = {"optimal": "proved best", "feasible": "not proved", "infeasible": "infeasible"}
        tally = Counter(words.get(run["status"], "with no design found") for run in self.runs)
        parts = [f"{'all' if len(tally) == 1 else f'{times:,}'} {word}" for word, times in tally.items()]
        summary = "none proved best" if set(tally) == {words["feasible"]} else ", ".join(parts)
        return ": ".join(filter(None, [counted(len(self.runs), "run"), summary]))

    def _advice(self, knee: int) -> Html:
        run = self.runs[knee]
        return tag(
            "p",
            "Beyond the knee, at ",
            tag("a", phrases.settings(run["sweep"]), href=f"#run-{knee + 1}"),
            ", each further step gains less. There: ",
            tag("b", phrases.headline(run).lower()),
            f" ({phrases.names(run['sensors'], self.typed, 12)}), for a value of {phrases.value_of(run)}.",
        )

    def _summary(self, knees: set[int], written: set[int]) -> Html:
        runs = self.runs
        columns: dict[str, list[Any]] = {
            "run": [
                tag("a", str(at + 1), href=f"#run-{at + 1}") if at in written else str(at + 1)
                for at in range(len(runs))
            ]
        }
        left = ["status", "new sensors"]
        for key in dict.fromkeys(key for point in self.points for key in point):
            columns[key] = [phrases.setting(point.get(key)) for point in self.points]
            left += [key] * (type(self.points[0].get(key)) not in (int, float))
        knee = joined(" ", tag("span.badge.knee", "knee"))
        columns["status"] = [
            joined(sections.badge(run), knee if at in knees else None) for at, run in enumerate(runs)
        ]
        left_to_prove = [phrases.gap(run) if run["status"] == "feasible" else None for run in runs]
        meanings = {phrases.objective(run) for run in runs}
        columns[meanings.pop() if len(meanings) == 1 else "value"] = [phrases.value_of(run) for run in runs]
        if any(left_to_prove):
            columns["gap"] = [text or "–" for text in left_to_prove]
        if any(run.get("cost") not in (run.get("value"), len(run["sensors"])) for run in runs):
            columns["cost"] = [money(run.get("cost")) for run in runs]
        columns["new sensors"] = [
            joined(
                phrases.names(run["sensors"], self.typed, 20) if has_design(run) else "–",
                tag("span.note", f" (+{counted(len(run['ties']), 'tie')})") if run.get("ties") else None,
            )
            for run in runs
        ]
        return table(columns, left)

    def _favourites(self) -> Html | None:
        """The sensors that are a good buy however the open questions of the sweep are settled."""
        designs = [run["sensors"] for run in self.runs if has_design(run)]
        tally = Counter(
            name
            for design in designs
            for name in dict.fromkeys(phrases.sensor_name(s, self.typed) for s in design)
        )
        if len(designs) < 4 or not tally:
            return None
        always = [name for name, times in tally.items() if times == len(designs)]
        often = tally.most_common()[len(always) :][:8]
        columns: dict[str, list[Any]] = {
            "sensor": [name for name, _ in often],
            "runs": [f"{times:,} of {len(designs):,}" for _, times in often],
            "": [bars((times / len(designs), "")) for _, times in often],
        }
        return tag(
            "div.favourites",
            tag("h3", "The sensors chosen most often"),
            tag("p", "In every design: ", tag("b", listed(always, 40)), ".") if always else None,
            table(columns, left=("sensor", "")) if often else None,
        )


def _wanted(run: Run) -> Iterator[tuple[str, str, Any, str]]:
    """The plots that a run calls for, most telling first: group, function, its argument and a description."""
    if run.get("front"):
        yield "front", "front", run, "Pareto front"
    for spec in (run.get("details") or {}).get("charts", ()):
        if spec.get("series"):
            yield "design", "chart", spec, spec.get("title", "Chart")
    if run.get("weights"):
        yield "search", "weights", run, "Relaxed weights and the design"
    if len({tuple(row[1:]) for row in run.get("history", ())}) > 2:
        yield "search", "history", run, "Progress of the search"
