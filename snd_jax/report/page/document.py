"""The page as a whole: its head and foot, the order of a run's sections, and the summary of a sweep."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from snd_jax.errors import listed
from snd_jax.report import decision as words
from snd_jax.report import outcomes, phrases, sweeps
from snd_jax.report.charts import panels
from snd_jax.report.decision import Decision
from snd_jax.report.page import answer, charts, fields, reasons, sections
from snd_jax.report.page.flowsheets import Flowsheets
from snd_jax.report.page.markup import Html, bars, document, joined, table, tag
from snd_jax.report.phrases import Run, counted, has_design, money

# The page is part of every `snd run`, so its size is capped however long the sweep is. The runs that a
# reader is most likely to open are written first, while there is room.
MOST_DETAILED = 60  # runs with a section of their own
MOST_PLOTS = 12  # over all the runs
MOST_CHARACTERS = 2_000_000  # after which no further run gets a section
# A relaxation that gives no sensor of the design this much weight says nothing about it, and is not drawn.
LEAST_WEIGHT = 0.05


def page(result: dict[str, Any]) -> str:
    """The whole of report.html for a parsed result.json."""
    runs = result["runs"]
    title = result.get("config", {}).get("title") or result.get("name") or "Sensor network design"
    writer = _Writer(result)
    body = tag("section.card", writer.run(0)) if len(runs) == 1 else writer.sweep()
    return document(title, body, _footer(result))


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
    """Writes the runs of one result, and counts the plots and drawings that the page still has room for."""

    def __init__(self, result: Mapping[str, Any]) -> None:
        self.result, self.runs = result, result["runs"]
        self.plots, self.flowsheets = MOST_PLOTS, Flowsheets()
        self.points = sweeps.differences(result)
        self.typed = phrases.is_typed(result)

    def run(self, index: int) -> Html:
        run, decision = self.runs[index], Decision.of(self.result, index, self.typed)
        details = run.get("details") or {}
        title = "How well each variable is known" if details.get("variables") else "About the design"
        further = [row for row in run.get("requirements", ()) if row.get("details") not in (None, details)]
        trade_off, design, effort = self._plots(run)
        settings = sweeps.in_words(run.get("sweep") or {}, decision.config) if len(self.runs) == 1 else {}
        return joined(
            tag("p.note", sweeps.sentence(settings)) if settings else None,
            answer.answer(decision),
            trade_off,
            self.flowsheets.section(decision),
            fields.section(run),
            answer.long_purchase_list(run),
            reasons.contributions(decision),
            reasons.budgets(run),
            sections.details(title, details, outcomes.sds_before(run), decision),
            (
                sections.details(
                    f"More on the {row.get('label') or row['name']}",
                    row["details"],
                    {},
                    decision,
                    others=False,
                )
                for row in further
            ),
            design,
            sections.front(run, self.typed),
            sections.alternatives(run, self.typed),
            sections.search(decision),
            effort,
        )

    def _plots(self, run: Run) -> list[Html]:
        """The plots of the front, of the design and of the search, while the page has room for more."""
        groups: dict[str, list[Html]] = {"front": [], "design": [], "search": []}
        left_out = set()
        for group, function, data, description in _wanted(run):
            if self.plots:
                groups[group].append(charts.figure(getattr(panels, function)(data), description))
                self.plots -= 1
            else:
                left_out.add(f"snd.plots.{function}")
        note = tag("p.note", f"More plots of this run: {', '.join(sorted(left_out))}.") if left_out else None
        front, design, search = (
            joined(tag("div.plots", plots) if plots else None) for plots in groups.values()
        )
        return [front, design, joined(search, note)]

    def sweep(self) -> Html:
        """The summary, then a folded section for each run."""
        key = sweeps.along(self.runs)
        curves = sweeps.curves(self.runs, key) if key else []
        knees = [curve.knee for curve in curves if curve.knee is not None]
        queue, written, size = list(dict.fromkeys([*knees, *range(len(self.runs))])), {}, 0
        for index in queue[:MOST_DETAILED]:
            if size < MOST_CHARACTERS:
                written[index] = self.run(index)
                size += len(written[index])

        figure = None
        if any(sum(has_design(self.runs[index]) for index in curve.runs) > 2 for curve in curves):
            figure = charts.figure(panels.sweep(self.result), "The value of each run")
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
                    sweeps.sentence(self.points[index]),
                    " ",
                    answer.badge(self.runs[index]),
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
        return joined(
            tag(
                "p",
                "The knee of the curve is at ",
                tag("a", sweeps.sentence(self.points[knee]), href=f"#run-{knee + 1}"),
                ": beyond it, each further step gains less.",
            ),
            tag(
                "p",
                tag("b", words.headline(run)),
                f" ({phrases.names(run['sensors'], self.typed, 12)})." if run["sensors"] else ".",
                f" The {phrases.objective(run)} is then {words.value(run)}. {words.verdict(run)}",
            ),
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
        meanings = {phrases.objective_heading(run) for run in runs}
        meaning = meanings.pop() if len(meanings) == 1 else None
        for key in dict.fromkeys(key for point in self.points for key in point):
            title = f"{key} (swept)" if key in ("run", "value", "gap", "cost", meaning, *left) else key
            columns[title] = [point.get(key, "–") for point in self.points]
            left += [title] * (not columns[title][0][:1].isdigit())
        knee = joined(" ", tag("span.badge.knee", "knee"))
        columns["status"] = [
            joined(answer.badge(run), knee if at in knees else None) for at, run in enumerate(runs)
        ]
        left_to_prove = [words.gap(run) if run["status"] == "feasible" else None for run in runs]
        columns[meaning or "value"] = [words.value(run, unit=meaning is None) for run in runs]
        if any(left_to_prove):
            columns["gap"] = [text or "–" for text in left_to_prove]
        if any(run.get("cost") not in (run.get("value"), len(run["sensors"])) for run in runs):
            columns[phrases.heading("cost", phrases.currency(runs[0]))] = [
                money(run.get("cost")) for run in runs
            ]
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
    """The plots that a run calls for, most useful first: group, function, its argument and a description."""
    if run.get("front"):
        yield "front", "front", run, "Pareto front"
    for spec in (run.get("details") or {}).get("charts", ()):
        if spec.get("series"):
            yield "design", "chart", spec, spec.get("title", "Chart")
    if any(row["chosen"] and row["weight"] >= LEAST_WEIGHT for row in run.get("weights") or ()):
        yield "search", "weights", run, "Relaxed weights and the design"
    if len({tuple(row[1:]) for row in run.get("history", ())}) > 2:
        yield "search", "history", run, "Progress of the search"
