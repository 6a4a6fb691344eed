"""A flowsheet with phases, components and quantities. Host code.

At each unit the flow and each phase are conserved, and so is the flow times each component's fraction.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.errors import InputError, listed, located, suggest
from snd_jax.plants.algebraic.linearised import LinearisedPlant, check_size, linearise
from snd_jax.plants.base import distinct, labels, positions
from snd_jax.plants.flowsheet import Flowsheet
from snd_jax.plants.formulas.quantities import Streams, checked_texts
from snd_jax.plants.formulas.systems import NO_FACTOR, Bilinear

FLOW = "flow"
ABSENT = -1  # in place of the number of a variable that a stream does not have

Term = tuple[float, int, int]  # a coefficient and two variables
Balances = list[tuple[str, list[Term]]]


@dataclass(frozen=True, eq=False, repr=False)
class ComponentPlant(LinearisedPlant):
    """Its places are the flows and hold-ups; `stream.name` for one component, phase or stream quantity after
    another; and last the plant's own quantities. What a stream is known to lack is not a place."""

    flowsheet: Flowsheet
    components: tuple[str, ...]
    phases: tuple[str, ...] = ()
    stream_quantities: tuple[str, ...] = ()

    @property
    def properties(self) -> tuple[str, ...]:
        """What a sensor can read on a stream, beside its flow."""
        return self.components + self.phases + self.stream_quantities

    @cached_property
    def absent(self) -> frozenset[str]:
        """The places that streams lack, such as `ore.water` on dry ore."""
        streams = [stream.name for stream in self.flowsheet.streams]
        return frozenset(
            [*streams, *(f"{stream}.{name}" for name in self.properties for stream in streams)]
        ) - set(self.places)

    def places_of(self, component: str | None) -> tuple[str, ...]:
        """The places of a component, a phase or a stream quantity; for None, the flows and hold-ups."""
        if component is None:
            return tuple(place for place in self.flowsheet.places if place not in self.absent)
        if component not in self.properties:
            raise InputError(
                f"`reads` is {component!r}, which is no component, phase or stream quantity. "
                + (
                    "To read a place, name it in `at`."
                    if component in self.places
                    else suggest(component, self.properties)
                )
            )
        places = (f"{stream.name}.{component}" for stream in self.flowsheet.streams)
        return tuple(place for place in places if place not in self.absent)

    def meter_place(self, stream: str) -> str:
        """What the stream table's meter on a stream reads: its flow, or else the only phase that it has."""
        phases = [f"{stream}.{phase}" for phase in self.phases if f"{stream}.{phase}" not in self.absent]
        return phases[0] if stream in self.absent and len(phases) == 1 else stream

    @property
    def variance(self) -> Floats:
        """The variance of the meter that the stream table offers at each place; NaN where it has none."""
        return self._by_place([stream.variance for stream in self.flowsheet.streams])

    @property
    def installed(self) -> Bools:
        """The places at which the stream table has a meter installed."""
        return np.equal(self._by_place([stream.installed for stream in self.flowsheet.streams]), 1)

    @property
    def costs(self) -> Floats:
        """The stream table's prices: 0 for an installed meter, NaN for a gap, and 1 if it has none at all."""
        prices = self._by_place([stream.cost for stream in self.flowsheet.streams])
        return np.where(self.installed, 0.0, 1.0 if np.isnan(prices).all() else prices)

    def _by_place(self, figures: list[Any]) -> Floats:
        known = dict(
            zip((self.meter_place(stream.name) for stream in self.flowsheet.streams), figures, strict=True)
        )
        return np.array([known.get(place) for place in self.places], np.float64)


