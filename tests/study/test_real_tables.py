"""Tables with a boundary, water and assays, from `snd init`, a config or Python to the plant."""

import io
import itertools
import re
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.readers import read_stream_table
from snd_jax.study.cases import load_study
from snd_jax.study.starter import starter

pytestmark = pytest.mark.filterwarnings("error::snd_jax.InputWarning", "ignore:'River' both gives and takes")

FILES = Path(__file__).parents[1] / "data" / "files"
SLURRY = """Stream,From,To,Solids (t/h),Water (t/h),% solids,Cu (%),Au (g/t),Cu recovery (%)
ore,,sump,100,3,97.1,1.2,0.5,100
make-up,,sump,0,197,0,,,
cell feed,sump,cells,100,200,33.3,1.2,0.5,100
conc,cells,,4,10,28.6,25.2,8.9,84
tails,cells,,96,190,33.6,0.2,0.15,16
"""
PLANT = {"kind": "flowsheet", "components": ["Cu", "Au"], "phases": ["water"]}


def started(folder, table, catalogue=None, **options):
    """The config that `snd init` writes. A table is a file or its text."""
    paths = []
    for name, given in (("streams.csv", table), ("sensors.csv", catalogue)):
        if isinstance(given, str):
            (folder / name).write_text(given, "utf-8")
        paths.append(given and str(folder / name if isinstance(given, str) else given))
    (folder / "plant.toml").write_text(starter(paths[0], folder, paths[1], **options).text, "utf-8")
    return folder / "plant.toml"


def network(source, settings=None):
    return Builder().network(load_study(source, settings).config({}))


def cheapest(config):
    """The least cost at which the config's one requirement is met, by trying every design."""
    found, need = network(config), load_study(config).config({}).require[0]
    plant, best = found.plant, np.inf
    wanted = plant.combinations(need.of)
    scale = np.abs(plant.nominal[[plant.places.index(name) for name in need.of]]) / 100 if need.percent else 1
    for choice in itertools.product(*([None, *np.flatnonzero(found.at == at)] for at in set(found.at))):
        chosen = [index for index in choice if index is not None]
        rows = plant.rows[found.at[chosen]] / np.sqrt(found.variances[chosen])[:, None]
        gains = wanted @ np.linalg.pinv(rows) if chosen else None
        if (
            chosen
            and np.allclose(gains @ rows, wanted)
            and (np.linalg.norm(gains, axis=1) <= need.at_most * scale).all()
        ):
            best = min(best, found.costs[chosen].sum())
    return best


@pytest.mark.parametrize(
    ("table", "catalogue", "precision", "of", "cost"),
    [
        ("full-scale/streams.csv", "full-scale/meters.csv", 1, "purge", 6000),
        ("river-both-ends/flows.csv", None, 3, "Process to Air", 9000),
        ("aspen-multistream/unit.rep", "aspen-multistream/meters.csv", 2, "FLUE,STACK,BFW,W2", 2000),
    ],
)
def test_the_sample_plants_cost_what_they_should(tmp_path, table, catalogue, precision, of, cost):
    config = started(tmp_path, FILES / table, catalogue and FILES / catalogue, precision=precision, of=[of])
    assert cheapest(config) == cost


def test_a_leak_is_not_covered_by_the_customers_meters():
    assert cheapest(FILES / "leaking-pipes" / "plant.toml") == 1000


def test_aspens_internal_heat_streams_are_left_out_and_others_announced(tmp_path):
    text = (FILES / "aspen-multistream" / "unit.rep").read_text()
    for report in (text, text.partition("STREAM SECTION")[0], text.replace("$ECQ02", "$ECX01")):
        (tmp_path / "r.rep").write_text(report)
        assert len(read_stream_table(tmp_path / "r.rep").rows) == 7
    for report in (text, text.partition("STREAM SECTION")[0]):
        (tmp_path / "r.rep").write_text(report.replace("$ECQ02", "Q-1"))
        with pytest.warns(snd.InputWarning, match="no mass flow for Q-1"):
            assert len(read_stream_table(tmp_path / "r.rep").rows) == 8


@pytest.mark.parametrize("turned", [False, True])
def test_a_unit_that_is_both_source_and_sink_never_silently_gets_a_balance(turned):
    frame = pd.read_csv(FILES / "river-both-ends" / "flows.csv")
    frame = frame.rename(columns={"source": "target", "target": "source"}) if turned else frame
    with pytest.warns(snd.InputWarning, match="River is taken to have no balance"):
        assert set(snd.plants.flowsheet(frame).units) == {"Intake", "Condenser", "Process"}
    named = frame.assign(name=list("abcdefg"))
    with pytest.raises(snd.InputError, match=re.escape('surroundings = ["Air", "Product", "River"]')):
        snd.plants.flowsheet(named, ["Air", "Product"])
    assert len(snd.plants.flowsheet(named, ["Air", "Product", "River"]).primaries) == 4
    with pytest.warns(snd.InputWarning) as caught:  # a second unit is far off, so the cause is in doubt
        snd.plants.flowsheet(named.assign(value=[1000, 900, 100, 900, 72, 6, 2]), ["Air", "Product"])
    assert "surroundings" in str(caught[0].message)


