"""The cheapest design where cuts have been false: with several lost sensors, or a key of no weight."""

from functools import partial

from tests.crosscheck.criteria import precision, weighted_variances
from tests.crosscheck.families.flows import flowsheet
from tests.crosscheck.generator import whole_config

SHARE = 1
QUICK = []  # test_quick_run.py names some of its configs


def _measures(plant, noise):
    if noise == "wide":
        return [partial(weighted_variances, unweighted=1)]
    return [partial(precision, order=order) for order in (2, 2, 3)]


def draw(draws):
    noises = ["narrow", "narrow", "exact", "wide", "wide"]
    return whole_config(draws, flowsheet(draws), measures=_measures, noises=noises, questions=[["cost"]])
