"""A plant as streams between units, with a mass balance at each unit."""

import difflib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.kernels.dense.echelon import null_space, square_root
from snd_jax.plants.base import MOST_PLACES, distinct, positions
from snd_jax.plants.graph import StreamGraph
from snd_jax.plants.linear import IMBALANCE, LinearPlant
from snd_jax.plants.state_space import StateSpace
from snd_jax.readers.boundary import Link, check_boundary

# A junction's hold-up is read with this share of its process noise: as good as exactly, in any units.
JUNCTION_READING = 1e-8
MOST_STREAMS = 100_000
MOST_WARNINGS = 10  # of units that do not balance, before the rest are listed in one


@dataclass(frozen=True)
class Stream:
    name: str
    source: str | None = None  # None: the surroundings
    target: str | None = None
    flow: float | None = None
    variance: float | None = None  # this and the rest describe the stream's meter
    cost: float | None = None
    installed: bool = False
    tag: str | None = None


def _basis(plant: "Flowsheet") -> Floats:
    plant.require_small()
    free = np.array(positions("primaries", plant.primaries, plant.places))
    basis, (signs, entries) = np.zeros((len(plant.places), len(free))), plant.graph.cycle_entries(free)
    basis[entries] = signs
    return basis


@dataclass(frozen=True, eq=False)
class Flowsheet(LinearPlant):
    """Its places are the streams, then the tanks. At steady state a hold-up is an unknown of its own.

    The matrices `rows`, `basis` and `incidence` are dense, and are made only when they are asked for.
    """

    basis: Floats = field(init=False, default=cached_property(_basis))  # type: ignore[arg-type]
    rows: Floats = field(init=False, default=property(lambda plant: plant.basis))  # type: ignore[arg-type]
    streams: tuple[Stream, ...]
    units: tuple[str, ...]  # those with a balance
    graph: StreamGraph  # an edge for each place; `units[i]` is node i + 1
    tanks: tuple[str, ...]
    process_noise: Any  # as given; only a dynamic model knows how many states it covers
    dt: float
    exact_junctions: bool = False

    @property
    def junctions(self) -> tuple[str, ...]:
        """The units that hold nothing."""
        tanks = set(self.tanks)
        return tuple(unit for unit in self.units if unit not in tanks)

    @cached_property
    def incidence(self) -> Floats:
        """Units by streams: +1 entering, −1 leaving."""
        self.require_small()
        matrix, streams = np.zeros((self.graph.nodes, len(self.streams))), np.arange(len(self.streams))
        matrix[self.graph.source[streams], streams] = -1
        matrix[self.graph.target[streams], streams] = 1
        return matrix[1:]

    @property
    def variance(self) -> Floats:
        """The variance of the meter that the stream table offers at each place; NaN where it has none."""
        return self._by_place([stream.variance for stream in self.streams], None)

    @property
    def costs(self) -> Floats:
        """The price of each place's meter: 0 if it is installed, and 1 if no stream has a price."""
        if all(stream.cost is None for stream in self.streams):
            return np.where(self.installed, 0.0, 1.0)
        costs = self._by_place([0.0 if stream.installed else stream.cost for stream in self.streams], None)
        if missing := [self.places[place] for place in np.flatnonzero(np.isnan(costs))]:
            raise InputError(f"There is no `cost` for {listed(missing, 6)}, although other streams have one.")
        return costs

    @property
    def installed(self) -> Bools:
        """The places at which the stream table has a meter installed."""
        return self._by_place([stream.installed for stream in self.streams], False).astype(bool)

    def _by_place(self, figures: list[Any], at_tanks: Any) -> Floats:
        return np.array(figures + [at_tanks] * len(self.tanks), np.float64)

    def _summary(self) -> str:
        counts = {"stream": len(self.streams), "unit": len(self.units), "tank": len(self.tanks)}
        counts["independent flow"] = len(self.primaries) - len(self.tanks)
        return ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items() if count)

    def _columns(self) -> dict[str, Sequence[Any]]:
        rows = [*self.streams, *map(Stream, self.tanks)]
        return {
            "place": self.places,
            "from": [row.source for row in rows],
            "to": [row.target for row in rows],
            "nominal": self.nominal.tolist(),
            "sd": np.sqrt(self.variance).tolist(),
            "cost": ["installed" if row.installed else row.cost for row in rows],
        }

    def require_small(self) -> None:
        """Refuse to go on to dense matrices if the flowsheet is too large for them."""
        if len(self.places) > MOST_PLACES:
            raise InputError(
                f"This needs the flowsheet as a dense matrix, which is limited to {MOST_PLACES:,} streams, "
                f"and it has {len(self.places):,}. The criteria `a`, `d`, `g`, `kld`, `precision`, "
                "`residual_precision`, `detectability` and `resilience` can do without, if the noise is "
                "independent; of those, only `a`, `g` and the two precisions take an sd of 0. Use one of "
                "them, or design a section at a time."
            )

    def dynamics(self) -> StateSpace:
        """The mass balance in time: flows are random walks, and a tank gains `dt` times its net inflow.

        A junction is a further hold-up that is known without a sensor, so its process noise is the
        imbalance that it may have in one step (Musulin et al., see docs/papers.md). With `exact_junctions`
        the flows instead wander only in ways that keep every junction balanced.
        """
        self.require_small()
        if self.process_noise is None:
            raise InputError(
                "A flowsheet in time needs `process_noise` under [plant]: the variance of each state's "
                "change in one step."
            )
        held = self.tanks + (() if self.exact_junctions else self.junctions)
        flows, places = len(self.streams), len(self.places)
        states = self.places[:flows] + held
        try:
            noise = arrays.covariance("process_noise", self.process_noise, len(states))
        except InputError as error:
            raise InputError(f"{error} Its order is {listed(states, 40)}.") from None
        transition, rows = np.eye(len(states)), np.eye(len(states))
        transition[flows:, :flows] = self.dt * self.incidence[positions("tanks", held, self.units)]
        free = None
        if self.junctions and self.exact_junctions:
            closed = self.incidence[positions("junctions", self.junctions, self.units)]
            closed = np.pad(closed, ((0, 0), (0, len(self.tanks))))
            rows, kept = null_space(closed)
            # The noise, given that it unbalances no junction.
            root = square_root(noise)
            allowed = np.linalg.qr(null_space(closed @ root.T)[0])[0].T @ root[:, kept]
            transition, noise = transition[kept] @ rows, allowed.T @ allowed
            states = tuple(states[index] for index in kept)
        elif self.junctions:
            slack = np.diag(noise)[places:]
            if not slack.all():
                raise InputError(
                    f"`process_noise` is 0 at the junction {self.junctions[int(slack.argmin())]!r}. For "
                    "balances that hold exactly, set `exact_junctions = true` and leave the junctions out."
                )
            free = rows[places:], JUNCTION_READING * slack
        return StateSpace(
            self.places, self.nominal, transition, rows[:places], noise, states, self.dt, free, self.places
        )


