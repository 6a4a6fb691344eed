"""Vague columns, streams in columns, edge lists, component fractions, and rows in memory."""

import io
import re

import openpyxl
import pandas as pd
import pytest

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers import read_catalogue, read_stream_table, read_streams

pytestmark = pytest.mark.filterwarnings("error")

ASPEN = """Material
Stream Name,Units,101,102,103
Description,,,,
From,,,SEP,SEP
To,,SEP,,
Stream Class,,CONVEN,CONVEN,CONVEN
MIXED Substream
Temperature,C,25,40,40
Mole Flows,kmol/hr,5,3,2
WATER,kmol/hr,4,3,1
Mole Fractions
WATER,,0.8,1,0.5
Mass Flows,kg/hr,118,54,64
WATER,kg/hr,72,54,18
Mass Fractions
WATER,,0.61,1,0.28
Volume Flow,l/min,2.1,0.9,1.2
Liquid Phase
Mass Flows,kg/hr,118,0,64
Mass Fractions
WATER,,0.61,0,0.28
"""


def values(table, key):
    return [row.get(key) for row in table.rows]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "xlsx"])
def test_an_aspen_stream_table_gives_the_whole_streams_by_mass(saved, tmp_path, delimiter):
    if delimiter == "xlsx":
        book, path = openpyxl.Workbook(), tmp_path / "aspen.xlsx"
        book.active.append(["Notes on this study"])
        sheet = book.create_sheet("Material")
        for line in ASPEN.splitlines():
            sheet.append([None, *(float(c) if c[:1].isdigit() else c or None for c in line.split(","))])
        book.save(path)
    else:
        path = saved(ASPEN.replace(",", delimiter))
    table = read_stream_table(path, components=["Water"])
    assert table.rows == [
        {"name": "101", "to": "SEP", "flow": 118, "fractions": {"Water": 0.61}},
        {"name": "102", "from": "SEP", "flow": 54, "fractions": {"Water": 1}},
        {"name": "103", "from": "SEP", "flow": 64, "fractions": {"Water": 0.28}},
    ]
    assert table.flow_unit == "kg/h"
    assert "these rows are not used: " in table.notes[0] and "'Temperature (C)'" in table.notes[0]


def test_molar_flows_go_with_mole_fractions(saved):
    table = read_stream_table(saved(ASPEN), components=["WATER"], columns={"flow": "Mole Flows"})
    assert (values(table, "flow"), table.flow_unit) == ([5, 3, 2], "kmol/h")
    assert values(table, "fractions") == [{"WATER": 0.8}, {"WATER": 1}, {"WATER": 0.5}]


