"""Files as people and programs save them, from the config or `snd init` to the plant."""

import re
import shutil
import tomllib
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.study.cases import load_study
from snd_jax.study.starter import starter

pytestmark = pytest.mark.filterwarnings("error::snd_jax.InputWarning")

FILES = Path(__file__).parents[1] / "data" / "files"
DRUM = {
    "kind": "flowsheet",
    "streams": [
        {"name": "feed", "to": "drum"},
        {"name": "steam", "from": "drum"},
        {"name": "drain", "from": "drum"},
    ],
}


def checked(folder, files, **tables):
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text, "utf-8")
    config = validate({"objective": {"criterion": "a"}, "sensors": [{"sd": 1}]} | tables, folder, False)
    assert validate(config.resolved(), Path("nowhere"), False).resolved() == config.resolved()
    return config


def started(folder, name, **options):
    starter(str(shutil.copy(FILES / name, folder)), folder, **options).write(folder / "plant.toml")
    return Builder().network(load_study(folder / "plant.toml").config({}))


@pytest.mark.parametrize(
    ("name", "chosen", "value"),
    [
        ("indexed-jacobian", ["y2", "y5"], -14.599595),
        ("labelled-covariance", ["steam", "drain"], 9.5),
        ("tonnes", ["S1", "S2", "S3"], 0.5),
        ("numbered-incidence", None, 2),
    ],
)
def test_the_sample_configs_give_their_known_answers(name, chosen, value):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The streams' `cost` is not used|.* noise of finite differences")
        problem = snd.load_problem(FILES / f"{name}.toml")
    result = snd.solve(problem, "enumerate")
    assert result.value == pytest.approx(value, abs=1e-6)
    assert chosen in (None, [problem.model.label(index) for index in np.flatnonzero(result.mask)])


@pytest.mark.parametrize(
    ("name", "streams", "independent"),
    [
        ("streams-in-columns.csv", 5, 2),
        ("streams-in-columns-with-units.csv", 4, 2),
        ("edge-list.csv", 5, 3),
        ("network.inp", 6, 3),
        ("connectivity.rep", 5, 2),
        ("solvent.rep", 5, 3),
    ],
)
def test_each_layout_works_in_init_and_in_a_bare_config(tmp_path, name, streams, independent):
    bare = Builder().network(checked(FILES, {}, plant={"kind": "flowsheet", "streams": name}))
    for network in (bare, started(tmp_path, name)):
        assert (len(network.plant.places), len(network.plant.primaries)) == (streams, independent)


@pytest.mark.parametrize(
    ("name", "attribute", "expected"),
    [
        ("unit-column.csv", "variances", [2**2, 1.99**2, 0.01**2]),
        ("coverage-factor.csv", "variances", [1, 0.6**2, 0.4**2]),
        ("flowmeter-column.csv", "installed", [True, False, True]),
        ("tags.csv", "installed", [True, False, True]),
        ("installation-cost.csv", "costs", [16, 35, 6]),
    ],
)
def test_the_sample_tables_give_their_candidates(tmp_path, name, attribute, expected):
    assert getattr(started(tmp_path, name), attribute).tolist() == pytest.approx(expected)


def test_a_closed_bypass_is_known_to_be_zero_and_mass_is_not_mixed_with_volume(tmp_path):
    with pytest.warns(snd.InputWarning, match="known to be zero .*: bypass"):
        assert len(started(tmp_path, "closed-bypass.csv").plant.primaries) == 1
    with pytest.raises(snd.InputError, match="in m3/h, but other figures are in t/h"):
        started(tmp_path, "mass-and-volume.csv")


def test_a_junction_whose_pipes_all_point_out_keeps_its_balance(tmp_path):
    with pytest.warns(snd.InputWarning, match="known to be zero"):
        plant = started(tmp_path, "district.inp").plant
    assert set(plant.units) == {"10", "11", "12", "13", "14", "15"}


def test_the_configs_own_units_apply_to_both_files(tmp_path):
    files = {
        "s": "name,from,to,flow (t/h),installation cost (k€),Cu (%),Note\na,,u,2,1.5,1,x\nb,u,,2,0,1,\n",
        "c": "name,at,reads,bundle,price (EUR),SD (lb/h)\nm,,,,800,100\nx,,Cu,,9,0.01\n"
        "k,a; a.Cu,,y,9,100; 0.02\n",
    }
    plant = {"kind": "flowsheet", "streams": "s.csv", "flow_unit": "kg/h", "components": ["Cu"]}
    config = checked(tmp_path, files, plant=plant, sensors="c.csv")
    first = config.plant.streams[0]
    assert (config.currency, first.flow, first.installation_cost, first.fractions) == (
        "EUR",
        2000,
        1500,
        {"Cu": 0.01},
    )
    assert [sensor.sd for sensor in config.sensors] == [45.359237, 0.01, [45.359237, 0.02]]
    assert config.notes == (
        "s.csv: these columns are not used: 'Note'.",
        "s.csv: figures in t/h are converted to kg/h.",
        "s.csv: figures in kEUR are converted to EUR.",
        "c.csv: figures in lb/h are converted to kg/h.",
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("price,SD (m3/h)", "c.csv: this is in m3/h, but other figures are in t/h"),
        ("price ($),sd", "in EUR, but other prices are in $"),
    ],
)
def test_files_that_cannot_share_a_unit_are_refused(tmp_path, columns, message):
    files = {"s": "name,from,to,flow (t/h),cost (€)\na,,u,2,1\nb,u,,2,1", "c": f"name,{columns}\nm,1,1"}
    with pytest.raises(snd.InputError, match=re.escape(message)):
        checked(tmp_path, files, plant={"kind": "flowsheet", "streams": "s.csv"}, sensors="c.csv")


