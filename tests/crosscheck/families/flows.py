"""Flowsheets with flows alone, which have kernels, cuts and a local search of their own."""

import numpy as np

from tests.crosscheck.generator import whole_config
from tests.crosscheck.plants import Flowsheet, Plant

SHARE = 3
QUICK = [range(5), range(560, 563)]


def flowsheet(draws):
    streams = draws.shape.integers(6, 14)
    sheet = Flowsheet(draws.numbers, streams, draws.shape.integers(2, streams // 2 + 1))

    def plant_in(scenario):
        shut = sheet.shut(draws, scenario)
        loops = np.delete(sheet.loops, shut, axis=1)
        flows = (loops @ draws.numbers.integers(5, 100, loops.shape[1])).tolist()
        return Plant(sheet.table(shut, flow=flows), sheet.by_place(shut, loops), sheet.by_place(shut, flows))

    return plant_in


def draw(draws):
    return whole_config(draws, flowsheet(draws))