@pytest.mark.parametrize(("heading", "share"), [("Composition [%]:", 80), ("Composition:", 0.8)])
def test_a_biosteam_table_as_pandas_saves_it(saved, heading, share):
    index = ["Source", "Sink", "Phase", "flow (kg/hr)", heading, "Water"]
    frame = pd.DataFrame({"in": ["-", "M1", "l", 9, "", share], "out": ["M1", "-", "l", 9, "", share]}, index)
    assert read_stream_table(saved(frame.to_csv()), components=["Water"]).rows == [
        {"name": "in", "to": "M1", "flow": 9, "fractions": {"Water": 0.8}},
        {"name": "out", "from": "M1", "flow": 9, "fractions": {"Water": 0.8}},
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\nFrom,,u\nTo,u,\nFlow,1,lots", "row 4, column C (Flow): 'lots' is not a number"),
        (",a,a\nFrom,,u\nTo,u,", "column C: the name 'a' is already used in column B"),
        ("From,,u\nTo,u,\nFlow,1,1", "row 1: no row above it names the streams"),
        (",a\nFrom,\nTo,u\n,b\nFrom,u\nTo,", "row 5 starts a second table"),
    ],
)
def test_a_fault_in_columns_is_placed_as_in_the_file(saved, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_streams(saved(text))


def test_the_labels_may_come_last_and_a_column_of_remarks_is_no_stream(saved):
    table = read_stream_table(saved("Remark,b,a,Units,Stream\nseen,u,,,From\nseen,,u,,To\nseen,2,2,t/h,Flow"))
    assert (values(table, "name"), table.flow_unit) == (["b", "a"], "t/h")
    assert table.notes[0].endswith("these columns are not used: A (joined to no unit).")


def test_one_mistyped_cell_does_not_hide_a_vague_column(saved):
    with pytest.raises(InputError, match="'about 3' is not a number"):
        read_streams(saved("source,target,value\na,b,1\nb,c,2\nb,d,about 3"))


def test_an_edge_list_names_its_streams_and_finds_its_ends(saved):
    table = read_stream_table(saved(",Source,Target,Weight\n0,Gas,Boiler,3\n1,Gas,Boiler,4\n2,Boiler,Site,7"))
    assert values(table, "name") == ["Gas to Boiler", "Gas to Boiler (2)", "Boiler to Site"]
    assert (values(table, "flow"), table.surroundings) == ([3, 4, 7], ("Gas", "Site"))


def test_a_frames_index_may_name_the_streams(saved):
    assert values(read_stream_table(saved(",from,to\nS1,,u\nS2,u,")), "name") == ["S1", "S2"]


@pytest.mark.parametrize(
    ("header", "cells", "installed"),
    [
        ("Installed", ["10-FIC-2001A", "none"], [True, False]),
        ("Existing meter", ["FT 101", "10LAB10CF001; 10LAB10CF002"], [True, True]),
        ("Flow meter", ["x", ""], [True, None]),
        ("Meter", ["orifice", "vortex"], [None, None]),
        ("Meter", ["DN50", "DN80"], [None, None]),
    ],
)
def test_a_meter_is_installed_by_a_yes_or_a_tag(saved, header, cells, installed):
    table = read_stream_table(saved(f"name,from,to,{header}\na,,u,{cells[0]}\nb,u,,{cells[1]}"))
    assert values(table, "installed") == installed
    assert bool(table.notes) == (installed == [None, None])


def test_a_column_of_tags_alone_is_announced(saved):
    with pytest.warns(InputWarning, match="'FT-1', is taken to mean that a meter is installed"):
        assert read_streams(saved("name,from,to,Meter tag\na,,u,FT-1"))[0]["installed"]


@pytest.mark.parametrize(
    ("header", "open_", "closed"),
    [("Status", "Open", "CLOSED"), ("Closed", "no", "yes"), ("Flow,SD %", "1,2", "0,2")],
)
def test_a_closed_line_is_left_out(saved, header, open_, closed):
    with pytest.warns(InputWarning, match="known to be zero .*: c"):
        table = read_stream_table(saved(f"name,from,to,{header}\na,,u,{open_}\nb,u,,{open_}\nc,u,,{closed}"))
    assert (values(table, "name"), table.closed) == (["a", "b"], ("c",))
    assert not {"status", "closed"} & set(table.rows[0])


def test_an_idle_line_with_an_absolute_sd_stays_and_a_closed_one_has_no_flow(saved):
    assert len(read_streams(saved("name,from,to,flow,sd\na,,u,0,1"))) == 1
    with pytest.raises(InputError, match="row 2: 'a' is marked as closed, but has a flow of 5"):
        read_streams(saved("name,from,to,flow,status\na,,u,5,closed"))


def test_everything_that_is_not_used_is_listed(saved):
    text = "Site 4\nname,from,to,Phase,,Unit\na,,u,gas,7,Utilities\n# checked\n,,,liquid\nb,u,,,,"
    assert [note.partition("t.csv: ")[2] for note in read_stream_table(saved(text)).notes] == [
        "these columns are not used: 'Phase', E (no header), 'Unit'.",
        "these rows are not used: 1 (above the header), 4 (a comment), "
        "5 (empty in every column that is used).",
    ]


def test_the_columns_key_settles_which_column_is_meant(saved):
    path = saved("name,from,to,Flow (t/h),Flow (m3/h),Winter [kg/h],Has FT\na,,u,1,2,3,y")
    with pytest.raises(InputError, match=re.escape('columns = { flow = "Flow (t/h)" }')):
        read_streams(path)
    assert values(read_stream_table(path, columns={"flow": "Flow (m3/h)"}), "flow") == [2]
    table = read_stream_table(path, columns={"flow": "winter", "installed": "Has FT"})
    assert (table.rows, table.flow_unit) == ([{"name": "a", "to": "u", "flow": 3, "installed": True}], "kg/h")
    for columns, message in [
        ({"flow": "Wintre [kg/h]"}, "Did you mean 'Winter"),
        ({"flwo": "x"}, "mean 'flow'"),
    ]:
        with pytest.raises(InputError, match=message):
            read_stream_table(path, columns=columns)


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Cu", "0.012"),
        ("Cu (%)", "1.2"),
        ("wt% Cu", "1.2"),
        ("x_Cu", "0.012"),
        ("CU grade", "1.2 %"),
        ("Cu (g/t)", "12000"),
    ],
)
def test_fractions_come_from_the_components_columns(saved, header, cell):
    path = saved(f"name,from,to,{header},Cu recovery (%),Co,CO\na,,u,{cell},90,0.1,0.2")
    (row,) = read_stream_table(path, components=["Cu", "CO", "Co"]).rows
    assert row["fractions"] == {"Cu": 0.012, "Co": 0.1, "CO": 0.2}