def flowsheet(
    streams: Sequence[Stream],
    *,
    surroundings: Sequence[str] = (),
    tanks: Sequence[str] = (),
    holdups: Any = None,
    process_noise: Any = None,
    dt: float = 1.0,
    exact_junctions: bool = False,
) -> Flowsheet:
    """Check a list of streams and build its balances. `holdups` are the tanks' nominal contents."""
    if not streams:
        raise InputError("`streams` is empty.")
    if len(streams) > MOST_STREAMS:
        raise InputError(
            f"The plant has {len(streams):,} `streams`, and the limit is {MOST_STREAMS:,}. "
            "Design it a section at a time."
        )
    names = distinct("streams", [stream.name for stream in streams])
    ends = list(dict.fromkeys(end for stream in streams for end in (stream.source, stream.target) if end))
    outside = set(positions("surroundings", surroundings, ends))
    units = tuple(end for position, end in enumerate(ends) if position not in outside)
    positions("tanks", tanks, units)
    if shared := set(tanks) & set(names):
        raise InputError(f"{listed(sorted(shared))} names both a stream and a tank. Rename one of them.")

    node: dict[str | None, int] = {unit: number for number, unit in enumerate(units, 1)}
    for stream in streams:
        if stream.source in node and stream.source == stream.target:
            raise InputError(f"Stream {stream.name!r} runs from {stream.source!r} to itself. Check its ends.")
    pairs = [(node.get(stream.source, 0), node.get(stream.target, 0)) for stream in streams]
    source, target = np.array(pairs + [(0, 0)] * len(tanks)).T.copy()
    graph, places = StreamGraph(source, target, len(units) + 1), names + tuple(tanks)
    contents = (
        np.full(len(tanks), np.nan) if holdups is None else arrays.vector("holdups", holdups, len(tanks))
    )
    nominal = np.append([np.nan if stream.flow is None else stream.flow for stream in streams], contents)
    _refuse_dead_ends(graph, units, nominal, tanks)
    check_boundary(
        [Link(stream.source or None, stream.target or None, stream.flow) for stream in streams],
        surroundings,
        tanks,
    )
    # The primaries are the earliest streams that determine the rest.
    free = np.flatnonzero(graph.cheapest_meters(np.zeros(len(places))))
    if not len(free):
        raise InputError(
            "The balances force every variable to zero. Is the surroundings' balance among them?"
        )
    _warn_of_odd_balances(graph, units, places, nominal)
    return Flowsheet(
        places=places,
        nominal=nominal,
        variables=places,
        primaries=tuple(places[place] for place in free),
        prior=None,
        streams=tuple(streams),
        units=units,
        graph=graph,
        tanks=tuple(tanks),
        process_noise=process_noise,
        dt=dt,
        exact_junctions=exact_junctions,
    )


