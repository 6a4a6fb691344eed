"""Phases and quantities against NumPy, and the sensors that read them."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.errors import InputWarning
from snd_jax.plants.algebraic.relations import relations
from snd_jax.study.cases import load_study
from tests.plants.test_equations import complex_step, total_variance

CONCENTRATOR = Path(__file__).parents[1] / "data" / "concentrator"


def stream(name, source, target, flow, water, *copper):
    row = {"name": name, "from": source, "to": target, "flow": flow, "phases": {"water": water}}
    return row | {"fractions": dict(zip(["Cu"], copper, strict=False))}


SLURRY = {
    "kind": "flowsheet",
    "components": ["Cu"],
    "phases": ["water"],
    "splitters": ["tee"],
    "streams": [
        stream("ore", "", "sump", 100, 0, 1.2),
        stream("make-up", "", "sump", 0, 200),
        stream("feed", "sump", "cell", 100, 200, 1.2),
        stream("conc", "cell", "", 4, 8.5, 25.2),
        stream("tail", "cell", "tee", 96, 191.5, 0.2),
        stream("dam", "tee", "", 72, 143.625, 0.2),
        stream("fill", "tee", "", 24, 47.875, 0.2),
    ],
    "stream_quantities": {"solids": "100 * flow / wet", "wet": "flow + water"},
    "quantities": {
        "loss": "100 - recovery",
        "recovery": "100 * conc * conc.Cu / (ore.flow * ore.Cu)",
        "dilution": "`make-up`.water / (`make-up` + ore.wet) * ore.solids",
    },
}
DRY, WET = ["ore", "feed", "conc", "tail", "dam", "fill"], ["make-up", "feed", "conc", "tail", "dam", "fill"]


def network(plant=SLURRY, sensors=({"sd": 1},), **tables):
    data = {"plant": plant, "sensors": list(sensors), "objective": {"criterion": "a"}} | tables
    return Builder().checked(validate(data, None, False))


def slurry_equations(x):
    """Written out by hand, with a balance of everything at the splitter too."""
    residuals = [x["ore"] - x["feed"], x["ore"] * x["ore.Cu"] - x["feed"] * x["feed.Cu"]]
    residuals += [x["make-up.water"] - x["feed.water"], x["make-up.wet"] - x["make-up.water"]]
    for inlet, outlets in (("feed", ("conc", "tail")), ("tail", ("dam", "fill"))):
        for amount in (lambda s: x[s], lambda s: x[s + ".water"], lambda s: x[s] * x[s + ".Cu"]):
            residuals.append(amount(inlet) - sum(map(amount, outlets)))
    residuals += [x["dam.Cu"] - x["fill.Cu"], x["dam.solids"] - x["fill.solids"], x["ore.wet"] - x["ore"]]
    for s in DRY[1:]:
        residuals += [x[s + ".wet"] - x[s] - x[s + ".water"], x[s + ".solids"] * x[s + ".wet"] - 100 * x[s]]
    residuals.append(x["recovery"] * x["ore"] * x["ore.Cu"] - 100 * x["conc"] * x["conc.Cu"])
    return np.array(
        [*residuals, x["loss"] + x["recovery"] - 100, x["dilution"] * x["ore"] - 100 * x["make-up.water"]]
    )


def test_what_is_absent_or_constant_is_no_place():
    assert network().plant.places == (
        *DRY,
        *(f"{name}.Cu" for name in DRY),
        *(f"{name}.water" for name in WET),
        *(f"{name}.solids" for name in DRY[1:]),
        *(f"{name}.wet" for name in ["ore", *WET]),
        *SLURRY["quantities"],
    )


@pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning")
@pytest.mark.parametrize("make_up", [200, 215])
def test_a_slurry_has_the_variances_of_numpy(make_up):
    streams = [row | {"phases": {"water": make_up}} if not row["flow"] else row for row in SLURRY["streams"]]
    plant = network(SLURRY | {"streams": streams}).plant

    def residuals(point):
        return slurry_equations(dict(zip(plant.places, point, strict=True)))

    assert np.abs(residuals(plant.nominal)).max() < 1e-9
    jacobian, sd = complex_step(residuals, plant.nominal), 0.02 * plant.nominal
    masks, of = np.random.default_rng(0).random((150, len(sd))) < 0.25, ["loss", "dam.solids", "dilution"]
    numbers = [plant.places.index(name) for name in of]
    expected = [total_variance(jacobian, plant.nominal, sd, mask, numbers) for mask in masks]
    assert 30 < np.isfinite(expected).sum() < 140
    np.testing.assert_allclose(snd.criteria.a_optimal(plant, sd**2, of=of)(masks), expected, 1e-7)
    assert np.abs(plant.jacobian @ plant.basis).max() < 1e-9


def test_python_gives_the_plant_of_the_config():
    plant = snd.plants.flowsheet(**{key: value for key, value in SLURRY.items() if key != "kind"})
    assert plant.places == network().plant.places
    np.testing.assert_array_equal(plant.rows, network().plant.rows)


TEE = [
    {"name": "a", "to": "tee", "flow": 10},
    *({"name": name, "from": "tee", "flow": flow} for name, flow in (("b", 4), ("c", 6))),
]
KINDS = [
    {"kind": "flowsheet", "streams": TEE},
    {"kind": "balances", "matrix": [[1, -1, -1]], "variables": [*"abc"], "nominal": [10, 4, 6]},
    {"kind": "equations", "equations": ["a = b + c"], "nominal": {"a": 10, "b": 4, "c": 6}},
    {"kind": "measurements", "rows": [[1, 0], [0, 1], [1, -1]], "names": [*"abc"], "nominal": [10, 4]},
]


@pytest.mark.parametrize("table", KINDS, ids=[table["kind"] for table in KINDS])
def test_every_steady_plant_takes_quantities_and_can_be_traced(table):
    found = network(table | {"quantities": {"split": "b / a", "closure": "(b + c) / a"}})
    plant = found.plant
    assert [candidate.place for candidate in found.candidates] == [*"abc"]
    assert plant.nominal[3:].tolist() == [0.4, 1]
    a, b, split, closure = plant.combinations(["a", "b", "split", "closure"])
    np.testing.assert_allclose(split, b / 10 - 0.04 * a)
    assert not closure.any()

    model = relations(plant)
    x = np.array([[20.0, 5, 15], [8, 6, 2]])[:, : len(model.variables)]
    np.testing.assert_allclose(jax.jit(model.readings)(x), [[20, 5, 15, 0.25, 1], [8, 6, 2, 0.75, 1]])
    assert not model.residuals(x).any()
    np.testing.assert_allclose(model.nominal, [10, 4, 6][: len(model.variables)])


def test_the_traced_slurry_agrees_with_its_linearisation():
    model = relations(plant := network().plant)
    residuals, values = jax.jit(jax.jacfwd(lambda x: (model.residuals(x), model.values(x))))(model.nominal)
    np.testing.assert_allclose(residuals, model.linearised(model.nominal)[1].toarray())
    assert set(zip(*np.nonzero(np.array(residuals)), strict=True)) == set(zip(*model.sparsity, strict=True))
    np.testing.assert_allclose(values @ plant.basis[: len(model.variables)], plant.basis, atol=1e-12)


def test_only_a_linear_quantity_does_without_nominal_values():
    plant = snd.plants.balances([[1, -1, -1]], quantities={"gap": "(x2 - x3) / 2"})
    assert plant.rows[-1].tolist() == [-0.5, 1]
    with pytest.raises(snd.InputError, match=r"quantities.split: .*needs the nominal value of x2, x1"):
        snd.plants.balances([[1, -1, -1]], quantities={"split": "x2 / x1"})


BAD = [
    ("quantities", {"q": "q + ore"}, "circular: q uses q"),
    ("quantities", {"q": "r * 2", "r": "s", "s": "q / ore"}, "circular: q uses r uses s uses q"),
    ("quantities", {f"q{k or ''}": f"q{(k + 1) % 4000 or ''}" for k in range(4000)}, "circular"),
    ("stream_quantities", {"q": "flow * r", "r": "q"}, "circular: ore.q uses ore.r"),
    ("quantities", {"q": "conc.Cuu"}, "Did you mean 'conc.Cu'?"),
    ("stream_quantities", {"q": "flow / watr"}, "Did you mean 'water'?"),
    ("quantities", {"q": "make-up.water / ore"}, "as in `make-up.water`"),
    ("quantities", {"q": "`ore"}, "both sides"),
    ("quantities", {"q": "q = ore"}, "has no ="),
    ("quantities", {"q": "1 / 2"}, "no variable"),
    ("quantities", {"q": "ore / ore.water"}, "no finite value"),
    ("quantities", {"q": "abs(ore - feed)"}, "kink"),
    ("quantities", {"q": "lmtd(ore)"}, "two arguments"),
    ("stream_quantities", {"q": "flow / flow"}, "constant or not defined"),
    ("stream_quantities", {"q": "abs(flow - 96)"}, "on stream 'tail': it has a kink"),
    ("quantities", {"q": "__import__('os').getcwd()"}, "not one of the functions"),
    ("quantities", {"q": "ore.__class__"}, "is not a variable"),
    ("quantities", {"q": "ore ^ 9 ^ 9 ^ 9"}, "no finite value"),
    ("quantities", {"q": "sin(ore * 1e300) / (ore - feed)"}, "no finite value"),
    ("quantities", {"q": "(" * 5000 + "ore" + ")" * 5000}, "nested more than"),
    ("quantities", {"q": "ore + " * 10**6 + "ore"}, "the limit is 500,000"),
    ("quantities", {"q": "ore^1.5 + " * 1500 + "abs(ore - feed)"}, "too long to check"),
    ("quantities", {"q": "`" * 19999}, "not allowed"),
]


@pytest.mark.parametrize(("key", "texts", "words"), BAD, ids=[words for *_, words in BAD])
def test_a_bad_quantity_is_named(key, texts, words):
    with pytest.raises(snd.InputError) as caught:
        network(SLURRY | {"quantities": {}, "stream_quantities": {}} | {key: texts})
    assert str(caught.value).startswith(f"plant.{key}.q") and words in str(caught.value)
    assert len(str(caught.value)) < 350


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"quantities": {"conc": "ore"}}, "already has something named 'conc'"),
        ({"stream_quantities": {"water": "flow"}}, "already has something named"),
        ({"phases": ["Cu"]}, "also names the flow or a component"),
        ({"phases": ["water", "air"]}, "no stream has any"),
        ({"phases": ["Water"]}, "stream 'ore'.*Did you mean 'Water'"),
        ({"splitters": ["sump"]}, "splitter 'sump'.*'make-up' has no flow"),
        ({"streams": [SLURRY["streams"][0], *SLURRY["streams"][2:]]}, "feed.water goes from 200 to"),
    ],
)
@pytest.mark.filterwarnings("ignore::snd_jax.errors.InputWarning")
def test_a_mistake_in_the_phases_is_named(keys, words):
    with pytest.raises(snd.InputError, match=words):
        network(SLURRY | keys)


def test_a_list_of_readings_is_a_bundle_on_each_stream():
    probe = {"name": "probe", "reads": ["flow", "solids"], "bundle": True, "sd": [2, 0.5]}
    found = network(sensors=[probe | {"at": DRY[1:], "cost": [1, 2, 3, 4, 5]}])
    assert [(bought.places, bought.cost) for bought in found.candidates] == [
        ((name, f"{name}.solids"), price) for price, name in enumerate(DRY[1:], 1)
    ]
    assert found.readings.variances.tolist() == [4, 0.25] * 5
    with pytest.warns(InputWarning, match="nothing to read at ore.solids"):
        assert [bought.place for bought in network(sensors=[probe]).candidates] == DRY
    with pytest.raises(snd.InputError, match="needs `bundle = true`"):
        network(sensors=[probe | {"bundle": False}])


def test_a_sensor_is_not_offered_where_there_is_nothing_to_read():
    gauge = {"reads": "water", "at": ["ore", "conc"], "sd": [1, 3], "cost": [5, 7]}
    with pytest.warns(InputWarning, match="nothing to read at ore.water"):
        (candidate,) = network(sensors=[gauge]).candidates
    assert (candidate.place, candidate.variance, candidate.cost) == ("conc.water", 9, 7)


def test_the_meter_of_a_stream_of_water_reads_the_water():
    meter = {"percent_of_range": 0.5, "range": 400, "installed": True}
    streams = [row if row["flow"] else row | meter for row in SLURRY["streams"]]
    (candidate,) = network(SLURRY | {"streams": streams}, []).candidates
    assert (candidate.place, candidate.variance, candidate.installed) == ("make-up.water", 4, True)
    plant = snd.plants.flowsheet(streams, phases=["water"])
    assert np.array(plant.places)[plant.installed].tolist() == ["make-up.water"]
    assert (np.nansum(plant.variance), plant.costs.sum()) == (4, len(plant.places) - 1)


def test_accuracy_as_a_share_of_the_range():
    found = network(KINDS[0], [{"percent_of_range": 0.5, "range": [120, 40, 40]}])
    np.testing.assert_allclose(found.variances**0.5, [0.6, 0.2, 0.2])
    with pytest.warns(InputWarning, match="at a is above the `range`"):
        network(KINDS[0], [{"percent_of_range": 0.5, "range": 8}])
    for keys, words in (
        ({"percent_of_range": 1}, "go together"),
        ({"percent": 1, "range": 100}, "go together"),
        ({"percent_of_range": 1, "range": 0}, "must be positive"),
        ({"percent_of_range": 1, "range": 100, "sd": 1}, "exactly one"),
    ):
        with pytest.raises(snd.InputError, match=words):
            network(KINDS[0], [keys])


def test_a_closed_stream_is_zero_in_a_quantity():
    streams = [TEE[0], TEE[1] | {"flow": 10}, TEE[2]]
    quantities = {"share": "b / (b + c)", "twice": "2 * c", "more": "a + twice"}
    plant = network(KINDS[0] | {"streams": streams, "closed": ["c"], "quantities": quantities}).plant
    assert dict(zip(plant.places, plant.nominal, strict=True)) == {"a": 10, "b": 10, "share": 1, "more": 10}


def test_rounding_of_the_nominal_values_is_no_cause_for_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plant = snd.plants.equations(["a = 3 * b"], {"a": 1, "b": 0.3333})
    assert plant.notes == () and plant.nominal[0] == pytest.approx(3 * plant.nominal[1], rel=1e-14)


@pytest.mark.parametrize(
    ("text", "is_suspect"),
    [
        ("cucake * (cucake.Cu - 1)", True),
        ("cucake * (cucake.Au - 0.5)", True),
        ("cucake * cucake.Cu / 100", True),
        ("cucake * (cucake.Cu - 0.01)", False),
        ("cucake * (1 - cucake.Cu)", False),
        ("(cucake * cucake.Cu / 100) / (A_ore * A_ore.Cu / 100)", False),
    ],
)
def test_a_formula_for_grades_in_percent_gets_a_warning_if_they_were_converted(text, is_suspect):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load_study(CONCENTRATOR / "plant.toml", {"plant.quantities.Pay_Cu": text}).config({})
    assert any("Pay_Cu seems to take" in str(warning.message) for warning in caught) == is_suspect


@pytest.mark.filterwarnings("error")
def test_a_concentrator_from_its_table_has_the_precisions_of_its_equations():
    networks = [
        Builder().network(load_study(CONCENTRATOR / name).config({}))
        for name in ("plant.toml", "long-form.toml")
    ]

    def long_name(place):
        name = place.replace(".solids", "_pct").replace(".volume", "_Q").removesuffix(".water")
        return name.replace(".", "_")

    def precisions(network, chosen):
        names = [(long_name(bought.place), bought.variance, bought.cost) for bought in network.candidates]
        order = sorted(
            range(len(names)),
            key=lambda at: (names[at][0], round(names[at][1], 9), not network.installed[at]),
        )
        mask = network.installed.copy()
        mask[np.array(order)[chosen]] = True
        readings, plant = network.readings, network.plant
        scale = plant.nominal[[network.position[name] for name in plant.primaries]]
        read = (plant.rows[readings.at] * scale / np.sqrt(readings.variances)[:, None])[mask[network.owners]]
        keys = (
            plant.combinations([f"{what}_{metal}" for what in ("Rec", "Pay") for metal in ("Cu", "Zn", "Au")])
            * scale
        )
        gains = keys @ np.linalg.pinv(read, rcond=1e-10)
        assert np.allclose(gains @ read, keys, atol=1e-6)
        return [network.costs[mask].sum(), *np.linalg.norm(gains, axis=1)]

    for chosen in np.random.default_rng(0).random((3, len(networks[1].candidates))) < [[0.3], [0.5], [1]]:
        np.testing.assert_allclose(*(precisions(network, chosen) for network in networks), 1e-8)


def test_the_diagram_shows_what_is_read_and_what_a_quantity_is_made_of(tmp_path):
    config = {
        "plant": SLURRY,
        "sensors": [
            {"name": "assay", "reads": "Cu", "at": ["ore", "conc", "tail"], "percent": 2},
            {"name": "gauge", "reads": "solids", "at": ["conc"], "sd": 1},
        ],
        "limits": {"installed": ["conc.solids"]},
        "objective": {"criterion": "a", "of": ["loss"]},
    }
    (run,) = snd.run(config, out=tmp_path)["runs"]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert run["nominal"]["loss"] == pytest.approx(16)
    assert "conc: solids, Cu" in page and "asked about" in page
