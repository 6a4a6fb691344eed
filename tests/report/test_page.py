"""report.html says what result.json says, and nothing else."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest

from snd_jax.report.charts import panels
from snd_jax.report.outcomes import Check
from snd_jax.report.page import charts, flowsheets, page
from snd_jax.report.page import document as limits
from snd_jax.report.phrases import number
from snd_jax.study.sweep import config_of
from tests.report import browser
from tests.report.results import (
    AWKWARD,
    budget_sweep,
    failed_run,
    front_run,
    random_streams,
    result,
    run,
    sensor,
)


class Read(HTMLParser):
    """A page's elements, its text, and the cells of its tables' rows."""

    def __init__(self, text):
        super().__init__()
        self.elements, self.text, self.rows, self.in_cell = [], "", [], False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data


@pytest.fixture(scope="module")
def single():
    return page(result(run()))


def test_the_answer_comes_first_and_an_unproved_one_says_so(single):
    text = Read(single).text
    order = [
        "Buy 2 sensors at a cost of 4,300",
        "better by at most 2 (25 %)",
        "Where the sensors go",
        "How it was found",
    ]
    assert [text.index(words) for words in order] == sorted(text.index(words) for words in order)
    assert "It is proved" not in text


def test_the_tables_hold_the_figures_of_the_run(single):
    rows = Read(single).rows
    first, second, third, fourth = AWKWARD
    assert rows[1:4] == [
        [first, "outside → <b>mixer", "orifice", "1,800"],
        [second, "<b>mixer → tee", "orifice", "2,500"],
        ["total", "", "", "4,300"],
    ]
    assert [first, "12.5", ""] in rows
    assert [second, "–", f"essential {second} cannot be estimated"] in rows
    assert [first, "not estimable", "1.5", "", "yes"] in rows
    assert [third, "3", "1", "", "yes"] in rows
    assert ["tie", second, fourth, "8", "0", "4,100"] in rows
    assert ["runner-up", first, fourth, "8.25", "0.25", "3,900"] in rows
    assert ["value", "–", "4 ✓", "4.5"] in rows
    assert "slowest mode0.875" in Read(single).text


def test_the_flowsheet_marks_new_and_installed_sensors(single):
    kinds = [attributes.get("class", "") for _, attributes in Read(single).elements]
    assert [kinds.count(kind) for kind in ("stream new", "stream installed", "stream", "unit")] == [
        2,
        1,
        1,
        2,
    ]


def test_names_stay_text_and_nothing_is_fetched(single):
    read = Read(single)
    assert "script" not in {tag for tag, _ in read.elements}
    assert all(name in read.text for name in [*AWKWARD, "<b>mixer"])
    links = [
        value
        for _, attributes in read.elements
        for key, value in attributes.items()
        if key.endswith(("href", "src"))
    ]
    assert links + re.findall(r"url\(|@import", single) == []


def test_a_sensor_that_does_not_help_is_marked():
    contributions = [sensor(name) | {"cost": 1, "value_without": v} for name, v in (("S1", 7.0), ("S2", 8.0))]
    rows = Read(page(result(run(contributions=contributions, details={}, weights=None, history=[])))).rows
    assert ["S1", "7", "better without it"] in rows and ["S2", "8", "nothing"] in rows


def test_no_design_is_explained():
    assert "The cheapest budget that works is 7." in Read(page(result(failed_run()))).text
    assert "did not prove that there is none" in page(result(failed_run(status="unknown")))


def test_under_a_price_the_contributions_are_in_the_criterion_that_is_not_one():
    bare = {"details": {}, "weights": None, "history": []}
    cheapest = page(result(run(objectives=["cost"], value=4300.0, **bare)))
    assert "With all of them, the largest variance is 4." in cheapest
    read = Read(page(result(front_run() | bare)))
    assert "With all of them, the total variance (a) is 25." in read.text
    assert ["knee", "20", "25", AWKWARD[1]] in read.rows


def test_a_sampled_optimum_carries_its_error():
    close = [run()["runners_up"][0]["sensors"]]
    sampled = run(
        status="optimal", standard_error=0.31, indistinct=close, details={}, weights=None, history=[]
    )
    text = Read(page(result(sampled))).text
    assert all(
        words in text for words in ("for the random draws used", "8.00 ± 0.31", "within sampling error")
    )


def test_a_long_sweep_has_a_row_for_every_run_and_a_capped_number_of_plots():
    read = Read(page(budget_sweep([None] + [1000 / step for step in range(1, 2000)])))
    assert "2,000 runs: 1 infeasible, 1,999 proved best" in read.text
    assert [row[0] for row in read.rows[1:2001]] == [str(number) for number in range(1, 2001)]
    tags = [tag for tag, _ in read.elements]
    assert (tags.count("details"), tags.count("figure")) == (
        limits.MOST_DETAILED,
        limits.MOST_PLOTS + 1,
    )
    targets = {attributes["href"][1:] for tag, attributes in read.elements if tag == "a"}
    assert targets <= {attributes.get("id") for _, attributes in read.elements}


def test_a_swept_table_is_shown_by_the_keys_that_vary():
    runs = [failed_run(sweep={"objective": {"criterion": "a", "of": [name, "S9"]}}) for name in ("S1", "S2")]
    rows = Read(page(result(*runs))).rows
    assert [row[1:3] for row in rows] == [
        ["variables of interest", "status"],
        ["S1, S9", "infeasible"],
        ["S2, S9", "infeasible"],
    ]


def test_a_swept_stream_table_is_the_one_drawn():
    tables = [random_streams(3, 0), random_streams(5, 1)]
    whole = result(
        *(
            run(sweep={"plant.streams": name, "limits.count": n})
            for name in ("a.csv", "b.csv")
            for n in (1, 2)
        )
    )
    whole["config"]["sweep"] = {"plant.streams": tables, "limits.count": [1, 2]}
    assert [len(config_of(whole, index)["plant"]["streams"]) for index in range(4)] == [3, 3, 5, 5]


@pytest.mark.parametrize(
    ("value", "text"),
    [(1234567.8, "1,234,568"), (-0.000012345678, "−1.2346e−5"), (-0.0, "0"), (None, "–"), (2e15, "2e15")],
)
def test_figures(value, text):
    assert number(value) == text


def test_a_large_plant_is_drawn_around_its_keys_and_purchases_in_a_small_file():
    streams = random_streams(2000, 1)
    names = [stream["name"] for stream in streams]
    rows = {"variables": [{"name": name, "sd": 1.0 + at} for at, name in enumerate(names)]}
    bought = [sensor(name) for name in names[100:1400]]
    whole = result(run(sensors=bought, contributions=[], details=rows), streams=streams)
    whole["config"]["objective"] = {"criterion": "a", "of": names[:3]}
    text = page(whole)
    read = Read(text)
    drawn = re.findall(r'<g class="stream([^"]*)"><title>([^:]*)', text)
    assert {name for kind, name in drawn if "asked" in kind} == set(names[:3])
    assert {name for kind, name in drawn if "new" in kind} == {name for _, name in drawn} & set(
        names[100:1400]
    )
    assert 50 < len(drawn) <= 17 * flowsheets.MOST_NEIGHBOURHOODS and len(text.encode()) < 2e6
    assert read.rows[1][:2] == ["orifice", "1,300"]
    assert re.findall(r"<li>(FT-\d+)", text) == names[100:1400]


def test_bundles_components_and_scenarios_are_shown():
    skid = sensor("FT-0", "skid") | {"places": ["FT-0", "FT-0.Cu", "FT-1.Cu"], "cost": 4300.0}
    values = [{"name": "summer", "weight": 0.25, "value": 5.0}, {"name": "<u>", "weight": 0.75, "value": 9.0}]
    changes = {"sensors": [skid], "contributions": [skid], "details": {"scenarios": values}, "installed": []}
    whole = result(run(**changes), streams=random_streams(4, 0))
    whole["config"]["plant"]["components"] = ["Cu"]
    read = Read(page(whole))
    assert read.rows[1][0::2] == ["FT-0, FT-0.Cu, FT-1.Cu", "skid"]
    assert ["summer", "0.25", "5"] in read.rows and ["<u>", "0.75", "9"] in read.rows
    assert "FT-0: flow, Cu" in read.text and "FT-1: Cu" in read.text


@pytest.mark.parametrize(
    ("bound", "words"),
    [
        (3065.6, "at most 1,235 EUR (29 %) might still be saved"),
        (-1e7, "does not say how much might still be saved"),
        (None, "does not say how much might still be saved"),
    ],
)
def test_what_might_still_be_saved_is_rounded_up(bound, words):
    units = {"currency": "EUR", "objectives": ["EUR"]}
    assert words in page(result(run(objectives=["cost"], value=4300.0, bound=bound, units=units)))


@pytest.mark.parametrize(("figure", "text"), [(1.50004, "1.50004"), (1.49996, "1.5"), (1.23456, "1.235")])
def test_rounding_never_puts_a_figure_on_the_wrong_side_of_its_limit(figure, text):
    assert Check("S1", figure, 1.0, limit=1.5).text(figure) == text


@pytest.mark.parametrize("log_y", [False, True])
def test_a_charts_points_lie_where_its_axes_say(log_y):
    x, y = [0.5, 2.0, 7.0, 9.0], [3.0, 4000.0, None, 20.0]
    svg = charts.figure(panels.chart({"x": x, "series": {"": y}, "log_y": log_y}), "")
    points = np.array(re.findall(r'cx="(\S+)" cy="(\S+)"', svg), float)
    across = np.array(re.findall(r'<text x="(\S+)" y="\S+">([^<]*)', svg), float)
    upward = np.array(re.findall(r'"end" x="\S+" y="(\S+)">([^<]*)', svg.replace(",", "")), float)
    scale = np.log if log_y else np.asarray
    assert points[:, 0] == pytest.approx(
        np.polyval(np.polyfit(across[:, 1], across[:, 0], 1), [0.5, 2, 9]), abs=0.2
    )
    line = np.polyfit(scale(upward[:, 1]), upward[:, 0], 1)
    assert points[:, 1] == pytest.approx(np.polyval(line, scale([3, 4000, 20])), abs=0.2)
    assert re.search(r'class="line" d="M[^LM]*L[^LM]*M[^LM]*"', svg)  # broken where there is no value


@pytest.mark.parametrize("y", [[5.0, 5.0], [0.0, 0.0], [None, None], [-1e308, 1e308], [1e-320, 2e-320]])
def test_a_chart_copes_with_values_that_span_nothing_or_everything(y):
    svg = charts.figure(panels.chart({"x": [1, 1], "series": {"s": y}}), "")
    assert svg.count("<text") >= 3 and not re.search("nan|inf", svg)


@pytest.mark.skipif(browser.CHROMIUM is None, reason="needs Chromium")
def test_in_a_narrow_browser_no_table_is_clipped(tmp_path):
    wide = {"name": "x" * 80, "sd": 1.0} | {f"figure_{at}": 123456.0 for at in range(9)}
    seen = browser.measure(page(result(run(details={"variables": [wide]}))), tmp_path, width=500)
    assert [fault for fault in seen["faults"] if not fault.startswith("tiny")] == []


@pytest.mark.skipif(browser.CHROMIUM is None, reason="needs Chromium")
def test_in_a_browser_every_label_is_legible_and_clear_of_the_others(tmp_path):
    streams = random_streams(50, 3)
    many = [sensor(stream["name"]) | {"weight": 0.5, "chosen": True} for stream in streams]
    seen = browser.measure(page(result(front_run() | {"weights": many}, streams=streams)), tmp_path)
    assert (seen["faults"], seen["fetched"], seen["heading"]) == ([], 0, AWKWARD[0])
    assert seen["labels"] > 110  # of the flowsheet and the axes; titles and legends are HTML