def test_a_sankey_diagrams_text_is_an_edge_list(tmp_path):
    text = (FILES / "river-both-ends" / "flows.txt").read_text()
    (tmp_path / "s.txt").write_text(f"// water\n{text.replace('Air', 'Air #00f')}\n:River #00f\nsize w 600\n")
    rows = read_stream_table(FILES / "river-both-ends" / "flows.csv").rows
    expected = [{key: row[key] for key in ("name", "from", "to", "flow")} for row in rows]
    assert read_stream_table(tmp_path / "s.txt").rows == expected


def read(folder, text, **options):
    (folder / "t.csv").write_text(text, "utf-8")
    return read_stream_table(folder / "t.csv", **{"phases": ["water"]} | options)


@pytest.mark.parametrize(
    ("columns", "cells", "water"),
    [
        ("Flow (t/h),Water (t/h)", "5,2", 2),
        ("Dry solids [t/h],water flow rate (kg/h)", "5,2000", 2),
        ("solids_tph,water_tph", "5,2", 2),
        ("Flow,Unit,Water", "5,t/h,2", 2),
        ("Flow (t/h),Water (%),WATER", "5,28,48 t/d", 2),
    ],
)
def test_a_phase_comes_from_its_column_in_the_unit_of_the_flows(tmp_path, columns, cells, water):
    (row,) = read(tmp_path, f"name,from,to,{columns}\na,,u,{cells}", flow_unit="kg/h").rows
    assert (row["flow"], row["phases"]) == (5000, {"water": 1000 * water})


def test_a_phase_in_another_kind_of_unit_is_announced(tmp_path):
    text = "name,from,to,Flow (t/h),Water (L/s),Air (Nm3/h)\na,,u,5,10,70"
    with pytest.warns(snd.InputWarning) as caught:
        (row,) = read(tmp_path, text, phases=["water", "air"], flow_unit="kg/h").rows
    assert row["phases"] == {"water": 36_000, "air": 70}
    assert ["1 t/m3" in str(caught[0].message), "stays in Nm3/h" in str(caught[1].message)] == [True, True]


def test_a_phase_needs_its_column_and_keeps_a_line_open(tmp_path):
    text = "name,from,to,flow,Wasser,SD (%)\na,,u,0,3,2\nb,u,,0,3,2\nc,u,,0,0,2"
    with pytest.raises(snd.InputError, match="no column gives the flow of the phase 'water'"):
        read(tmp_path, text)
    with pytest.warns(snd.InputWarning, match="known to be zero"):
        assert read(tmp_path, text, columns={"water": "Wasser"}).closed == ("c",)
    with pytest.warns(snd.InputWarning, match="If they refer to these solids"):
        read(tmp_path, "name,from,to,Flow (t/h),Solids (t/h),Water (t/h)\na,,u,5,3,2")


def test_a_file_a_frame_rows_and_a_config_give_one_plant(tmp_path):
    (tmp_path / "t.csv").write_text(SLURRY)
    formulas = {
        "quantities": {"recovery": "100 * conc * conc.Cu / (ore * ore.Cu)"},
        "stream_quantities": {"solids": "100 * flow / (flow + water)"},
    }
    keys = {"components": ["Cu", "Au"], "phases": ["water"], **formulas}
    rows = read(tmp_path, SLURRY, components=["Cu", "Au"]).rows
    plants = [
        snd.plants.flowsheet(source, **keys)
        for source in (tmp_path / "t.csv", pd.read_csv(tmp_path / "t.csv"), rows)
    ]
    config = {"plant": PLANT | keys | {"streams": str(tmp_path / "t.csv")}, "sensors": {"sd": 1}}
    plants.append(network(config | {"objective": {"criterion": "a"}}).plant)
    expected = {
        "make-up.water": 197,
        "conc.Cu": 0.252,
        "tails.Au": 1.5e-7,
        "conc.solids": 400 / 14,
        "recovery": 84,
    }
    for plant in plants:
        nominal = dict(zip(plant.places, plant.nominal, strict=True))
        assert {place: nominal[place] for place in expected} == pytest.approx(expected)
        assert plant.places == plants[0].places and "make-up" not in plant.places
    with pytest.raises(snd.InputError, match="`components` must be a list of names"):
        snd.plants.flowsheet(rows, components=5)