def test_a_closed_stream_leaves_every_list_that_names_it(tmp_path):
    plant = DRUM | {"streams": [*DRUM["streams"], {"name": "vent", "from": "drum", "to": "Flare"}]}
    plant |= {"closed": ["vent"], "surroundings": ["Flare"]}
    config = checked(
        tmp_path,
        {},
        plant=plant,
        sensors=[{"at": ["feed", "vent", "drain"], "sd": [1, 2, 3]}, {"name": "x", "at": ["vent"], "sd": 1}],
        objective={"criterion": "a", "of": ["vent", "steam"], "weights": [5, 7]},
        limits={"forbidden": ["vent:x"], "groups": [{"at": ["vent", "feed"], "at_most": 1}]},
    )
    assert Builder().network(config).variances.tolist() == [1, 9]
    assert config.limits.groups[0].at == ["feed"]
    assert (config.objective[0].of, config.objective[0].weights) == (["steam"], [7])
    with pytest.raises(snd.InputError, match=r"no stream 'vnet'\. Did you mean 'vent'"):
        checked(tmp_path, {}, plant=plant | {"closed": ["vnet"]})


COVARIANCE = pd.DataFrame([[100, 0, 1], [0, 4, 0.5], [1, 0.5, 0.25]], *[["feed", "steam", "drain"]] * 2)


@pytest.mark.parametrize(
    "text",
    [
        COVARIANCE.iloc[[2, 0, 1], [1, 2, 0]].to_csv(),
        COVARIANCE.iloc[[2, 0, 1], [2, 0, 1]].to_csv(index=False),
        COVARIANCE.iloc[[2, 0, 1], [2, 0, 1]].to_csv(header=False),
        COVARIANCE.iloc[::-1, ::-1].rename(columns=lambda name: f"{name.upper()} (t/h)").to_csv(sep=";"),
        COVARIANCE.iloc[::-1, ::-1].to_string(),
        COVARIANCE.iloc[::-1].reset_index().iloc[:, ::-1].to_csv(index=False),
        COVARIANCE.iloc[::-1, ::-1].to_csv().replace("\n", "\n,t/h,t/h,t/h\n", 1),
        pd.DataFrame(COVARIANCE.to_numpy()).to_csv(),
    ],
)
def test_a_covariance_is_matched_by_its_labels(tmp_path, text):
    config = checked(tmp_path, {"c": text}, plant=DRUM, sensors=[{"covariance": "c.csv"}])
    assert config.sensors[0].covariance == COVARIANCE.to_numpy().tolist()


def test_lists_are_matched_by_their_labels_and_may_cover_other_places_than_at(tmp_path):
    files = {"sd": "stream,sd\ndrain,3\nfeed,1", "cost": "drain,steam,feed\n30,20,10"}
    sensors = [{"sd": "sd.csv", "cost": "cost.csv"}]
    objective = {"criterion": "a", "of": ["feed", "drain"], "weights": "sd.csv"}
    config = checked(tmp_path, files, plant=DRUM, sensors=sensors, objective=objective)
    (sensor,) = config.sensors
    assert (sensor.at, sensor.sd, sensor.cost) == (["feed", "drain"], [1, 3], [10, 30])
    assert config.objective[0].weights == [1, 3]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (
            ["feed", "stema", "drain"],
            "'stema' is a label, but not one of the plant's names. Did you mean 'steam'?",
        ),
        (["FT1", "FT2", "FT3"], "'FT1' is a label, but not one of the plant's names"),
        (["feed", "feed", "drain"], "'feed' stands twice"),
    ],
)
def test_a_label_that_matches_no_name_is_refused(tmp_path, labels, message):
    text = pd.DataFrame(np.eye(3), labels, labels).to_csv()
    with pytest.raises(snd.InputError, match=r"sensors\.0: `covariance`: c\.csv: .*" + re.escape(message)):
        checked(tmp_path, {"c": text}, plant=DRUM, sensors=[{"covariance": "c.csv"}])


