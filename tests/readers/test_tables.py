import re
from pathlib import Path

import pytest

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers import read_catalogue, read_streams
from snd_jax.readers.tables.layouts import CATALOGUE, STREAMS

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = [
    {"name": "007", "to": "mixer", "flow": 1200.5, "cost": 1800.0, "percent": 2.0, "installed": True},
    {"name": "S2", "from": "mixer", "flow": 90.0, "percent": 1.5, "installed": False},
]
HEAD = "name,from,to,flow,cost,percent,installed\n"
BODY = "007,,mixer,1200.5,1800,2,yes\nS2,mixer,,90,,1.5,no\n"


@pytest.mark.parametrize(
    "text",
    [
        HEAD + BODY,
        "Plant 4, rev. B\n\n,,,\n" + HEAD + "\n" + BODY + ",,,,,,\n# checked, twice\n",
        "sep=|\n" + (HEAD + BODY).replace(",", "|"),
        HEAD + BODY.replace("\n", ",\n"),
        HEAD + BODY.replace("\nS2", "\n" + HEAD + "S2"),
        "name,from,to,flow,cost,sd,installed\n,,,kg/h,$,%,\n" + BODY,
        " STREAM ,Source,Destination,Flow rate [kg/h],Cost in EUR,Std. dev. (%),Existing?\n" + BODY,
        "stream_id,FromUnit,ToUnit,flow_kg/h,cost_usd,Accuracy %,installed\n" + BODY,
        "Tag;From;To;Flow;Price;Precision;Installed\n007;-;mixer;1.200,5;1.800 €;±2 %;x\n"
        "S2;mixer;–;90;n/a;1,5%;FALSCH\n",
        HEAD + '="007",,mixer,"1,200.5 kg/h","$1,800",2 %,TRUE\nS2,mixer,,9e1 kg/hr,,1.5,0\n',
        HEAD.replace(",", "\t") + "007\t\tmixer\xa0\t1\u202f200,5\t1'800\t2\t1\nS2\tmixer\t\t90\t\t1,5\tN\n",
        ",ID,Description," + HEAD + '0,a,"two\nlines",' + BODY.replace("\nS2", "\n1,b,,S2"),
    ],
)
def test_variations_give_the_clean_table(saved, text):
    assert read_streams(saved(text)) == CLEAN


@pytest.mark.parametrize(
    ("delimiter", "first", "second", "value"),
    [
        (";", "1.234", "2,5", 1234),
        (";", "1.234", "2.5", 1.234),
        (";", "1,800", "0,125", 1.8),
        (";", "1,800", "1,000,000", 1800),
        (",", "1.234", "7", 1.234),
        (",", '"1,00,000"', "7", 100000),
        (",", "(12)", "7", -12),
    ],
)
def test_the_rest_of_the_file_decides_a_separator(saved, delimiter, first, second, value):
    rows = [["name", "from", "to", "flow"], ["a", "", "u", first], ["b", "u", "", second]]
    assert read_streams(saved("\n".join(map(delimiter.join, rows))))[0]["flow"] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('name,from,to,cost\n\na,,u,"1,800"', "row 3, column D (cost): '1,800' is ambiguous"),
        ("name;from;to;flow\na;;u;1.234", "Write 1234 or 1.2340"),
        ("name;from;to;flow\na;;u;1.5\nb;u;;2,5", "'1.5' in row 2, column D implies a decimal point"),
        ("name,from,to,cost\na,,u,1,800", "row 2 has 5 cells"),
        ("name,from,to,flow,cost\na,,u,1,800,\nb,u,,5,", "row 2 has 6 cells"),
        ('name,from,to\na,,"u\nb,u,v\nc,v,', 'row 2: a quote (") is opened'),
        ("name,from,to,sd\na,,u,2 %", "column named 'percent'"),
        ("name,from,to,accuracy\na,,u,2", "may be a percentage, a fraction or an absolute figure"),
        ("name,from,to,relative error\na,,u,0.02", "may be a percentage, a fraction"),
        ("name,from,to,Accuracy (% FS)\na,,u,2", "not of the sensor's range"),
        ("name,from,to,sd,percent\na,,u,2,2", "Fill only one"),
        ("name,from,to,cost\na,,u,-5", "cost cannot be negative"),
        ("name,from,to,variance\na,,u,-5", "variance must be positive"),
        ("name,from,to,flow\na,,u,NaN", "not a finite number"),
        ("name,from,to,flow\na,,u,1e999", "not a finite number"),
        ("name,from,to,cost\na,,u,1.8k", "not a number"),
        ("name,from,to,cost\na,,u,$5\nb,u,,€5", "row 3, column D (cost): this is in EUR"),
        ("name,from,to,flow\na,,u,$5", "'flow' cannot be in $"),
        ("name,from,to,flow (t/h),sd (m3/h)\na,,u,5,1", "this is in m3/h, but other figures are in t/h"),
        ("name,from,to,installed\na,,u,maybe", "neither yes nor no"),
        ("name,from,to\na,,u\na,u,", "row 3: the name 'a' is already used in row 2"),
        ("name,from,to,cost\na,,u,5\n,,,5", "row 3, column A (name): the name is empty"),
        ("name,from,to\na,,u\nSource: survey", "row 3: 'Source: survey' has neither"),
        ("name,from,to,cots\na,,u,5", "row 1, column D (cots): unknown header. Did you mean 'cost'?"),
        ("name,form,to\na,,u", "Did you mean 'from'?"),
        ("id,strem,from,to\n1,a,,u", "Did you mean 'name'?"),
        ("name,from,to,acuracy (%)\na,,u,2", "Did you mean 'accuracy'?"),
        ("name,from,to,cost,price\na,,u,1,2", "both give 'cost'"),
        ("name,from,flow\na,u,5", "no 'to' column"),
        ("a,,u\nb,u,", "no header found"),
        ("name,from,to\n", "no rows below the header"),
        ("", "nothing in it"),
        pytest.param("name,from,to\n" + "a,b,c\n" * 100_000, "the limit is 100,000", id="too long"),
    ],
)
def test_faults_name_the_file_the_place_and_the_cause(saved, text, message):
    with pytest.raises(InputError, match=r"t\.csv: .*" + re.escape(message)):
        read_streams(saved(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,from,to,cost\na,,u,1\nb,u,,2\nTotal,,,3", "row 4 is a total"),
        ("name,from,to,Design flow\na,,u,1\nb,u,,2", "If it holds 'flow'"),
        ("name,from,to\na,,Mixer\nb,mixer,", "'mixer' in row 3 and 'Mixer' in row 2"),
    ],
)
def test_doubts_are_warnings(saved, text, message):
    with pytest.warns(InputWarning, match=message):
        assert [stream["name"] for stream in read_streams(saved(text))] == ["a", "b"]


