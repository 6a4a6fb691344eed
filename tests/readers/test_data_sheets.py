"""Precisions as data sheets state them, number formats, tags, and the columns that are left unread."""

import re
from pathlib import Path

import openpyxl
import pytest

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers import read_catalogue, read_catalogue_table, read_matrix, read_stream_table, read_streams

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is taken to mean that a meter is installed")

FILES = Path(__file__).parents[1] / "data" / "files"


@pytest.mark.parametrize(
    "words",
    [
        *("% FS", "%FS", "% F.S.", "% FSD", "% of full scale", "% full-scale", "% o.f.s.", "% URV", "% (FS)"),
        *(
            "% of span",
            "% of calibrated span",
            "% of range",
            "% of upper range value",
            "% of max. flow",
            "% v.E.",
        ),
    ],
)
@pytest.mark.parametrize(
    "table",
    [
        "name,Accuracy,Range\nm,±0.5{words},120",
        "name,Accuracy ({words}),Full scale\nm,0.5,120",
        "name,Accuracy {words},Range\nm,0.5,0-120",
        "name,Accuracy,Any header,Range\nm,0.5,{words},0 to 120",
        "name,Accuracy,Type,Max flow\nm,0.5,{words},120",
        "name,Accuracy,URV\n,{words},\nm,0.5,120",
    ],
)
def test_a_share_of_the_range_wherever_it_is_said(saved, table, words):
    rows = read_catalogue(saved(table.format(words=words)))
    assert rows == [{"name": "m", "percent_of_range": 0.5, "range": 120}]


@pytest.mark.parametrize(
    ("columns", "cells", "expected"),
    [
        ("Accuracy", "0.5 % o.r.", {"percent": 0.5}),
        ("Accuracy (% of rate)", "0.5", {"percent": 0.5}),
        ("Accuracy,Range", "1 % of span,20…120", {"percent_of_range": 1, "range": 100}),
        ("Accuracy,Range", "1 % FS,20 - 120", {"percent_of_range": 1, "range": 120}),
        ("Accuracy,LRV,URV", "1 % span,-20,120", {"percent_of_range": 1, "range": 140}),
        ("Accuracy,Span,URL", "1 % URL,50,400", {"percent_of_range": 1, "range": 400}),
        ("Full-scale accuracy (%),Range", "1,120", {"percent_of_range": 1, "range": 120}),
        ('"Accuracy (% FS, k=2)",Range', "1,120", {"percent_of_range": 0.5, "range": 120}),
        ("Accuracy,Range", "1 % FS (k=2),120", {"percent_of_range": 0.5, "range": 120}),
        ("Accuracy", "±0.5% FS (0-120 t/h)", {"percent_of_range": 0.5, "range": 120}),
        ("Accuracy", "0.5 % of 5000 kg/h", {"percent_of_range": 0.5, "range": 5}),
        ("Accuracy,LRV,Span", "1 % FS,20,100", {"percent_of_range": 1, "range": 120}),
        ("percent_of_range,range", "1,120", {"percent_of_range": 1, "range": 120}),
        ("Accuracy,Range", "1 % FS,0 - 5000 kg/h", {"percent_of_range": 1, "range": 5}),
        ("Accuracy (% FS),Range,Unit", "1,5000,kg/h", {"percent_of_range": 1, "range": 5}),
        ("Accuracy,Range", "±(1 % of reading + 0.5 % FS),120", {"sd": 0.4 + 0.6}),
        ("Accuracy,Range", "±1% o.r. ±0.5% o.f.s.,120", {"sd": 0.4 + 0.6}),
        ("Accuracy,Range", '"1 % or 0.5 % FS, whichever is greater",120', {"sd": 0.6}),
        ("Accuracy", "1 % of rate + 50 kg/h", {"sd": 0.45}),
    ],
)
def test_the_terms_of_a_precision(saved, columns, cells, expected):
    rows = read_streams(saved(f"name,from,to,Flow (t/h),{columns}\na,,u,40,{cells}"))
    assert rows == [{"name": "a", "to": "u", "flow": 40} | expected]


def test_a_decimal_comma_within_a_phrase_settles_the_files_numbers(saved):
    (row,) = read_catalogue(saved("name;Accuracy;Range\nm;±0,5 % FS;0 – 1.200"))
    assert (row["percent_of_range"], row["range"]) == (0.5, 1200)
    (row,) = read_catalogue(saved("name;Accuracy;Range;Price (EUR)\nm;1.5 % FS;1.200;15.000"))
    assert (row["percent_of_range"], row["range"], row["cost"]) == (1.5, 1200, 15000)


