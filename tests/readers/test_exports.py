"""EPANET networks and Aspen Plus reports, and a seeded fuzz test of every layout."""

import math
import random
import re
from pathlib import Path

import pytest

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers import read_stream_table, read_streams

FILES = Path(__file__).parents[1] / "data" / "files"
NETWORK = (FILES / "network.inp").read_text()
REPORT = (FILES / "connectivity.rep").read_text()


def summary(table):
    return [tuple(row.get(key) for key in ("name", "from", "to", "flow")) for row in table.rows]


@pytest.mark.parametrize(
    "change", [str, lambda text: text.replace("\n", "\r\n").replace("[PIPES]", " [pipes] ;")]
)
def test_a_network_with_pumps_valves_controls_and_categories_of_demand(saved, change):
    with pytest.warns(InputWarning, match="known to be zero"):
        table = read_stream_table(saved(change((FILES / "district.inp").read_text()), "district.txt"))
    assert summary(table) == [
        ("10", "10", "11", None),
        ("11", "11", "12", None),
        ("12", "12", "13", None),
        ("13", "11", "T1", None),
        ("15", "12", "T1", None),
        ("16", "14", "15", None),
        ("P1", "Lake", "10", None),
        ("P2", "Lake", "10", None),
        ("V1", "12", "14", None),
        ("11 demand", "11", None, 9),
        ("12 demand", "12", None, 5),
        ("13 supply", None, "13", 3),
        ("15 emitter", "15", None, None),
    ]
    assert (table.flow_unit, table.surroundings) == ("L/s", ("Lake", "T1"))
    assert sorted(table.closed) == ["14", "17", "18", "P3"]
    assert "not used: [TITLE], [CURVES], [COORDINATES]." in table.notes[1]


def test_a_report_over_several_pages_gives_material_streams_and_mass_flows():
    table = read_stream_table(FILES / "solvent.rep")
    assert summary(table) == [
        ("FEED", None, "MIX", 12000),
        ("MIXED", "MIX", "STILL", 12400),
        ("TOP", "STILL", None, 12000),
        ("BACK", "STILL", "MIX", 400),
        ("VENT", "STILL", None, 0.05),
    ]
    assert table.flow_unit == "kg/h" and table.notes[1].endswith("not used: DUTY.")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "n.inp",
            NETWORK.replace("P4  J2", "P4  J22"),
            "line 16: 'J22' is not a junction, a reservoir or a tank",
        ),
        ("n.inp", NETWORK.replace("P4", "P3"), "line 16: the link 'P3' is defined twice"),
        ("n.inp", NETWORK.replace("R1  60", "J1  60"), "line 9: the node 'J1' is defined twice"),
        ("n.inp", NETWORK.replace("    30", "    3,5", 1), "line 4: the demand must be a number"),
        ("n.inp", NETWORK.replace("[END]", "[OPTIONS]\nUNITS TPH"), "'TPH' is not one of EPANET's units"),
        (
            "n.inp",
            NETWORK.replace("[END]", "[STATUS]\nP2 CLOSED\nP4 CLOSED"),
            "'J2' has a demand, but no open link",
        ),
        ("n.inp", "[JUNCTIONS]\nJ1 1 1", "no pipe, pump or valve"),
        ("n.inp", "FLOWSHEET\nBLOCK B1 IN=1 OUT=2", "not an EPANET network"),
        ("n.inp", "[JUNCTIONS]\n" + "J\n" * 100_001, "more than 100,000 lines"),
        ("r.rep", REPORT.replace("REAC       SEP", "REAC"), "line 6: '3 "),
        ("r.rep", REPORT.replace("5   ", "4   "), "line 7: the stream '4' is listed twice"),
        ("r.rep", REPORT + REPORT, "line 8 starts a second flowsheet"),
        ("r.rep", "RUN CONTROL SECTION", "no table 'FLOWSHEET CONNECTIVITY BY STREAMS'"),
        (
            "r.rep",
            REPORT + "".join(f"a{n} A B b{n} A B\n" for n in range(50_000)),
            "more than 100,000 streams",
        ),
        ("c.csv", "name" + ",s" * 100_001 + "\nfrom,\nto,u", "the limit is 100,000"),
    ],
    ids=lambda value: value[:40],
)
@pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning")
def test_faults_name_the_line_and_the_cause(saved, name, text, message):
    with pytest.raises(InputError, match=re.escape(name) + ": .*" + re.escape(message)):
        read_streams(saved(text, name))


@pytest.mark.parametrize("name", ["n.inp", "r.rep"])
def test_a_huge_file_is_refused_unread(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        file.truncate(33 * 2**20)
    with pytest.raises(InputError, match="the limit is 32 MiB"):
        read_streams(tmp_path / name)


SLIPS = [
    *',;\t\n" .-%$#[]()/=0',
    "",
    "é",
    "²",
    "nan",
    "1e999",
    "----",
    "k=2",
    "95%",
    "t/h",
    "closed",
    "\nFrom",
]


@pytest.mark.parametrize(
    "name",
    [
        "district.inp",
        "solvent.rep",
        "streams-in-columns.csv",
        "streams-in-columns-with-units.csv",
        "edge-list.csv",
        "unit-column.csv",
        "coverage-factor.csv",
        "installation-cost.csv",
    ],
)
@pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning")
def test_a_damaged_file_gives_sound_streams_or_a_message(saved, name):
    chance, outcomes = random.Random(name), set()
    for _ in range(100):
        pieces = re.split(r"([\s,]+)", (FILES / name).read_text("utf-8"))
        for _ in range(chance.randint(1, 6)):
            at, slip = chance.randrange(len(pieces)), chance.choice(SLIPS)
            pieces[at] = chance.choice([slip, pieces[at] + slip, slip + pieces[at], chance.choice(pieces)])
        try:
            rows = read_stream_table(saved("".join(pieces), name), components=["Water"]).rows
        except InputError as error:
            assert name in str(error)
            outcomes.add("refused")
            continue
        assert len({row["name"] for row in rows}) == len(rows) > 0
        assert all(row.get("from") or row.get("to") for row in rows)
        assert all(math.isfinite(row.get(key, 0)) for row in rows for key in ("flow", "cost", "percent"))
        outcomes.add("read")
    assert outcomes == {"read", "refused"}
