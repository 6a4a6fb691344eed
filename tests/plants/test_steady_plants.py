"""Balances, flowsheets at steady state, and the names of candidates."""

import numpy as np
import pytest

from snd_jax import InputError, InputWarning
from snd_jax.plants.candidates import Candidate, Network
from snd_jax.plants.flowsheet import Stream, flowsheet
from snd_jax.plants.linear import balances, measurements

pytestmark = pytest.mark.filterwarnings("error")

FED = [Stream("in", "Feed", "tee", 10), Stream("a", "tee", None, 6), Stream("b", "tee", None, 4)]


def test_a_named_feed_is_not_given_a_balance_by_accident():
    with pytest.raises(InputError, match=r"'Feed' has only outflows.*surroundings = \[\"Feed\"\]"):
        flowsheet(FED)
    plant = flowsheet(FED, surroundings=["Feed"])
    assert plant.units == ("tee",)
    assert plant.rows.tolist() == [[1, 0], [0, 1], [1, -1]]


@pytest.mark.parametrize("flows", [(-10, 6, 4), (None, None, None)])
def test_a_pipe_drawn_against_its_flow_leaves_an_ordinary_unit(flows):
    plant = flowsheet([Stream(name, "tee", None, flow) for name, flow in zip("fab", flows, strict=True)])
    assert plant.units == ("tee",)
    assert plant.rows.tolist() == [[1, 0], [0, 1], [-1, -1]]


def test_the_basis_spans_the_null_space_whatever_the_units():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(3, 7))
    matrix = np.vstack([matrix, matrix[0] - matrix[1]]) * 10.0 ** rng.integers(-5, 5, 7)
    plant = balances(matrix)
    assert len(plant.primaries) == 4
    assert (np.abs(matrix @ plant.basis) <= 1e-12 * np.abs(matrix) @ np.abs(plant.basis)).all()


def test_balances_that_cannot_be_meant_are_pointed_out():
    with pytest.warns(InputWarning, match="row 1 of `matrix`: in minus out is 1"):
        balances([[1, -1, -1]], nominal=[10, 5, 4])
    with pytest.warns(InputWarning, match="force x3 to zero"):
        balances([[1, -1, 0], [0, 0, 1]])
    with pytest.raises(InputError, match="every variable to zero"):
        balances(np.eye(2))


def test_a_place_takes_the_name_of_an_unknown_only_if_it_reads_it():
    assert measurements(np.eye(2), ["x1", "x2"]).combinations(["x2"]).tolist() == [[0, 1]]
    with pytest.raises(InputError, match="'x2', which also names an unknown"):
        measurements(np.eye(2), ["x2", "x1"])


@pytest.fixture
def network():
    candidates = (
        Candidate("a, hot", "orifice", 4.0),
        Candidate("b", "orifice", 4.0),
        Candidate("b", "coriolis", 1.0, period=1),
        Candidate("b", "coriolis", 1.0, period=5),
    )
    return Network(balances([[1, -1, -1]], ["a, hot", "b", "c"]), candidates)


def test_labels_are_short_and_parse_back(network):
    labels = [network.label(index) for index in range(4)]
    assert labels == ["a, hot", "b:orifice", "b@1", "b@5"]
    assert [network.parse(label).argmax() for label in labels] == [0, 1, 2, 3]
    assert network.parse("a, hot, b:coriolis@5").tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("b", "Say which: b:orifice, b@1, b@5"),
        ("b@7", "there is: b:orifice, b:coriolis@1, b:coriolis@5"),
        ("c", "no sensor on offer"),
        ("B", "Did you mean 'b'"),
        ("b@1,b@1", "named too often"),
    ],
)
def test_a_doubtful_name_is_refused_with_the_choices(network, design, message):
    with pytest.raises(InputError, match=message):
        network.parse(design)


def test_a_full_place_offers_nothing_more(network):
    restricted = network.restricted(["b:orifice"], ["c"])
    assert restricted.purchasable.tolist() == [True, False, False, False]
    assert restricted.fullest().tolist() == [True, True, False, False]
    assert network.fullest().tolist() == [True, False, True, False]