def component_balances(
    flowsheet: Flowsheet,
    components: Sequence[str] = (),
    fractions: Sequence[Mapping[str, float]] | None = None,
    splitters: Sequence[str] = (),
    *,
    phases: Sequence[str] = (),
    phase_flows: Sequence[Mapping[str, float]] | None = None,
    quantities: Mapping[str, str] | None = None,
    stream_quantities: Mapping[str, str] | None = None,
) -> ComponentPlant:
    """The flowsheet with components, phases and quantities, linearised at the nominal values.

    Values that do not balance are reconciled first; a flow or a fraction of 0 stays 0.

    Args:
        flowsheet: the streams and their flows.
        components: those that are balanced at every unit, as flow times fraction.
        fractions: each stream's nominal composition.
        splitters: the units all of whose streams have one composition, and one ratio of the phases.
        phases: further flows, such as water, each of which is balanced as the flow is. With phases, a flow or
            a phase that is missing or 0 on a stream is known to be absent from it.
        phase_flows: each stream's nominal flow of each phase.
        quantities: the formula of each further variable, such as `{"yield": "100 * conc / feed"}`.
        stream_quantities: formulas in `flow`, the components and the phases. Each gives a variable on every
            stream where it is defined and can vary.
    """
    components, phases = distinct("components", components), distinct("phases", phases)
    if splitters and not components and not phases:
        raise InputError(
            "`splitters` says where compositions are equal, so it needs `components` or `phases`."
        )
    for phase in set(phases) & {FLOW, *components}:
        raise InputError(f"`phases` has {phase!r}, which also names the flow or a component. Rename it.")
    by_stream = checked_texts("stream_quantities", stream_quantities)
    streams, properties = [stream.name for stream in flowsheet.streams], (*components, *phases)
    check_size(
        len(flowsheet.places) + len(streams) * len(components), len(flowsheet.units) * (1 + len(properties))
    )
    if properties:
        plant = _balanced(flowsheet, components, fractions, splitters, phases, phase_flows)
    else:
        system, basis = flow_balances(flowsheet), flowsheet.basis
        slopes = system.linearised(*[np.ones(len(basis))] * 2)[1]
        names = flowsheet.places
        plant = LinearisedPlant(
            names,
            flowsheet.nominal,
            basis,
            names,
            basis,
            flowsheet.primaries,
            None,
            slopes,
            (),
            system=system,
        )
    fields: dict[str, Any] = vars(plant) | {
        "flowsheet": flowsheet,
        "components": components,
        "phases": phases,
    }
    whole = ComponentPlant(**fields)
    whole = whole.with_quantities(
        quantities,
        constants=dict.fromkeys(sorted(whole.absent), 0.0),
        streams=Streams(streams, (FLOW, *properties), by_stream),
    )
    return dataclasses.replace(whole, stream_quantities=tuple(by_stream))


def flow_balances(flowsheet: Flowsheet) -> Bilinear:
    """The balance of the flows at each unit."""
    units = zip(flowsheet.units, _attached(flowsheet), strict=True)
    return _system(
        [
            (f"the balance of unit {unit!r}", [(sign, at, NO_FACTOR) for sign, at in ends])
            for unit, ends in units
        ]
    )


def _attached(flowsheet: Flowsheet) -> list[list[tuple[float, int]]]:
    """Each unit's streams, with +1 for one that enters and −1 for one that leaves."""
    graph, count = flowsheet.graph, len(flowsheet.streams)
    found: list[list[tuple[float, int]]] = [[] for _ in range(graph.nodes)]
    for stream, (source, target) in enumerate(
        zip(graph.source[:count].tolist(), graph.target[:count].tolist(), strict=True)
    ):
        found[source].append((-1.0, stream))
        found[target].append((1.0, stream))
    return found[1:]


def _system(balances: Balances) -> Bilinear:
    balances = [(name, terms) for name, terms in balances if terms]
    table = np.array([(row, *term) for row, (_, terms) in enumerate(balances) for term in terms]).reshape(
        -1, 4
    )
    rows, _, first, second = table.T.astype(int)
    return Bilinear(tuple(name for name, _ in balances), rows, table[:, 1], first, second)


def _balanced(
    flowsheet: Flowsheet,
    components: Sequence[str],
    fractions: Sequence[Mapping[str, float]] | None,
    splitters: Sequence[str],
    phases: Sequence[str],
    phase_flows: Sequence[Mapping[str, float]] | None,
) -> LinearisedPlant:
    values, present = _stream_values(flowsheet, components, fractions, phases, phase_flows)
    count, tanks = len(flowsheet.streams), len(flowsheet.tanks)
    endings = ["", *(f".{name}" for name in (*components, *phases))]
    names = [flowsheet.streams[stream].name + endings[row] for row, stream in np.argwhere(present).tolist()]
    # The hold-ups stand between the flows and the rest.
    flows = int(present[0].sum())
    names[flows:flows] = flowsheet.tanks
    given = np.insert(values[present], flows, flowsheet.nominal[count:])
    numbers = np.full(present.shape, ABSENT)
    numbers[present] = np.delete(np.arange(len(names)), np.arange(flows, flows + tanks))
    check_size(len(names), 0)
    labels("places", names, len(names), "")
    system = _system(list(_balances(flowsheet, numbers, components, phases, splitters)))
    # A hold-up is in no steady-state balance, so it needs no nominal value.
    plant = linearise(system, names, np.nan_to_num(given), zeros_are_exact=True)
    for index in np.flatnonzero(plant.nominal * given <= 1e-9 * given**2):
        if given[index]:
            raise InputError(
                f"The balances close only if {names[index]} goes from {given[index]:g} to "
                f"{plant.nominal[index]:.3g}. Check the flows and the fractions around that stream."
            )
    return dataclasses.replace(plant, nominal=np.where(np.isnan(given), np.nan, plant.nominal))


