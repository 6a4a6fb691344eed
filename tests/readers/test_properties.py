"""Whatever way a table is saved, it is read as it was meant or refused; never misread."""

import csv
import io
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from snd_jax.errors import InputError
from snd_jax.readers import read_catalogue, read_column, read_matrix, read_streams

pytestmark = pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

HEADERS = {
    "name": ["name", "Stream", " STREAM  NO. "],
    "from": ["from", "Source", "from_unit"],
    "to": ["To", "destination"],
    "flow": ["flow", "Flow (kg/h)", "Flow rate, t/h"],
    "cost": ["Cost", "price [€]"],
    "percent": ["percent", "SD %", "Accuracy (%)"],
}
names = st.text('AB019é中,;" -', max_size=5).map(lambda text: " ".join(f"0{text}".split()))
amounts = st.builds(lambda n, places: n / 10**places, st.integers(1, 10**7), st.integers(0, 3))
streams = st.lists(
    st.fixed_dictionaries(
        {"name": names, "to": names},
        optional={"from": names, "flow": amounts, "cost": amounts, "percent": amounts},
    ),
    min_size=1,
    max_size=5,
    unique_by=lambda stream: stream["name"],
)
locales = st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def spelt(value, mark, group):
    return f"{value:,}".removesuffix(".0").translate({ord(","): group, ord("."): mark})


def joined(rows, delimiter, **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **options).writerows(rows)
    return text.getvalue()


@seeded
@given(streams, locales, st.permutations(list(HEADERS)), st.booleans(), st.data())
def test_a_saved_stream_table_is_read_back(folder, table, locale, keys, telling, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    if telling:
        table = [*table, {"name": "last", "to": "u", "flow": 0.5}]
    rows = [*pick([], [["Plant survey; May, 2024"], []]), [pick(*HEADERS[key]) for key in keys]]
    for stream in table:
        cells = {key: spelt(v, *locale) if isinstance(v, float) else v for key, v in stream.items()}
        rows += [[cells.get(key, "") for key in keys], *pick([], [[""] * 6])]
    delimiter = pick(",", ";", "\t")
    text = joined(
        rows, delimiter, quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), lineterminator=pick("\n", "\r\n")
    )
    (folder / "s.csv").write_bytes(text.encode(pick("utf-8", "utf-8-sig", "utf-16")))
    try:
        read = read_streams(folder / "s.csv")
    except InputError as error:
        assert not telling and "is ambiguous" in str(error)
    else:
        # With nothing else to tell, 1.234 between commas is a decimal by definition.
        assert read == table or (delimiter, locale, telling) == (",", (",", "."), False)


@settings(seeded, max_examples=25)
@given(streams)
def test_a_workbook_is_read_back(folder, table):
    book = openpyxl.Workbook()
    book.active.append(list(HEADERS))
    for row, stream in enumerate(table, 2):
        book.active.append([stream.get(key) for key in HEADERS])
        if "percent" in stream:
            book.active.cell(row, 6, stream["percent"] / 100).number_format = "0.0%"
    book.save(folder / "s.xlsx")
    assert read_streams(folder / "s.xlsx") == table


@seeded
@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_nan=False, allow_infinity=False)
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.booleans(),
)
def test_a_saved_matrix_is_read_back_exactly(folder, matrix, style, labelled):
    delimiter, mark = style
    rows = [[f"{value:.17e}".replace(".", mark) for value in row] for row in matrix]
    if labelled:
        rows = [["unit"] + [f"x{at}" for at in range(matrix.shape[1])]] + [["mixer", *row] for row in rows]
    (folder / "m.csv").write_text(joined(rows, delimiter))
    np.testing.assert_array_equal(read_matrix("m.csv", folder), matrix, strict=True)


@settings(seeded, max_examples=300)
@given(
    st.sampled_from(
        ["name,from,to,flow,sd\na,,u,1.5,2\n", "name;at;sd;periods\nm;a;1,5;2\n", "sd\n1\n", "1,2\n3,4"]
    ),
    st.lists(st.tuples(st.integers(0, 40), st.sampled_from([*',;\t\n" .-%$#e0()', "\x00", "é", "", "nan"]))),
)
def test_a_mistyped_file_never_ends_in_a_traceback(folder, text, slips):
    for at, typed in slips:
        text = text[:at] + typed + text[at + 1 :]
    (folder / "f.csv").write_text(text, encoding="cp1252")
    for read in (read_streams, read_catalogue):
        with suppress(InputError):
            assert all(record["name"] for record in read(folder / "f.csv"))
    for read, spec in [(read_matrix, "f.csv"), (read_column, "f.csv"), (read_column, "f.csv:sd")]:
        with suppress(InputError):
            values = read(spec, folder)
            assert values.size and np.isfinite(values).all()
