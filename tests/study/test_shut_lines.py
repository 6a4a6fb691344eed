"""A line that one scenario shuts leaves the other scenarios, and the sensors on offer, as they are."""

import json
from pathlib import Path

import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate

STREAMS = [{"name": "feed", "to": "u"}, *({"name": name, "from": "u"} for name in "ABC")]
FEED = {"criterion": "precision", "of": ["feed"], "percent": False, "at_most": 2}


def config(*shut, sensors, closed=None, require=FEED):
    """A splitter with three branches. Each of `shut` is a scenario's closed lines, or None for no `set`."""
    return {
        "plant": {"kind": "flowsheet", "streams": STREAMS} | ({"closed": closed} if closed else {}),
        "sensors": sensors,
        "objective": {"criterion": "cost"},
        "require": [require],
        "scenarios": [
            {"name": f"mode {number}"} | ({} if lines is None else {"set": {"plant.closed": list(lines)}})
            for number, lines in enumerate(shut)
        ],
    }


DEAR_FEED = [{"sd": 1, "cost": [20, 2, 3, 4]}]
# The config, and its cheapest design, which can be worked out by hand.
CASES = {
    "each shuts a line": (config("A", "B", sensors=[{"sd": 1, "cost": 1}]), ["feed"], 1),
    "a price list": (config(None, "B", sensors=[{"sd": 1, "cost": [1, 2, 3, 4]}]), ["feed"], 1),
    "each line is needed once": (config("A", "B", sensors=DEAR_FEED), ["A", "B", "C"], 9),
    "one line is always shut": (config("AB", "B", sensors=DEAR_FEED), ["A", "C"], 6),
    "a scenario opens a line": (config(None, "B", sensors=DEAR_FEED, closed=["A"]), ["A", "B", "C"], 9),
    "a bundle loses its first line": (
        config(
            None,
            "A",
            "AB",
            sensors=[*DEAR_FEED, {"name": "skid", "at": ["A", "B"], "bundle": True, "sd": 1, "cost": 4}],
        ),
        ["skid", "C"],
        8,
    ),
    # The three branches give the feed to √3, which meets its own limit and no other.
    "a list of limits": (
        config(
            None,
            "A",
            sensors=DEAR_FEED,
            require={"criterion": "precision", "percent": False, "at_most": [1.75, 1, 1, 1]},
        ),
        ["A", "B", "C"],
        9,
    ),
    "a requirement on the shut line alone": (
        config("B", None, "AB", sensors=DEAR_FEED, require=FEED | {"of": ["B"]}),
        ["B"],
        3,
    ),
    # With A shut the feed's variance is 1 + 4 + 2 × 1, and otherwise 1 more.
    "correlated noise": (
        config(
            None,
            "A",
            sensors=[
                {
                    "cost": [20, 2, 3, 4],
                    "covariance": [[8, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, 4]],
                }
            ],
            require={"criterion": "a", "of": ["feed"], "at_most": 8},
        ),
        ["A", "B", "C"],
        9,
    ),
}


@pytest.mark.parametrize(("data", "chosen", "cost"), CASES.values(), ids=CASES)
def test_the_cheapest_design_serves_every_scenario(data, chosen, cost):
    checked = validate(data, Path(), False)
    stored = validate(json.loads(json.dumps(checked.resolved())), Path(), False)
    Builder().checked(checked)
    for problem in (Builder().problem(checked), Builder().problem(stored)):
        for seed in range(10):
            result = snd.solve(problem, seed=seed)
            assert (result.status, result.chosen, result.cost) == ("optimal", chosen, cost)
