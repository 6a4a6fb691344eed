"""The columns of a stream table and of a sensor catalogue, with the headers that each goes by."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

NOISE = ("percent", "sd", "variance", "percent_of_range")
# "spread" is a noise column whose header does not say whether it is in percent; its unit or its cells must.
ANY_NOISE = (*NOISE, "spread")
PRICES = ("cost", "installation_cost", "sample_cost")
RANGES = ("range", "full_scale", "span", "url", "lrv")  # read only for a precision that is a share of one
FLOWS = ("flow", "sd", "variance", "bias_sd", "range")  # in the unit of the flows, or its square
FRACTION = "fraction of "  # before a component's name, the key of its column
PHASE = "flow of "  # the same for a phase


class Rank(IntEnum):
    """How surely a header means its key. Of several columns for one key, the surest is read."""

    CHOSEN = 0  # named in `plant.columns`
    SURE = 1
    LIKELY = 2  # marked "?" among the synonyms
    POSSIBLE = 3  # marked "??", and read only if its cells fit the key
    LAST = 4  # marked "???": the flow of solids, which is read if no other flow is


def squeezed(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", text.casefold())


@dataclass(frozen=True, eq=False)
class Layout:
    """A kind of table. `chosen` gives the user's own header for a key.

    `components` and `phases` are those whose columns are looked for.
    """

    kind: str
    synonyms: Mapping[str, str]
    example: str
    chosen: Mapping[str, str] = field(default_factory=dict)
    components: tuple[str, ...] = ()
    phases: tuple[str, ...] = ()

    @cached_property
    def spellings(self) -> dict[str, tuple[str, Rank]]:
        """The key and the rank of each squeezed header."""
        return {
            squeezed(name): (key, Rank(Rank.SURE + name.count("?")))
            for key, names in self.synonyms.items()
            for name in names.split(",")
        }

    @property
    def has_streams(self) -> bool:
        return "from" in self.synonyms


_SHARED = {
    "cost": "cost, costs, price, sensor cost, meter cost, instrument cost, unit cost, unit price, "
    "purchase cost, capital cost, capex, meter price??, purchase price??, equipment cost??, "
    "installed cost??",
    "installation_cost": "installation cost, installation costs, installation price, install cost, "
    "cost of installation, installation??, fitting cost??, mounting cost??",
    "percent": "percent, percentage, pct, sd percent, percent sd",
    "sd": "sd, std, stdev, std dev, standard deviation, sigma, σ, noise sd",
    "variance": "variance, var, noise variance, error variance",
    "spread": "precision, accuracy, uncertainty, error, noise, rsd, rel sd, relative sd, "
    "relative standard deviation, relative error, standard uncertainty??, expanded uncertainty??, "
    "relative uncertainty??, measurement uncertainty??, meter accuracy??",
    "basis": "accuracy basis??",
    "range": "range??, measuring range??, measurement range??, calibrated range??, flow range??, "
    "meter range??",
    "full_scale": "full scale??, fs??, urv??, upper range value??, full scale flow??, full scale range??, "
    "range max??, max range??, qmax??",
    "span": "span??, calibrated span??",
    "url": "url??, upper range limit??",
    "lrv": "lrv??, lower range value??, range min??, min range??",
    "coverage": "coverage factor, coverage??, k??",
    "confidence": "confidence level, confidence??",
    "unit": "unit??, units??, uom??, unit of measure??, flow unit??, flow units??, sd unit??, currency??, "
    "flow uom??, eng units??, engineering units??, unit of measurement??",
}
STREAMS = Layout(
    "stream table",
    {
        "name": "name, stream, streams, stream name, stream id, stream no, stream number, stream tag, "
        "tag?, id?, no?, number?, label?, line?, pipe??, pipe id??, link??, link id??, edge??",
        "from": "from, source, origin, from unit, source unit, from node, src, upstream?, start?, "
        "from block??, start node??, node1??",
        "to": "to, destination, dest, target, sink, to unit, destination unit, to node, dst, "
        "downstream?, end?, to block??, end node??, node2??",
        "flow": "flow, flows, flow rate, nominal flow, nominal flow rate, mass flow, mass flows, "
        "mass flow rate, molar flow?, mole flow?, mole flows?, volume flow?, volumetric flow?, nominal?, "
        "rate?, total flow??, value??, weight??, amount??, solids???, dry solids???, solids flow???, "
        "solids rate???, dry flow???, ore???, tonnage???",
        **_SHARED,
        "installed": "installed, existing, already installed, measured, metered, flowmeter??, meter??, "
        "has meter??, existing meter??, installed meter??, meter installed??, instrumented??, instrument??, "
        "sensor??, existing flowmeter??, flowmeter installed??",
        "tag": "meter tag??, instrument tag??, sensor tag??, flowmeter tag??, historian tag??",
        "status": "status??, state??",
        "closed": "closed??",
    },
    "name, from, to, flow",
)
CATALOGUE = Layout(
    "sensor catalogue",
    {
        "name": "name, sensor, sensor name, sensor type, instrument, meter, type?, model?, tag?, id?, "
        "meter type??, flowmeter??",
        "at": "at, place, places, location, locations, stream, streams, where, applies to, "
        "variable, variables",
        **_SHARED,
        "full_scale": _SHARED["full_scale"] + ", max flow??, maximum flow??",
        "reads": "reads, component??, measures??",
        "bundle": "bundle, bundled",
        "periods": "periods, period, sampling period, sampling periods, sample period, sample periods",
        "sample_cost": "sample cost, sampling cost, cost per sample",
        "failure_probability": "failure probability, probability of failure, failure prob, p fail",
        "bias_sd": "bias sd, bias std, bias standard deviation, bias sigma",
    },
    "name, cost, percent",
)
