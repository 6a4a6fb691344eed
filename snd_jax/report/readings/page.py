"""The report of `snd reconcile`: what to do, then measured against reconciled, then plots over time."""

from snd_jax.reconciliation.history.review import Review
from snd_jax.report.page.charts import figure
from snd_jax.report.page.markup import Html, document, folded, in_the_files, joined, notes, table, tag
from snd_jax.report.phrases import number
from snd_jax.report.readings import advice, plots
from snd_jax.report.readings.advice import Record

FILE = "reconciliation.json"
MOST_ROWS, MOST_PLOTTED = 300, 24
LEAST_ROWS = 4  # for a plot over time


def page(record: Record, review: Review) -> str:
    """The whole of report.html."""
    is_history = record["readings"]["rows"] >= LEAST_ROWS
    sections = [
        _what_to_do(record),
        _measured_against_reconciled(record),
        _over_time(record, review) if is_history else None,
        _next_step(record),
        joined(tag("h2", "What this rests on"), notes([*record["assumptions"], *record["notes"]])),
    ]
    footer = tag(
        "footer",
        f"Made by snd_jax {record['version']} from {record['readings']['file']}. ",
        f"reconciled.csv has every row, and {FILE} the figures of this page.",
    )
    return document(
        f"{record['title']}: reconciliation", (tag("section.card", part) for part in sections if part), footer
    )


def _what_to_do(record: Record) -> Html:
    items = []
    for finding in record["findings"][: advice.MOST_SHOWN]:
        action, what, sureness = advice.advice(record, finding)
        state = (
            tag("span.badge.infeasible", finding["kind"])
            if finding["ongoing"]
            else tag("span.badge.feasible", f"{finding['kind']}, over")
        )
        items.append(
            tag(
                "li",
                tag("p.verdict", tag("b", action), " ", state, Html("<br>"), what),
                tag("p.note", sureness),
            )
        )
    return joined(
        tag("h2", advice.headline(record)),
        tag("p.note", advice.extent(record)),
        tag("ol", items) if items else None,
        in_the_files(len(record["findings"]) - len(items), FILE),
        (tag("p", sentence) for sentence in advice.limits(record)),
    )


def _table(columns: dict[str, list[str]], left: list[str]) -> Html:
    shown = {heading: cells[:MOST_ROWS] for heading, cells in columns.items() if set(cells) - {"", "–", "0"}}
    for heading in shown.keys() & left:  # or a tag would break at its dash
        shown[heading] = [tag("span.name", name) if len(name) < 16 else name for name in shown[heading]]
    return joined(table(shown, left), in_the_files(len(columns[left[0]]) - MOST_ROWS, FILE))


def _measured_against_reconciled(record: Record) -> Html:
    is_one = record["readings"]["rows"] == 1
    variables = {variable["name"]: variable for variable in record["variables"]}
    flagged = {name for finding in record["findings"] for name in finding["meters"]}
    meters = sorted(record["meters"], key=lambda meter: meter["tag"] not in flagged)
    columns = advice.meter_columns({**record, "meters": meters})
    columns["reconciled sd"] = [number(variables[meter["place"]]["sd"], 3) for meter in meters]
    for heading, key in (
        ("rows missing", "missing"),
        ("rows left out", "left_out"),
        ("rows suspected", "suspected"),
    ):
        columns[heading] = [f"{meter[key]:,}" for meter in meters]
    read = {meter["place"] for meter in meters}
    others = [variable for name, variable in variables.items() if name not in read]
    rest = {
        "variable": [variable["name"] for variable in others],
        "value" if is_one else "mean": [number(v["mean"]) if v["rows"] else "not observable" for v in others],
        "sd": [number(variable["sd"], 3) for variable in others],
        "unit": [variable["unit"] or "" for variable in others],
    }
    return joined(
        tag("h2", "Measured against reconciled"),
        _table(columns, ["meter", "place"]),
        tag(
            "p.note",
            "Noise is one standard deviation of one reading; a dash means that the readings cannot tell it. "
            "Frozen and biased readings are left out. A reading is suspected if it fails the test in its own "
            "row, which a sound one does now and then.",
        ),
        joined(tag("h3", "What has no meter"), _table(rest, ["variable", "unit"])) if others else None,
    )


def _over_time(record: Record, review: Review) -> Html:
    number_of = {meter["tag"]: index for index, meter in enumerate(record["meters"])}
    spans: dict[int, tuple[int, int]] = {}
    for finding in record["findings"]:
        for name in finding["meters"][:1]:
            start, end = spans.get(number_of[name], (finding["rows"][0] - 1, finding["rows"][1]))
            spans[number_of[name]] = min(start, finding["rows"][0] - 1), max(end, finding["rows"][1])
    units = [meter["unit"] for meter in record["meters"]]
    others = [index for index in range(len(units)) if index not in spans][:MOST_PLOTTED]
    rest = [plots.of_meter(review, index, units[index])[0] for index in others]
    which = "The other meters" if spans else "Each meter"
    return joined(
        tag("h2", "Over time"),
        (
            tag(
                "div.plots",
                (figure([panel], panel.title) for panel in plots.of_meter(review, index, units[index], span)),
            )
            for index, span in list(spans.items())[:MOST_PLOTTED]
        ),
        tag(
            "div.plots", figure([plots.of_tests(review, record["significance"])], "The global test over time")
        ),
        folded(
            which + f" (the first {MOST_PLOTTED})" * (len(others) + len(spans) < len(units)),
            tag("div.plots", figure(rest, which)),
        )
        if rest
        else None,
        tag("p.note", f"A plot shows at most {plots.MOST_POINTS} evenly spaced rows."),
    )


def _next_step(record: Record) -> Html | None:
    if not any(meter["estimated_sd"] for meter in record["meters"]):
        return None
    return joined(
        tag("h2", "Design with the estimated noise"),
        tag(
            "p",
            "estimated.toml, beside this page, is the config with each meter's estimated noise. ",
            tag("code", "snd run estimated.toml"),
            " chooses new sensors on that basis. It assumes that the biased and frozen meters are repaired.",
        ),
    )