@pytest.mark.parametrize(
    ("text", "message", "keys"),
    [
        (
            "Accuracies are of full scale\nname,SD (%),Range\nm,1,9",
            "row 1 speaks of full scale",
            "percent_of_range",
        ),
        ("name,SD (% rdg),SD (% FS),Range\nm,1,1,9", "is added to the other precision", "combined"),
        ("name,SD (%),Range (t/h)\nm,1,9", "no precision is a share of the range", "percent"),
        ("name,SD (%),Notes\nm,1,quoted as % of span", "it speaks of the range", "percent"),
        ("name,SD (%),Notes\nm,1,at 95 % confidence", "it speaks of a coverage factor", "percent"),
        ("name,SD (%),Basis\nm,1,Endwert", "it may say what a percentage is of", "percent"),
        ("name,SD (%),Repeatability (%)\nm,1,0.1", "may bear on a sensor's precision", "percent"),
        ("name,SD (%),Cut-off (t/h)\nm,1,3", "or on where it fits", "percent"),
        ("name,SD (%),Price,Cabling (EUR)\nm,1,5,3", "it holds prices", "cost"),
    ],
)
def test_what_could_change_a_catalogue_gets_a_warning(saved, text, message, keys):
    with pytest.warns(InputWarning, match=message):
        assert keys in read_catalogue(saved(text))[0]


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("Durchsatz (t/h)", ["1", "1"], 'set columns = { flow = "Durchsatz (t/h)" }'),
        ("Messstelle", ["10-FT-101", "FIC 7"], "the tags of flowmeters"),
        ("Valve", ["open", "closed"], "calls some lines closed"),
        ("Status", ["open", "standby"], "the status of b (standby) is not known"),
        ("Toleranz", ["±1", "±2"], "it holds precisions"),
        ("Kosten", ["€100", "€200"], "it holds prices"),
    ],
)
def test_what_could_change_a_stream_table_gets_a_warning(saved, header, cells, message):
    with pytest.warns(InputWarning, match=re.escape(message)):
        assert len(read_streams(saved(f"name,from,to,{header}\na,,u,{cells[0]}\nb,u,,{cells[1]}"))) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            (FILES / "full-scale" / "cell.csv").read_text("utf-8"),
            "row 2, column C (Accuracy): this is a share of",
        ),
        ((FILES / "full-scale" / "header.csv").read_text(), "a column such as 'Full scale (t/h)'"),
        ("name,Accuracy,Span\nm,1 % URL,50", "a share of the upper range limit"),
        ("name,Accuracy,Range\nm,1 % FS,50-20", "the range from 50 to 20 is empty"),
        ("name,Accuracy,Range\nm,1 % or 2 % FS,50", "Add 'whichever is greater'"),
        ("name,Accuracy,Range\nm,1 % FS + 2 % FS,50", "not a share of the reading and one other term"),
        ("name,SD (%),Basis,Range\nm,1,FS,50\nn,1,typical,50", "its 'Basis' is 'typical'"),
        ("name,Accuracy\nm,0.1 % abs", "fits an assay, but this sensor reads a flow"),
    ],
)
def test_a_precision_that_cannot_be_worked_out_is_refused(saved, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_catalogue(saved(text))


def workbook(folder, header, *cells):
    """A stream table whose last column has `cells`, each a value and its number format."""
    book = openpyxl.Workbook()
    book.active.append(["name", "from", "to", *header])
    for row, (value, style) in enumerate(cells, 2):
        book.active.append([f"S{row}", None, "u", value, *[120] * (len(header) - 1)])
        book.active.cell(row, 4).number_format = style
    book.save(folder / "b.xlsx")
    return folder / "b.xlsx"


@pytest.mark.parametrize(
    ("header", "cells", "values", "unit"),
    [
        ("flow", [(2, '0 "t/h"'), (2000, r"#,##0\ \k\g\/\h")], [2, 2], "t/h"),
        ("Flow (t/h)", [(2000, '0.0, "t/h"'), (3, '0 "tph"'), (4, '0 "(est.)"')], [2, 3, 4], "t/h"),
        ("cost", [(100, "[$€-2] #,##0"), (5, '#,##0 "k€"'), (7, "#,##0\\ [$€-407]")], [100, 5000, 7], "EUR"),
        (
            "cost",
            [(100, '_("$"* #,##0_);_("$"* \\(#,##0\\);_("$"* "-"_)'), (12000, '$#,##0,"k"')],
            [100, 12000],
            "$",
        ),
        (
            "cost",
            [(12000, '[>=1000]0.0,"k";0'), (500, '[>=1000]0.0,"k";0'), (9, "[$-409]0")],
            [12000, 500, 9],
            None,
        ),
        ("Cost (k€)", [(12000, "#,##0,"), (5, "0 €"), (7000, '0,"k"')], [12, 5, 7], "kEUR"),
    ],
)
def test_a_number_format_gives_its_unit_and_its_scale(tmp_path, header, cells, values, unit):
    table = read_stream_table(workbook(tmp_path, [header], *cells))
    assert [row.get("flow", row.get("cost")) for row in table.rows] == values
    assert (table.flow_unit or table.currency) == unit


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("Flow (t/h)", (2000, '0 "kg/h"'), "its number format says kg/h, but its column is in t/h"),
        ("Cost (EUR)", (5, "$0"), "its number format says $, but its column is in EUR"),
        ("cost", (12000, "#,##0,"), "holds 12000, but its number format shows 12"),
    ],
)
def test_a_number_format_that_conflicts_is_refused(tmp_path, header, cell, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_streams(workbook(tmp_path, [header], cell))


def test_a_number_format_may_name_the_range_and_keeps_one_unit_in_a_matrix(tmp_path):
    (row,) = read_streams(workbook(tmp_path, ["accuracy", "range"], (0.005, '0.0% "FS"')))
    assert (row["percent_of_range"], row["range"]) == (0.5, 120)
    workbook(tmp_path, ["sd"], (2, '0 "t/h"'), (3, '0 "t/h"'))
    assert read_matrix("b.xlsx:sd", tmp_path).tolist() == [[2], [3]]
    workbook(tmp_path, ["sd"], (2, '0 "t/h"'), (3, '0 "kg/h"'))
    with pytest.raises(InputError, match="says kg/h, but one above says t/h"):
        read_matrix("b.xlsx:sd", tmp_path)


def test_the_sample_workbooks(saved):
    thousands = read_stream_table(FILES / "workbooks" / "thousands-in-format.xlsx")
    assert ([row["cost"] for row in thousands.rows], thousands.currency) == ([12, 5], "kEUR")
    with pytest.raises(InputError, match="this is in ¥, but other prices are in EUR"):
        read_streams(FILES / "workbooks" / "units-in-format.xlsx")
    for path in (
        FILES / "workbooks" / "escaped-return.xlsx",
        saved("name,from,to\na,,mixer_x000d_\nb,mixer,"),
    ):
        first, second = read_streams(path)
        assert first["to"] == second["from"] == "mixer"


@pytest.mark.parametrize(
    ("unit", "other", "meaning"),
    [
        ("Mgal/hr", "gpm", "a thousand or a million gallons"),
        ("MGAL/MIN", "gpm", "a thousand or a million gallons"),
        ("LT/D", "m3/h", "litres or long tons"),
        ("lt/h", "t/h", "litres or long tons"),
        ("MT/yr", "kt/yr", "tonnes or millions of tonnes"),
    ],
)
def test_a_unit_with_two_meanings_is_not_converted(saved, unit, other, meaning):
    assert read_streams(saved(f"name,from,to,flow\na,,u,3 {unit}"))[0]["flow"] == 3
    with pytest.raises(InputError, match=meaning):
        read_streams(saved(f"name,from,to,flow\na,,u,3 {other}\nb,u,,2 {unit}"))


@pytest.mark.parametrize(
    ("columns", "cells", "expected"),
    [
        ("Stream,Tag", "S1,FT-101", {"tag": "FT-101", "installed": True}),
        ("ID,Tag", "S1,UTIL.STEAM_FLOW.PV", {"tag": "UTIL.STEAM_FLOW.PV", "installed": True}),
        ("Tag,Meter tag", "S1,FT-101", {"tag": "FT-101", "installed": True}),
        ("Stream,Meter tag,Installed", "S1,FT-101,no", {"tag": "FT-101", "installed": False}),
        ("Stream,Installed", "S1,FT-101", {"tag": "FT-101", "installed": True}),
        ("Stream,Meter tag", "S1,none", {"installed": False}),
        ("Stream,Tag", 'S1,"4""-P-101"', {}),
        ("Tag", "S1", {}),
    ],
)
def test_a_tag_names_the_meter_unless_it_names_the_stream(saved, columns, cells, expected):
    assert read_streams(saved(f"from,to,{columns}\n,u,{cells}")) == [{"name": "S1", "to": "u"} | expected]


def test_an_analyser_may_read_several_things(saved):
    table = read_catalogue_table(saved('name,reads,SD (%)\nx,"Cu, Zn",2; 3\ny,"1,3-butadiene",1'))
    assert table.rows == [
        {"name": "x", "reads": ["Cu", "Zn"], "bundle": True, "percent": [2, 3]},
        {"name": "y", "reads": "1,3-butadiene", "percent": 1},
    ]
