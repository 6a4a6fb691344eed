"""Flowsheets with a component, whose fractions are read by sensors of their own."""

import numpy as np

from tests.crosscheck.generator import whole_config
from tests.crosscheck.plants import Flowsheet, Plant

SHARE = 2
QUICK = [range(200, 203)]


def draw(draws):
    sheet = Flowsheet(draws.numbers, draws.shape.integers(5, 8), draws.shape.integers(2, 4))

    def plant_in(scenario):
        """The unknowns are the flows round the loops, and then the flows of copper round them."""
        shut = sheet.shut(draws, scenario)
        loops = np.delete(sheet.loops, shut, axis=1)
        circulating = draws.numbers.uniform(5, 100, loops.shape[1])
        # The grades of the loops differ clearly, or assays would say next to nothing about flows.
        grades = 3.0 ** draws.numbers.permutation(len(circulating)) * draws.numbers.uniform(
            1, 2, len(circulating)
        )
        flows = loops @ circulating
        divisor = np.where(flows > 0, flows, 1)
        fractions = loops @ (circulating * grades) / divisor
        of_flows = sheet.by_place(shut, np.hstack([loops, 0 * loops]))
        of_copper = sheet.by_place(
            shut, np.hstack([-fractions[:, None] * loops, loops]) / divisor[:, None], ".Cu"
        )
        table = sheet.table(
            shut, flow=flows.tolist(), fractions=[{"Cu": share} for share in fractions.tolist()]
        )
        return Plant(
            table | {"components": ["Cu"]},
            of_flows | of_copper,
            sheet.by_place(shut, flows) | sheet.by_place(shut, fractions, ".Cu"),
            kinds={None: list(of_flows), "Cu": list(of_copper)},
        )

    return whole_config(draws, plant_in)
