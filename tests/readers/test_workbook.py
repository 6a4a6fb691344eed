import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from snd_jax.errors import InputError
from snd_jax.readers import read_catalogue, read_column, read_matrix, read_streams

HEAD = ["Stream", "From", "To", "Cost", "Percent"]


@pytest.fixture
def saved(tmp_path):
    """Save sheets of rows; a cell is a value or (value, number format)."""

    def save(merge=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for r, row in enumerate(rows, 1):
                for c, entry in enumerate(row, 1):
                    value, style = entry if isinstance(entry, tuple) else (entry, None)
                    cell = sheet.cell(r, c, value)
                    cell.number_format = style or cell.number_format
            if merge:
                sheet.merge_cells(merge)
        book.save(tmp_path / "b.xlsx")
        return tmp_path / "b.xlsx"

    return save


def rewrite(path, pattern, replacement):
    """Edit the workbook's XML, to get what other programs write and openpyxl does not."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(pattern, data) for data in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, re.sub(pattern, replacement, data))


def test_cells_are_read_as_shown(saved):
    rows = [
        ["Survey"],
        [],
        [None, *HEAD, "Installed", "Checked"],
        [None, (7, "000"), None, 101.0, (1800, '"$"#,##0'), (0.07, "0%"), True, datetime.date(2024, 1, 2)],
        [None, (3, '"S-"00'), 101, None, 1.234, (2, '0.0"%"'), False, "#N/A"],
        [None, (1.1, "0.00"), 101, None, "$1,800", 1.5],
    ]
    assert read_streams(saved(Plant=rows)) == [
        {"name": "007", "to": "101", "cost": 1800, "percent": 7, "installed": True},
        {"name": "S-03", "from": "101", "cost": 1.234, "percent": 2, "installed": False},
        {"name": "1.10", "from": "101", "cost": 1800, "percent": 1.5},
    ]


def test_a_merged_unit_holds_for_each_row(saved):
    path = saved(merge="B2:B3", Plant=[HEAD, ["a", "splitter", "u"], ["b", None, "v"]])
    assert read_streams(path)[1] == {"name": "b", "from": "splitter", "to": "v"}


def test_each_reader_finds_its_sheet(saved):
    path = saved(
        Notes=[["Read me"]], Plant=[HEAD, ["a", None, "u", 1, 2]], Meters=[["Sensor", "SD"], ["m", 1]]
    )
    assert read_streams(path)[0]["name"] == "a"
    assert read_catalogue(path) == [{"name": "m", "sd": 1}]


def test_two_stream_tables_need_a_choice(saved):
    path = saved(Old=[HEAD, ["a", "u"]], New=[HEAD, ["b", "u"]])
    assert read_streams(f"{path}:new") == [{"name": "b", "from": "u"}]
    with pytest.raises(InputError, match=r"Old, New\. Pick one"):
        read_streams(path)
    with pytest.raises(InputError, match="Did you mean 'New'"):
        read_streams(f"{path}:Neww")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["a", "=A1", "u"], "column B (From): the formula has no stored value"),
        (["a", "u", "v", "#REF!"], "column D (Cost): the cell shows the error #REF!"),
        ([datetime.date(2024, 1, 2), "u"], "column A (Stream): the cell holds a date"),
        (["a", "u", "v", (0.02, "0%")], "column D (Cost): '2%' is a percentage"),
    ],
)
def test_faulty_cells(saved, row, message):
    with pytest.raises(InputError, match=re.escape(f"b.xlsx:Plant: row 3, {message}")):
        read_streams(saved(Plant=[HEAD, [], row]))


def test_stored_formula_values(saved):
    def cost(stored, *, calculated):
        path = saved(Plant=[HEAD, ["a", "u", None, "=X1"]])
        rewrite(path, rb'<c r="D2".*?</c>', b'<c r="D2"' + stored + b"</c>")
        if calculated:
            rewrite(path, rb'fullCalcOnLoad="1"', b"")
        return read_streams(path)[0].get("cost")

    assert cost(b"><f>X1</f><v>6</v>", calculated=True) == 6
    assert cost(b"><f>X1</f><v>0</v>", calculated=True) == 0
    assert cost(b' t="str"><f>X1</f><v></v>', calculated=True) is None
    assert cost(b"><v>0</v>", calculated=False) == 0
    with pytest.raises(InputError, match="no stored value"):
        cost(b"><f>X1</f><v>0</v>", calculated=False)


def test_a_wrong_declared_extent_loses_no_rows(saved):
    path = saved(Plant=[HEAD, ["a", "u"], ["b", "u"]])
    rewrite(path, rb'<dimension ref="[^"]*"', b'<dimension ref="A1:A1"')
    assert len(read_streams(path)) == 2


def test_damaged_and_old_workbooks(saved):
    path = saved(Plant=[HEAD])
    for data, message in [
        (path.read_bytes()[:900], "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "an .xls"),
    ]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=message):
            read_streams(path)


def test_matrices_and_columns(saved, tmp_path):
    saved(A=[[None, "x", "y"], ["x", 1, 2], ["y", 3, 4.5]], Log=[["time", "Error (K)"], [1, 0.5], [2, -1]])
    np.testing.assert_array_equal(read_matrix("b.xlsx:A", tmp_path), [[1, 2], [3, 4.5]])
    for spec in ["b.xlsx:error", "b.xlsx:Log:Error (K)"]:
        np.testing.assert_array_equal(read_column(spec, tmp_path), [0.5, -1])
    with pytest.raises(InputError, match="the sheets A, Log"):
        read_matrix("b.xlsx", tmp_path)
    with pytest.raises(InputError, match="2 columns"):
        read_column("b.xlsx:Log", tmp_path)
