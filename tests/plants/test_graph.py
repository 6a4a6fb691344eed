"""Questions about a flowsheet's graph, against the ranks of its balance matrix."""

import numpy as np
import pytest

from snd_jax import InputError
from snd_jax.estimation.observability import observability
from snd_jax.plants.candidates import Candidate, Network
from snd_jax.plants.flowsheet import MOST_STREAMS, Stream, flowsheet
from snd_jax.plants.linear import balances
from tests.flowsheets import random_flowsheet

pytestmark = pytest.mark.filterwarnings("ignore::snd_jax.InputWarning")


def as_matrix(plant):
    return balances(np.pad(plant.incidence, ((0, 0), (0, len(plant.tanks)))), plant.places)


def test_the_primaries_and_the_rows_are_those_of_the_balance_matrix():
    for seed in range(100):
        plant = random_flowsheet(seed, 7, 14)
        assert plant.primaries == as_matrix(plant).primaries
        np.testing.assert_array_equal(plant.rows, as_matrix(plant).rows)


def test_variables_are_classified_as_by_the_balance_matrix():
    for seed in range(100):
        rng, plant = np.random.default_rng(seed), random_flowsheet(seed, 7, 14)
        candidates = tuple(
            Candidate(place, kind, 1.0, float(rng.integers(1, 5)), installed=state < 2, forbidden=state > 5)
            for place in plant.places
            for kind, state in zip("pq", rng.integers(9, size=2), strict=True)
        )
        on_graph, by_rank = (
            observability(form, Network(form, candidates, per_place=2)) for form in (plant, as_matrix(plant))
        )
        assert on_graph == by_rank


def test_a_large_flowsheet_refuses_dense_matrices_and_a_larger_one_is_refused():
    line = [Stream(f"S{n}", f"U{n}" if n else None, f"U{n + 1}" if n < 5999 else None) for n in range(6000)]
    plant = flowsheet(line)
    assert repr(plant) == "<Flowsheet: 6,000 streams, 5,999 units, 1 independent flow>"
    with pytest.raises(InputError, match="dense matrix, which is limited to 5,000 streams"):
        plant.combinations(["S1"])
    with pytest.raises(InputError, match="the limit is 100,000"):
        flowsheet(line[:1] * (MOST_STREAMS + 1))


def test_plants_print_briefly_and_keep_names_as_text():
    plant = flowsheet([Stream("<b>in", None, "tee", 10, 4.0), Stream("out", "tee", None, 10)])
    assert "<td>&lt;b&gt;in</td><td></td><td>tee</td><td>10</td><td>2</td>" in plant._repr_html_()
    assert repr(balances([[1, -1, -1]])) == "<LinearPlant: 3 places (x1, x2, x3)>"
