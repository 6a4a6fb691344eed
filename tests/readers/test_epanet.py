"""What EPANET 2.3 makes of patterns, statuses, controls and leaks. The expected values follow its manual."""

from pathlib import Path

import pytest

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers import read_stream_table

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*known to be zero")

FILES = Path(__file__).parents[1] / "data" / "files"
NETWORK = """[JUNCTIONS]
J 0 10 {pattern}
K 0 0
[RESERVOIRS]
R 100
[PIPES]
main R J 1 1 1
2 R J 1 1 1
3 R J 1 1 1 0 CV
10 R J 1 1 1
spare R J 1 1 1 Closed
spur J K 1 1 1
[PUMPS]
U R J HEAD c {pump}
[VALVES]
V R J 8 TCV 5
[PATTERNS]
day 1 2
day 6
off 0 0
both 1 -1
"""


def read(saved, more="", pattern="", pump=""):
    return read_stream_table(saved(NETWORK.format(pattern=pattern, pump=pump) + more, "n.inp"))


def flows(table):
    return {row["name"]: row.get("flow") for row in table.rows if " " in row["name"]}


@pytest.mark.parametrize(
    ("name", "closed", "demand"),
    [
        ("demand-pattern", (), 4515.75),
        ("pump-pattern", (), 10),
        ("status-range", ("2", "3"), 10),
        ("pump-speed-zero", ("PU1",), 10),
    ],
)
def test_the_sample_networks(name, closed, demand):
    table = read_stream_table(FILES / "epanet" / f"{name}.inp")
    assert (table.closed, flows(table)["J1 demand"]) == (closed, demand)


@pytest.mark.parametrize(
    ("pattern", "more", "expected"),
    [
        ("day", "", {"J demand": 30}),
        ("", "1 4 6", {"J demand": 50}),
        ("", "1 4 6\n[OPTIONS]\nPattern day\nDemand Multiplier 2", {"J demand": 60}),
        ("", "1 4 6\n[OPTIONS]\nPattern none", {"J demand": 10}),
        ("day", "[DEMANDS]\nJ 2 day\nJ 5\nJ 9 off", {"J demand": 11}),
        ("off", "", {}),
        ("both", "", {"J demand": None}),
        ("", "[LEAKAGE]\nspur 0 0.5\nU 5 5\n2 0 0", {"J demand": 10, "J leakage": None, "K leakage": None}),
        ("", "[LEAKAGE]\nspare 5 0", {"J demand": 10, "J leakage": None}),
        ("", "[EMITTERS]\nK 1\n[STATUS]\nspur closed", {"J demand": 10}),
    ],
)
def test_what_leaves_the_junctions(saved, pattern, more, expected):
    assert flows(read(saved, more, pattern)) == expected


RULE = "[RULES]\nRULE 1\nIF LINK 2 STATUS IS OPEN\nTHEN PIPE spare STATUS IS OPEN\n"


@pytest.mark.parametrize(
    ("pump", "more", "closed"),
    [
        ("", "[STATUS]\n2 10 Closed", "2 10 spare"),  # by number, and a check valve has no status
        ("", "[STATUS]\nU V Closed\nV 0", "U spare"),  # as text, and a valve with a setting is active
        ("", "[STATUS]\n2 0\nspare 1\nU 0", "U spare"),
        ("SPEED 0", "", "U spare"),
        ("SPEED 0", "[STATUS]\nU Open\nspare open", ""),
        ("SPEED 0 PATTERN day", "[STATUS]\nU Closed", "spare"),
        ("PATTERN off", "", "U spare"),
        ("PATTERN off", "[CONTROLS]\nLINK U 0.8 AT TIME 2", "spare"),
        ("", "[CONTROLS]\nLINK spare OPEN AT TIME 2 DISABLED\nLINK spare CLOSED AT TIME 3", "spare"),
        ("", RULE, ""),
        ("", RULE + "DISABLED\nRULE 2\nIF SYSTEM TIME = 1\nTHEN PIPE 2 STATUS IS CLOSED", "spare"),
    ],
)
def test_which_links_never_open(saved, pump, more, closed):
    assert set(read(saved, more, pump=pump).closed) - {"spur"} == set(closed.split())


@pytest.mark.parametrize(
    ("pattern", "more", "message"),
    [
        ("", "[BURSTS]\nmain 3", r"\[BURSTS\] is no section of EPANET 2.3"),
        ("", "[OPTIONS]\nDemand Model PDA", "taken to be met in full"),
        ("night", "", r"\[PATTERNS\] lacks night"),
    ],
)
def test_what_is_left_unread_gets_a_warning(saved, pattern, more, message):
    with pytest.warns(InputWarning, match=message):
        assert flows(read(saved, more, pattern)) == {"J demand": 10}


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[LEAKAGE]\nmian 1 1", "'mian' is not a link. Did you mean 'main'"),
        ("[STATUS]\nU shut", "not 'shut'"),
    ],
)
def test_a_faulty_line_is_named(saved, more, message):
    with pytest.raises(InputError, match=f"line 23: .*{message}"):
        read(saved, more)
