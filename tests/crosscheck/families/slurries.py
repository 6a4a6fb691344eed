"""Flowsheets of solids and water, with each stream's percentage of solids and two quantities of the plant."""

import numpy as np

from tests.crosscheck.generator import whole_config
from tests.crosscheck.plants import Flowsheet, Plant

SHARE = 1
QUICK = [range(40, 43)]


def draw(draws):
    sheet = Flowsheet(draws.numbers, draws.shape.integers(4, 7), draws.shape.integers(2, 4))
    # The last loop may carry water alone, so that a stream has no solids. Otherwise loops may be shut.
    has_make_up = draws.shape.chance(0.5)
    first, second = sheet.names[0], sheet.names[1]

    def plant_in(scenario):
        """The unknowns are the solids round the loops, and then the water round them."""
        shut = [] if has_make_up else sheet.shut(draws, scenario)
        wet = np.delete(sheet.loops, shut, axis=1)
        dry = wet[:, :-1] if has_make_up else wet
        circulating = draws.numbers.uniform(5, 100, wet.shape[1])
        dilutions = 3.0 ** draws.numbers.permutation(len(circulating)) / 2
        flows, water = dry @ circulating[: dry.shape[1]], wet @ (circulating * dilutions)
        of_flows, of_water = np.hstack([dry, 0 * wet]), np.hstack([0 * dry, wet])
        total = np.where(water > 0, flows + water, 1)
        solids = 100 * flows / total
        of_solids = 100 * (water[:, None] * of_flows - flows[:, None] * of_water) / total[:, None] ** 2

        rows, nominal, kinds = {}, {}, {}
        for reads, figures, slopes in (
            (None, flows, of_flows),
            ("water", water, of_water),
            ("solids", solids, of_solids),
        ):
            ending = f".{reads}" if reads else ""
            values = {place: value for place, value in sheet.by_place(shut, figures, ending).items() if value}
            rows |= {
                place: row for place, row in sheet.by_place(shut, slopes, ending).items() if place in values
            }
            nominal, kinds[reads] = nominal | values, list(values)
        nominal |= {"wet": total[0], "ratio": water[1] / total[0]}
        rows["wet"] = of_flows[0] + of_water[0]
        rows["ratio"] = (of_water[1] - nominal["ratio"] * rows["wet"]) / total[0]

        table = sheet.table(shut, flow=flows.tolist(), phases=[{"water": flow} for flow in water.tolist()])
        table |= {
            "phases": ["water"],
            "stream_quantities": {"solids": "100 * flow / (flow + water)"},
            "quantities": {"wet": f"{first} + {first}.water", "ratio": f"{second}.water / wet"},
        }
        return Plant(table, rows, nominal, kinds=kinds)

    return whole_config(draws, plant_in)