def _by_unit(graph: StreamGraph, entering: Any, leaving: Any) -> Floats:
    """For each unit, the sum of `entering` over its inlets and of `leaving` over its outlets."""
    inlets = np.bincount(graph.target, np.broadcast_to(entering, graph.size), graph.nodes)
    outlets = np.bincount(graph.source, np.broadcast_to(leaving, graph.size), graph.nodes)
    return np.asarray(inlets + outlets, np.float64)[1:]


def _refuse_dead_ends(graph: StreamGraph, units: Sequence[str], flows: Floats, tanks: Sequence[str]) -> None:
    """A unit that only gives or only takes would force its flows to zero: it is a source, a sink or a typo.

    The direction of a pipe alone says nothing, since its flow may be negative or not given.
    """
    gains, losses = _by_unit(graph, flows > 0, flows < 0), _by_unit(graph, flows < 0, flows > 0)
    unknown = _by_unit(graph, np.isnan(flows), np.isnan(flows))
    one_way = np.where(unknown > 0, _by_unit(graph, 1, 1) == 1, (gains > 0) != (losses > 0))
    holding = set(tanks)
    dead = [index for index in np.flatnonzero(one_way).tolist() if units[index] not in holding]
    if not dead:
        return
    unit, net = units[dead[0]], np.where(unknown > 0, _by_unit(graph, 1, -1), gains)[dead[0]]
    close = difflib.get_close_matches(unit, [other for other in units if other != unit], n=1, cutoff=0.8)
    quoted = ", ".join(f'"{units[index]}"' for index in dead[:20])
    raise InputError(
        f"Unit {unit!r} has only {'inflows' if net > 0 else 'outflows'}, so its balance would force them to "
        f"zero. If it is a feed or a product, set `surroundings = [{quoted}]` under [plant]."
        + (f" If it is a misspelling of {close[0]!r}, correct it." if close else "")
    )


def _warn_of_odd_balances(
    graph: StreamGraph, units: Sequence[str], places: Sequence[str], flows: Floats
) -> None:
    """Warn of streams that can carry no flow, and of units whose nominal flows do not balance."""
    messages = []
    free = graph.on_cycle(np.ones(graph.size, bool))
    if fixed := [place for place, can_flow in zip(places, free, strict=True) if not can_flow]:
        messages.append(f"The balances force {listed(fixed)} to zero. Is a feed or a product missing?")
    net = _by_unit(graph, flows, -flows)
    off = np.flatnonzero(np.abs(net) > IMBALANCE * _by_unit(graph, np.abs(flows), np.abs(flows)) / 2)
    messages += [
        f"The nominal values do not balance at unit {units[index]!r}: in minus out is {net[index]:.6g}."
        for index in off[:MOST_WARNINGS]
    ]
    if rest := [units[index] for index in off[MOST_WARNINGS:]]:
        messages.append(f"The nominal values do not balance at these units either: {listed(rest)}.")
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=3)
