"""The plots show the result's own numbers and names."""

import io
import subprocess
import sys
import xml.etree.ElementTree as ElementTree

import matplotlib
import numpy as np
import pytest

import snd_jax as snd
from tests.report.results import AWKWARD, budget_sweep, failed_run, front_run, result, run

pytestmark = pytest.mark.filterwarnings("ignore:Glyph .* missing")


def texts(figure):
    """What is on the figure once it is drawn. Mathtext would come out letter by letter, or fail."""
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    return [node.text for node in ElementTree.fromstring(file.getvalue()).iterfind(".//{*}text")]


def test_names_are_drawn_as_they_are_written():
    shown = texts(snd.plots.chart(run()["details"]["charts"][0]))
    assert [shown.count(name) for name in AWKWARD[1:]] == [4, 2, 2]  # ticks, legend, title and axis
    for figure in (snd.plots.uncertainty(run()), snd.plots.flowsheet(result(run()))):
        assert set(AWKWARD[1:]) <= set(texts(figure))


def test_the_knee_is_where_more_money_stops_helping():
    curve, knee = snd.plots.sweep(budget_sweep([None, 100.0, 40.0, 12.0, 10.0, 9.0])).axes[0].lines
    np.testing.assert_array_equal(curve.get_ydata(), [np.nan, 100, 40, 12, 10, 9])
    assert knee.get_xydata().tolist() == [[40, 12]]


def test_a_curve_that_bends_the_other_way_has_no_knee():
    assert len(snd.plots.sweep(budget_sweep([100.0, 99.0, 90.0, 10.0])).axes[0].lines) == 1


def test_each_objective_of_a_sweep_has_its_own_panel():
    runs = [
        run(sweep={"objective.criterion": name, "limits.count": count}, objectives=[name], value=1 / count)
        for name in ("a", "g")
        for count in (4, 3)
    ]
    panels = snd.plots.sweep(result(*runs)).axes
    assert [axes.get_ylabel() for axes in panels] == ["total variance (a)", "largest variance (g)"]
    assert panels[1].lines[0].get_xdata().tolist() == [3, 4]


def test_the_front_the_weights_and_the_history():
    _, designs, knee = snd.plots.front(front_run()).axes[0].lines
    assert designs.get_xydata().tolist() == [[10, 90], [20, 25], [50, 20], [90, 18]]
    assert knee.get_xydata().tolist() == [[20, 25]]
    axes = snd.plots.weights(run()).axes[0]
    assert [bar.get_height() for bar in axes.patches] == [0.9, 0.8, 0.3]
    assert axes.lines[0].get_ydata().tolist() == [1, 1, 0]
    best, bound = snd.plots.history(run()).axes[0].lines
    np.testing.assert_array_equal([best.get_ydata(), bound.get_ydata()], [[np.nan, 11, 8], [2, 4, 6]])


@pytest.mark.parametrize("weights", [run()["weights"], []])
def test_the_comparison_copes_with_missing_figures(weights):
    rows = [
        {"method": "relaxed bound", "gap": None, "seconds": 0.25, "status": None},
        {"method": "rounded", "gap": None, "seconds": None, "status": "unknown"},
        {"method": "greedy", "gap": 1.75, "seconds": 0.125, "status": "feasible"},
        {"method": "exact", "gap": 0.0, "seconds": 3.5, "status": "optimal"},
    ]
    figure = snd.plots.comparison({"title": AWKWARD[1], "objective": "d", "rows": rows, "weights": weights})
    assert len(figure.axes) == 2 + bool(weights)
    assert {AWKWARD[1], "rounded", "no design", "1.75", "0, proved best", "3.5"} <= set(texts(figure))


@pytest.mark.parametrize("name", ["front", "weights", "history", "uncertainty"])
def test_nothing_to_plot_is_said(name):
    with pytest.raises(snd.InputError, match="has no"):
        getattr(snd.plots, name)(failed_run())
    with pytest.raises(snd.InputError, match="one run"):
        getattr(snd.plots, name)(result(run(), run()))


def test_a_page_loads_neither_jax_nor_matplotlib():
    code = (
        "import sys; from snd_jax.report.page import page; from tests.report.results import *;"
        "page(budget_sweep([9.0, 2.0, 1.0])); print({'jax', 'matplotlib'} & set(sys.modules))"
    )
    root = __file__.rpartition("tests")[0]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True, check=True)
    assert done.stdout == "set()\n"