def test_the_matrices_of_a_state_space_model_follow_the_first_ones_labels(tmp_path):
    files = {"A": ",T,c\nc,0.1,0.2\nT,0.3,0.4", "C": ",T,c\nprobe,1,2", "Q": "T,5\nc,6"}
    plant = checked(
        tmp_path, files, plant={"kind": "state_space"} | {key: f"{key}.csv" for key in files}
    ).plant
    assert (plant.states, plant.names) == (["c", "T"], ["probe"])
    assert (plant.A, plant.C, plant.Q) == ([[0.2, 0.1], [0.4, 0.3]], [[2, 1]], [6, 5])


@pytest.mark.parametrize(
    "text", ["Node,103,101,102\nA,-1,1,-1", ",103,101,102\n1,-1,1,-1", "Unit/Stream,103,101,102\n7,-1,1,-1"]
)
def test_stream_numbers_label_a_balance_matrix(tmp_path, text):
    plant = {"kind": "balances", "matrix": "m.csv", "variables": [101, 102, 103]}
    assert checked(tmp_path, {"m": text}, plant=plant).plant.matrix == [[1, -1, -1]]


def test_a_balance_matrix_that_lies_on_its_side_is_refused(tmp_path):
    plant = {"kind": "balances", "matrix": "m.csv", "variables": ["F", "G"]}
    with pytest.raises(snd.InputError, match="F, G label its rows, not its columns"):
        checked(tmp_path, {"m": ",U1,U2\nF,1,1\nG,-1,-1"}, plant=plant)


def test_bare_numbers_are_a_header_only_above_balances(tmp_path):
    files = {"m": "1,2,3\n1,-1,-1"}
    with pytest.warns(snd.InputWarning, match="read as the numbers of the streams"):
        assert checked(tmp_path, files, plant={"kind": "balances", "matrix": "m.csv"}).plant.matrix == [
            [1, -1, -1]
        ]
    assert len(checked(tmp_path, files, plant={"kind": "measurements", "rows": "m.csv"}).plant.rows) == 2


@pytest.mark.parametrize(
    "text",
    [
        "Unnamed: 0,k1,k2\n0,1,2\n1,3,4",
        ",Unnamed: 0,k1,k2\n0,0,1,2\n1,1,3,4",
        "index,k1,k2\n0.0,1,2\n1.0,3,4",
    ],
)
def test_an_index_is_no_unknown_and_the_header_names_the_unknowns(tmp_path, text):
    config = checked(tmp_path, {"m": text}, plant={"kind": "measurements", "rows": "m.csv"})
    plant = Builder().network(config).plant
    assert (plant.rows.tolist(), plant.places, plant.variables) == (
        [[1, 2], [3, 4]],
        ("y1", "y2"),
        ("k1", "k2"),
    )


def test_a_config_may_keep_the_default_names_or_rename_every_column(tmp_path):
    files, plant = {"m": "F,G,H\n1,-1,-1"}, {"kind": "balances", "matrix": "m.csv"}
    assert checked(tmp_path, files, plant=plant).plant.variables == ["F", "G", "H"]
    assert checked(tmp_path, files, plant=plant, limits={"installed": ["x2"]}).plant.variables is None
    with pytest.warns(snd.InputWarning, match="taken in the order in which they stand"):
        assert checked(tmp_path, files, plant=plant | {"variables": ["a", "b", "c"]}).plant.matrix == [
            [1, -1, -1]
        ]


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    streams = [
        ["Stream", "From", "To", "Flow (t/h)", "Installed", "Accuracy (%)"],
        ["feed", "Supply", "tee", 100, "FT-1", 2],
        ["top, hot", "tee", "Users", 60],
        ["bottom", "tee", "Users", 40],
        ["bypass", "tee", "Users", 0],
    ]
    meters = [["Meter", "Price (EUR)", "Accuracy (%)"], ["orifice", 600, 2], ["vortex", 1100, 1]]
    for sheet, rows in ((book.active, streams), (book.create_sheet("Meters"), meters)):
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "site.xlsx")
    return str(tmp_path / "site.xlsx")


def test_init_uses_both_sheets_and_offers_both_questions(workbook, tmp_path):
    sweep = starter(workbook, tmp_path)
    data = tomllib.loads(sweep.text)
    assert (data["sensors"], data["plant"]["closed"]) == ("site.xlsx:Meters", ["bypass"])
    assert data["sweep"]["limits.budget"][0] == 600 and "--precision" in sweep.hints[0]

    starter(workbook, tmp_path, precision=1.5, of=["top, hot"]).write(tmp_path / "upgrade.toml")
    problem = snd.load_problem(tmp_path / "upgrade.toml")
    result = snd.solve(problem, "enumerate")
    # One orifice gives 2 % at best and two cost 1,200, while one vortex meter gives 1 %.
    bought = [problem.model.label(index) for index in np.flatnonzero(result.mask & ~problem.installed)]
    assert (bought, result.value) == (["top, hot:vortex"], 1100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": ["feed,botom"]}, "no stream 'botom'. Did you mean 'bottom'"),
        ({"precision": 0.0}, "must be a positive"),
    ],
)
def test_init_refuses_a_wrong_question(workbook, tmp_path, options, message):
    with pytest.raises(snd.InputError, match=message):
        starter(workbook, tmp_path, **options)
