"""One small history, in the layouts and spellings of historians and spreadsheets."""

from datetime import datetime

import numpy as np
import openpyxl
import pytest

from snd_jax import InputError, InputWarning
from snd_jax.plants.flowsheet import Stream, flowsheet
from snd_jax.readers.histories.times import period, read_times
from snd_jax.reconciliation.meters import instruments
from snd_jax.reconciliation.sources import history_of

pytestmark = pytest.mark.filterwarnings("error")

PLANT = flowsheet([Stream("feed", None, "T", 1200, tag="FT-101"), Stream("top", "T", None, 1200, tag="007")])
TIMES = ["2025-01-12T23:00:00", "2025-01-13T00:30:00"]
VALUES = [[1185.5, 1190.25], [1201.0, np.nan]]
ONE, TWO = (time.replace("T", " ") for time in TIMES)


def read(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text, "utf-8")
    return history_of(tmp_path / "log.csv", instruments(PLANT, None, "t/h"), **options)


@pytest.mark.parametrize(
    "text",
    [
        f"Time,FT-101,007\n{ONE},1185.5,1190.25\n{TWO},1201,I/O Timeout",
        f"Export\n\n,feed,top\n,t/h,kg/h\n{TWO},1201,-9999\n{ONE},1185.5,1190250\nTotal,2386.5,1",
        "Datum;Zeit;ft101.PV;007 [t/h]\n12.01.2025;23:00;1.185,5;1.190,25\n13.01.2025;00:30;1.201,0;Bad",
        f"Time\tFT-101\tFT-101 Quality\t007\tQuality\n"
        f"{ONE}\t1185.5\t192\t1190.25\tGood\n{TWO}\t1201\t192\t5\tBad",
        f"Time,FT-101,Time,007\n{ONE},1185.5,{ONE},1190.25\n{TWO},1201,,",
        f"FT-101,,007,\n{ONE},1185.5,{ONE},1190.25\n{TWO},1201,{TWO},#N/A",
        f"Tag,{ONE},{TWO}\nFT-101,1185.5,1201\n007,1190.25,",
        f"Tag,Time,Value,Unit,Status\nFT-101,{TIMES[0]},1185500,kg/h,Good\nFT-101,{TIMES[1]},1201,t/h,Good\n"
        f"007,{TIMES[0]},1190.25,t/h,Good\n007,{TIMES[1]},0,t/h,Questionable",
        f"{ONE},FT-101,1185.5\n{ONE},007,1190.25\n{TWO},FT-101,1201\n{TWO},FT-101,1201",
        "Date,FT-101,007\n45669.958333333,1185.5,1190.25\n45670.020833333,1201,NaN",
    ],
)
def test_every_layout_gives_the_same_history(tmp_path, text):
    history = read(tmp_path, text)
    assert (history.names, history.iso()) == (("FT-101", "007"), TIMES)
    np.testing.assert_array_equal(history.values, VALUES)


def test_a_workbook_with_dates_and_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Log")
    sheet.append(["Time", "FT-101", "007"])
    for time, row in zip(TIMES, VALUES, strict=True):
        sheet.append([datetime.fromisoformat(time), *("#N/A" if np.isnan(value) else value for value in row)])
    book.save(tmp_path / "log.xlsx")
    history = history_of(tmp_path / "log.xlsx", instruments(PLANT))
    assert history.iso() == TIMES
    np.testing.assert_array_equal(history.values, VALUES)


@pytest.mark.parametrize("text", ["Tag,Value\nFT-101,1185.5\n007,1190.25", "FT-101,007\n1185.5,1190.25\n"])
def test_one_set_of_readings_needs_no_time(tmp_path, text):
    history = read(tmp_path, text)
    assert history.times is None and history.values.tolist() == VALUES[:1]


@pytest.mark.parametrize(
    "text",
    [
        "2025/3/14 14:05",
        "14/03/2025 14:05:00",
        "3/14/25 2:05 PM",
        "14-Mar-25 14:05:00.000",
        "14MAR2025:14:05:00",
        "Friday, March 14th, 2025 2:05 p.m.",
        "14. März 2025 14.05",
        "14 mars 2025 14h05",
        "2025年3月14日 14:05",
        "20250314T140500",
    ],
)
def test_spellings_of_a_time(text):
    assert str(read_times([text], str, None)[0][0]) == "2025-03-14T14:05:00.000"


def test_day_and_month_are_asked_for_where_no_date_tells(tmp_path):
    text = "Time,FT-101\n01/02/2025 24:00,1200\n01/03/2025 12:00 AM,1201"
    with pytest.raises(InputError, match=r"row 2, column A.*1 February or 2 January.*--day-first"):
        read(tmp_path, text)
    assert read(tmp_path, text, day_first=True).iso() == ["2025-02-02T00:00:00", "2025-03-01T00:00:00"]
    assert read(tmp_path, text + "\n01/13/2025,1").iso()[1] == "2025-01-03T00:00:00"


def test_the_hour_that_comes_twice_keeps_both_rows(tmp_path):
    text = "Time,FT-101\n2025-10-26T02:00+02:00,1200\n2025-10-26T02:00+01:00,1201"
    assert read(tmp_path, text).iso() == ["2025-10-26T00:00:00+00:00", "2025-10-26T01:00:00+00:00"]
    assert read(tmp_path, text.replace("+02:00", "").replace("+01:00", "")).values.tolist() == [
        [1200],
        [1201],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Time,FT-999\n2025-01-01,1", "no header names a meter.*FT-101, 007"),
        ("Time,FT-101,feed\n2025-01-01,1,2", "column C: FT-101 has a column already"),
        (
            "Time,FT-101\n2025-01-01,1\n2025-02-30,2\n2025-03-01,2",
            "row 3, column A: '2025-02-30' is not a date",
        ),
        ("Time,FT-101\n13/01/2025,1\n01/14/2025,2", "row 3.*another order"),
        ("Time,FT-101\n2025-01-01,1\n,2\n2025-01-03,2", "row 3, column A: the time is missing"),
        ("Time;FT-101\n2025-01-01;1.200", "row 2, column B: '1.200' is ambiguous"),
        ("Time,FT-101\n2025-01-01,1200,5", "row 2 has more cells"),
        ("Time,FT-101 (m3/h)\n2025-01-01,1200", "FT-101: this is in m3/h.*density"),
        ("Tag,Low,High\nFT-101,1,2\n007,1,2", "'Low', 'High' could each hold"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("FT-101,FT-1O2\n1200,3", "no such tag or place: 'FT-1O2'"),
        ("FT-101,007\n12..5,1200", "row 2, column A: '12..5' is not a number"),
        ("FT-101,007\n1200000,1200", "FT-101 reads about 1.2e.06 for a nominal 1200"),
    ],
)
def test_what_is_left_out_or_looks_wrong_gets_a_warning(tmp_path, text, message):
    with pytest.warns(InputWarning, match=message):
        read(tmp_path, text)


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(33 * 2**20)
    with pytest.raises(InputError, match="the limit is 32 MiB"):
        history_of(tmp_path / "log.csv", instruments(PLANT))


def test_a_mean_over_little_of_its_period_is_missing(tmp_path):
    lines = [
        f"2025-01-{1 + hour // 24:02} {hour % 24}:00,{1200 + hour},{1200 if hour < 52 else ''}"
        for hour in range(72)
    ]
    daily = read(tmp_path, "\n".join(["Time,FT-101,007", *lines])).averaged(period("1D"))
    np.testing.assert_array_equal(daily.values, [[1211.5, 1200], [1235.5, 1200], [1259.5, np.nan]])