def test_a_catalogue_has_analysers_bundles_and_installation(saved):
    text = (
        "name,at,reads,bundle,price,installation cost,sd\n"
        "probe,,Cu,no,10,5,0.001\nprobe,,Zn,,10,,0.002\nskid,feed; feed.Cu,flow,yes,30,,1; 0.001"
    )
    assert read_catalogue(saved(text)) == [
        {"name": "probe", "reads": "Cu", "cost": 15, "sd": 0.001},
        {"name": "probe", "reads": "Zn", "cost": 10, "sd": 0.002},
        {"name": "skid", "at": ["feed", "feed.Cu"], "bundle": True, "cost": 30, "sd": [1, 0.001]},
    ]
    with pytest.raises(InputError, match="one for each place of the bundle"):
        read_catalogue(saved(text + "; 3"))


@pytest.mark.parametrize("types", [lambda frame: frame, pd.DataFrame.convert_dtypes])
def test_rows_in_memory_are_read_as_the_file_is(saved, types):
    text = "Stream,Source,Destination,Flow (kg/h),Installed,Accuracy (%)\n1,,7,0.125,True,2\n2,7,,5,False,"
    frame = types(pd.read_csv(io.StringIO(text)))
    assert read_stream_table(frame.to_dict("records")).rows == read_streams(saved(text))


def test_rows_in_memory_keep_their_fractions_and_are_counted_from_one():
    rows = [{"name": "a", "to": "u", "fractions": {"Cu": 0.1, "N": 3}}, {"name": "b", "from": "u"}]
    assert read_stream_table(rows).rows == rows
    with pytest.raises(InputError, match="streams: row 3: the name 'a' is already used in row 1"):
        read_stream_table([*rows, rows[0]])
    with pytest.raises(InputError, match="row 1 is a tuple"):
        read_stream_table([("a", "u")])


def test_a_file_is_read_again_when_it_changes_and_its_rows_are_the_callers_own(saved):
    read_streams(saved("name,from,to\na,,u"))[0]["name"] = "changed"
    assert read_streams(saved("name,from,to\na,,u"))[0]["name"] == "a"
    assert read_streams(saved("name,from,to\nb,,u"))[0]["name"] == "b"