CATALOGUE = """Sensor,Places,Reads,Price,Accuracy,Range
belt scale,ore; conc,,900,1 % of reading + 0.5 % FS,200 t/h
magnetic,make-up,Water,300,500 kg/h,
density gauge,conc,% solids,500,0.6 % abs,
probe,tails,cu,700,1 % FS,0-2 %
sampler,ore; conc,Cu; Au,800,2 %; 4 %,
fire assay,tails,Au,100,0.01 g/t,
"""


def test_a_catalogues_figures_come_to_the_units_of_what_they_read(tmp_path):
    found = network(started(tmp_path, SLURRY, CATALOGUE))
    sds = {(reading.place, reading.sensor): reading.variance**0.5 for reading in found.readings.candidates}
    assert sds == pytest.approx(
        {
            ("ore", "belt scale"): 1 + 1,
            ("conc", "belt scale"): 0.04 + 1,
            ("make-up.water", "magnetic"): 0.5,
            ("conc.% solids", "density gauge"): 0.6,
            ("tails.Cu", "probe"): 0.0002,
            ("ore.Cu", "sampler"): 0.02 * 0.012,
            ("ore.Au", "sampler"): 0.04 * 0.5e-6,
            ("conc.Cu", "sampler"): 0.02 * 0.252,
            ("conc.Au", "sampler"): 0.04 * 8.9e-6,
            ("tails.Au", "fire assay"): 1e-8,
        },
        abs=0,
        rel=1e-9,
    )


def test_an_sd_in_the_tables_percent_is_noticed(tmp_path):
    with pytest.warns(snd.InputWarning, match="An `sd` of 0.05 for Cu is more than the usual grade"):
        started(tmp_path, SLURRY, "name,reads,sd\nscale,,1\nprobe,Cu,0.05")


def test_init_writes_in_the_assays_the_water_and_the_recovery(tmp_path):
    config = started(
        tmp_path,
        SLURRY,
        "name,reads,price,SD (%)\nscale,,10,0.2\nprobe,Cu,1,2",
        precision=0.5,
        of=["Cu_recovery"],
    )
    data = tomllib.loads(config.read_text("utf-8"))
    assert {key: data["plant"][key] for key in PLANT} == PLANT
    assert data["require"] == [
        {"criterion": "precision", "of": ["Cu_recovery"], "percent": False, "at_most": 0.5}
    ]
    # By the two-product formula three assays give 0.46 points, and no two give the recovery at all.
    assert cheapest(config) == 3


@pytest.mark.parametrize(
    ("old", "new", "components", "message"),
    [
        ("Cu (%),Au (g/t)", "wt% Cu,Gold grade (ppm)", ["Cu", "Gold"], None),
        ("Cu (%),Au (g/t)", "Fat (%),SiO2", ["Fat", "SiO2"], None),
        ("Cu (%),Au (g/t)", "Pressure (bar),P", None, None),
        (
            "25.2,8.9",
            "25.2,",
            ["Cu"],
            "'Au (g/t)' is not taken as an assay: it or the flow is missing for conc",
        ),
        (
            "25.2,8.9",
            "2.52,8.9",
            ["Au"],
            "'Cu (%)' is not taken as an assay: it is far from balancing at cells",
        ),
        ("0,197", "0,19", ["Cu", "Au"], "water is not taken as a phase: it is far from balancing at sump"),
    ],
)
def test_init_takes_a_column_for_an_assay_if_it_is_conserved(tmp_path, old, new, components, message):
    table = SLURRY.replace(old, new)
    if "water is" in (message or ""):
        table = table.replace("0,,,", "0,0,0,")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        config = started(tmp_path, table)
    assert tomllib.loads(config.read_text("utf-8"))["plant"].get("components") == components
    assert [message in str(warning.message) for warning in caught] == [True] * bool(message)


def test_init_finds_the_assays_of_streams_that_stand_in_columns(tmp_path):
    table = pd.read_csv(io.StringIO(SLURRY), index_col=0).T.to_csv()
    plant = tomllib.loads(started(tmp_path, table).read_text("utf-8"))["plant"]
    assert {key: plant[key] for key in PLANT} == PLANT


def test_init_takes_the_solids_for_the_flow_and_prices_what_it_assumes(tmp_path):
    frame = pd.read_csv(io.StringIO(SLURRY))
    frame = frame.assign(Flow=frame["Solids (t/h)"] + frame["Water (t/h)"], Price=[9, 1, 8, 7, 6])
    found = network(started(tmp_path, frame.to_csv(index=False)))
    prices = {found.label(index): cost for index, cost in enumerate(found.costs)}
    assert found.plant.nominal[0] == pytest.approx(100)
    assert {place.partition(":")[0]: cost for place, cost in prices.items()}.items() >= {
        "make-up.water": 1,
        "conc.Cu": 7,
    }.items()