def test_streams_may_be_called_total_or_start_with_a_hash(saved):
    streams = read_streams(saved("name,from,to\nTotal,,u\n#1,u,"))
    assert [stream["name"] for stream in streams] == ["Total", "#1"]


def test_a_million_exported_empty_rows_are_not_counted(saved):
    assert read_streams(saved(HEAD + BODY + ",,,,,,\n" * 1_000_000)) == CLEAN


def test_catalogue(saved):
    text = (
        "Sensor;Streams;Price;SD (%);Sigma;Sampling periods;Cost per sample;Failure probability;Bias SD\n"
        "orifice;S1, feed gas;1.800;2,5;;1, 5, 30;0,1;7 %;3\n"
        "orifice;S3;900;2;;;;0,02;\n"
        "coriolis;all;;;0,5;;;;\n"
    )
    first = {"name": "orifice", "at": ["S1", "feed gas"], "cost": 1800, "percent": 2.5, "periods": [1, 5, 30]}
    assert read_catalogue(saved(text)) == [
        first | {"sample_cost": 0.1, "failure_probability": 0.07, "bias_sd": 3},
        {"name": "orifice", "at": ["S3"], "cost": 900, "percent": 2, "failure_probability": 0.02},
        {"name": "coriolis", "sd": 0.5},
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,at,sd\na,S1;S2,1\na,S2,2", "row 3: 'a' is already offered at 'S2' in row 2"),
        ("name,at,sd\na,S1,1\na,,2", "already offered in row 2"),
        ("name,at,sd\na,,1\na,S1,2", "already offered at 'S1' in row 2"),
        ("name,cost\na,1", "has no 'percent', 'sd' or 'variance'"),
        ("name,sd,periods\na,1,2.5", "not a list of periods"),
        ("name,sd,failure_probability\na,1,2", "not a probability"),
        ("name,sd,bias_sd\na,1,2%", "is a percentage"),
    ],
)
def test_catalogue_faults(saved, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_catalogue(saved(text))


def test_the_documentation_lists_every_synonym():
    page = (Path(__file__).parents[2] / "docs" / "input-files.md").read_text(encoding="utf-8")
    listed = {entry.strip(" `*") for entry in re.split(r"[,|]", page)}
    for layout in (STREAMS, CATALOGUE):
        names = {name.strip(" ?") for names in layout.synonyms.values() for name in names.split(",")}
        assert names - {entry.replace("_", " ") for entry in listed} == set()