def _balances(
    flowsheet: Flowsheet,
    numbers: Ints,
    components: Sequence[str],
    phases: Sequence[str],
    splitters: Sequence[str],
) -> Iterable[tuple[str, list[Term]]]:
    """The equations. `numbers` has each stream's variable for the flow, each component and each phase.

    At a splitter, one balance and equal compositions imply the other balances.
    """
    splits = set(positions("splitters", splitters, flowsheet.units))
    units = list(enumerate(zip(flowsheet.units, _attached(flowsheet), strict=True)))
    flow, *rest = numbers.tolist()
    carriers = dict(zip((FLOW, *phases), (flow, *rest[len(components) :]), strict=True))
    for _, (unit, ends) in units:
        yield (
            f"the balance of unit {unit!r}",
            [(sign, flow[at], NO_FACTOR) for sign, at in ends if flow[at] != ABSENT],
        )
    for name, share in zip(components, rest, strict=False):
        for number, (unit, ends) in units:
            if number not in splits:
                terms = [(sign, flow[at], share[at]) for sign, at in ends if flow[at] != ABSENT]
                yield f"the {name} balance of unit {unit!r}", terms
        for _, (unit, ends) in (units[number] for number in sorted(splits)):
            shares = [share[at] for _, at in ends if flow[at] != ABSENT]
            for other in shares[1:]:
                yield (
                    f"one {name} fraction at splitter {unit!r}",
                    [(1.0, shares[0], NO_FACTOR), (-1.0, other, NO_FACTOR)],
                )
    for name in phases:
        phase = carriers[name]
        for number, (unit, ends) in units:
            main = phase
            if number in splits:
                ends = _alike(flowsheet, unit, ends, carriers)
                main = next((row for row in carriers.values() if ends and row[ends[0][1]] != ABSENT), phase)
            if main is phase:
                terms = [(sign, phase[at], NO_FACTOR) for sign, at in ends if phase[at] != ABSENT]
                yield f"the {name} balance of unit {unit!r}", terms
            elif phase[first := ends[0][1]] != ABSENT:
                for _, at in ends[1:]:
                    terms = [(1.0, phase[at], main[first]), (-1.0, phase[first], main[at])]
                    yield f"one share of {name} at splitter {unit!r}", terms


def _alike(
    flowsheet: Flowsheet, splitter: str, ends: list[tuple[float, int]], carriers: Mapping[str, list[int]]
) -> list[tuple[float, int]]:
    """The streams of a splitter that carry anything. They must all have the same phases."""
    ends = [(sign, at) for sign, at in ends if any(row[at] != ABSENT for row in carriers.values())]
    for name, row in carriers.items():
        lacking = [flowsheet.streams[at].name for _, at in ends if row[at] == ABSENT]
        if 0 < len(lacking) < len(ends):
            raise InputError(
                f"The streams of the splitter {splitter!r} have one composition, but {lacking[0]!r} has no "
                f"{name} and others do. Give its {name}, or take the unit out of `splitters`."
            )
    return ends


def _stream_values(
    flowsheet: Flowsheet,
    components: Sequence[str],
    fractions: Sequence[Mapping[str, float]] | None,
    phases: Sequence[str],
    phase_flows: Sequence[Mapping[str, float]] | None,
) -> tuple[Floats, Bools]:
    """Each stream's nominal flow, fractions and phases as a column, and which of them it has."""
    streams, columns = flowsheet.streams, []
    for key, tables in (("fractions", fractions), ("phase_flows", phase_flows)):
        if tables is not None and len(tables) != len(streams):
            raise InputError(f"`{key}` has {len(tables)} entries for {len(streams)} streams.")
    empty: list[Mapping[str, float]] = [{}] * len(streams)
    for stream, known, carried in zip(streams, fractions or empty, phase_flows or empty, strict=True):
        with located(f"stream {stream.name!r}"):
            for name in carried if phases else ():
                if name not in phases:
                    raise InputError(
                        f"`phases` has {name!r}, which the plant does not list. {suggest(name, phases)}"
                    )
            if stream.flow is None and (not phases or not any(carried.values()) or any(known.values())):
                raise InputError(
                    "`flow` is missing. Balances of components and phases need every stream's nominal flow."
                    + " Write 0 if there is none." * bool(phases)
                )
            for name in components if stream.flow or not phases else ():
                if name not in known:
                    others = [other for other in known if other not in components]
                    raise InputError(
                        f"`fractions` has no {name!r}. Give its nominal fraction, or 0 if there is none."
                        + (f" It has {listed(map(repr, others))}." if others else "")
                    )
            shares = [known.get(name, 0.0) for name in components]
            flows = [carried.get(name, 0.0) for name in phases]
            if not all(type(figure) is float and 0 <= figure < np.inf for figure in shares + flows):
                shares = arrays.vector("fractions", shares, len(components), sign="non-negative").tolist()
                flows = arrays.vector("phases", flows, len(phases)).tolist()
            columns.append([stream.flow or 0.0, *shares, *flows])
    values = np.array(columns).T
    present = (values != 0) | (not phases)
    present[1 : 1 + len(components)] = present[0]
    for name, row in zip(phases, present[1 + len(components) :], strict=True):
        if not row.any():
            raise InputError(f"`phases` lists {name!r}, but no stream has any. Give its flow on the streams.")
    return values, present
