"""One flowsheet from rows, a file, a DataFrame and a graph, and from there to a proved design."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import snd_jax as snd

pytestmark = pytest.mark.filterwarnings("error::snd_jax.InputWarning")

ROWS = [
    {"name": "feed", "from": "in", "to": "tee", "flow": 10, "sd": 0.2, "cost": 50, "installed": False},
    {"name": "left", "from": "tee", "to": "out", "flow": 6, "sd": 0.1, "cost": 9, "installed": True},
    {"name": "right", "from": "tee", "to": "out", "flow": 4, "sd": 0.1, "cost": 20, "installed": False},
]


def test_every_form_gives_the_same_plant(tmp_path):
    frame = pd.DataFrame(ROWS)
    frame.to_csv(tmp_path / "streams.csv", index=False)
    indexed = frame.set_index("name")
    forms = [
        iter(ROWS),
        tmp_path / "streams.csv",
        frame.convert_dtypes(),
        indexed,
        indexed.rename_axis(None),
        nx.from_pandas_edgelist(frame, "from", "to", True, nx.MultiDiGraph),
        nx.from_pandas_edgelist(frame, "from", "to", True, nx.MultiDiGraph, edge_key="name"),
    ]
    for form in forms:
        plant = snd.plants.flowsheet(form, surroundings=["in", "out"])
        assert (plant.places, plant.units) == (("feed", "left", "right"), ("tee",))
        assert plant.rows.tolist() == [[1, 0], [0, 1], [1, -1]]
        np.testing.assert_allclose(plant.variance, [0.04, 0.01, 0.01])
        assert (plant.costs.tolist(), plant.installed.tolist()) == ([50, 0, 20], [False, True, False])


def test_a_bare_graph_is_named_by_its_ends():
    plant = snd.plants.flowsheet(nx.DiGraph([(0, 1), (1, 2), (1, 3)]))
    assert (plant.places, plant.units, plant.costs.sum()) == (("0 to 1", "1 to 2", "1 to 3"), ("1",), 3)


def test_a_data_frame_becomes_a_proved_design_with_names():
    plant = snd.plants.flowsheet(pd.DataFrame(ROWS), surroundings=["in", "out"])
    need = snd.Requirement(snd.criteria.precision(plant, of=["feed"]), 0.15)
    result = snd.solve(snd.Problem(snd.criteria.cost(plant.costs), require=[need], installed=plant.installed))
    assert (result.status, result.value, result.chosen) == ("optimal", 20, ["left", "right"])


def test_components_are_balanced_too():
    shares = (0.2, 0.1, 0.35)
    rows = [row | {"fractions": {"Cu": share}} for row, share in zip(ROWS, shares, strict=True)]
    plant = snd.plants.flowsheet(rows, ["in", "out"], components=["Cu"])
    assert (plant.places[3], len(plant.primaries)) == ("feed.Cu", 4)


@pytest.mark.parametrize(
    ("streams", "message"),
    [
        ({"name": ["feed"]}, "not a dict"),
        ([("feed", "in", "tee")], "row 1 is a tuple"),
        (nx.Graph([(0, 1, {"flow": 1})]), "flows but no directions"),
        ([{"name": "a", "from": "x", "to": "y", "percent": 2}], "`percent`, but no `flow`"),
        (ROWS, "'in' has only outflows"),
        ([], "stream"),
    ],
)
def test_bad_input(streams, message):
    with pytest.raises(snd.InputError, match=message):
        snd.plants.flowsheet(streams)
