"""Component balances on a flowsheet: at each unit, flow times fraction is conserved. Host code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, listed, located, suggest
from snd_jax.plants.algebraic.linearised import LinearisedPlant, check_size, linearise
from snd_jax.plants.base import labels, positions
from snd_jax.plants.flowsheet import Flowsheet


@dataclass(frozen=True, eq=False, repr=False)
class ComponentPlant(LinearisedPlant):
    """Its places are those of the flowsheet, and then `stream.component` for one component after another."""

    flowsheet: Flowsheet
    components: tuple[str, ...]

    def places_of(self, component: str | None) -> tuple[str, ...]:
        """The places at which a component's fraction is read, or for None the flows and hold-ups."""
        if component is None:
            return self.flowsheet.places
        if component not in self.components:
            raise InputError(
                f"`reads` is {component!r}, which is no component. {suggest(component, self.components)}"
            )
        return tuple(f"{stream.name}.{component}" for stream in self.flowsheet.streams)


def component_balances(
    flowsheet: Flowsheet,
    components: Sequence[str],
    fractions: Sequence[Mapping[str, float]],
    splitters: Sequence[str] = (),
) -> ComponentPlant:
    """The flowsheet with a balance of each component at each unit, linearised at the nominal values.

    `fractions` has each stream's nominal composition. All streams of a unit in `splitters` have the same one.
    Values that do not balance are reconciled first; a flow or a fraction of 0 stays 0.
    """
    if not components:
        raise InputError("`splitters` says where compositions are equal, so it needs `components`.")
    components = labels("components", components, len(components), "")
    streams, units, places = flowsheet.streams, flowsheet.units, len(flowsheet.places)
    check_size(places + len(streams) * len(components), len(units) * (1 + len(components)))
    names = [*flowsheet.places, *(f"{stream.name}.{name}" for name in components for stream in streams)]
    labels("places", names, len(names), "")
    incidence = np.asarray(flowsheet.incidence)
    splits = np.isin(np.arange(len(units)), positions("splitters", splitters, units))
    # At a splitter, equal compositions and the total balance imply the balance of each component.
    mixing = incidence[~splits]
    equal, equal_units = _equal_compositions(incidence[splits], np.array(units)[splits].tolist())
    equations = [f"the balance of unit {unit!r}" for unit in units]
    for name in components:
        equations += [f"the {name} balance of unit {units[row]!r}" for row in np.flatnonzero(~splits)]
        equations += [f"one {name} fraction at splitter {unit!r}" for unit in equal_units]

    def residuals(point: Floats) -> tuple[Floats, Floats]:
        flows, shares = point[: len(streams)], point[places:].reshape(len(components), -1)
        values, jacobian = [incidence @ flows], np.zeros((len(equations), len(names)))
        jacobian[: len(units), : len(streams)] = incidence
        for number, share in enumerate(shares):
            values += [mixing @ (flows * share), equal @ share]
            row, column = len(units) + number * (len(mixing) + len(equal)), places + number * len(streams)
            jacobian[row : row + len(mixing), : len(streams)] = mixing * share
            block = np.vstack([mixing * flows, equal])
            jacobian[row : row + len(block), column : column + len(streams)] = block
        return np.concatenate(values), jacobian

    given = np.append(flowsheet.nominal, _composition(flowsheet, components, fractions))
    # A hold-up is in no steady-state balance, so it needs no nominal value.
    plant = linearise(residuals, names, np.nan_to_num(given), equations, zeros_are_exact=True)
    for index in np.flatnonzero(plant.nominal * given <= 1e-9 * given**2):
        if given[index]:
            raise InputError(
                f"The balances close only if {names[index]} goes from {given[index]:g} to "
                f"{plant.nominal[index]:.3g}. Check the flows and the fractions around that stream."
            )
    fields: dict[str, Any] = vars(plant) | {"nominal": np.where(np.isnan(given), np.nan, plant.nominal)}
    return ComponentPlant(**fields, flowsheet=flowsheet, components=components)


def _equal_compositions(incidence: Floats, splitters: list[str]) -> tuple[Floats, list[str]]:
    """Rows that equate each stream of a splitter with its first, and the splitter of each row."""
    pairs = [
        (unit, streams[0], other)
        for unit, streams in zip(splitters, map(np.flatnonzero, incidence), strict=True)
        for other in streams[1:]
    ]
    rows = np.zeros((len(pairs), incidence.shape[1]))
    for row, (_, first, other) in zip(rows, pairs, strict=True):
        row[first], row[other] = 1.0, -1.0
    return rows, [unit for unit, _, _ in pairs]


def _composition(
    flowsheet: Flowsheet, components: Sequence[str], fractions: Sequence[Mapping[str, float]]
) -> Floats:
    """The nominal fractions, components by streams."""
    if len(fractions) != len(flowsheet.streams):
        raise InputError(f"`fractions` has {len(fractions)} entries for {len(flowsheet.streams)} streams.")
    columns = []
    for stream, known in zip(flowsheet.streams, fractions, strict=True):
        with located(f"stream {stream.name!r}"):
            if stream.flow is None:
                raise InputError("`flow` is missing. Component balances need every stream's nominal flow.")
            for name in components:
                if name not in known:
                    others = [other for other in known if other not in components]
                    raise InputError(
                        f"`fractions` has no {name!r}. Give its nominal fraction, or 0 if there is none."
                        + (f" It has {listed(map(repr, others))}." if others else "")
                    )
            shares = [known[name] for name in components]
            columns.append(arrays.vector("fractions", shares, len(components), sign="non-negative"))
    return np.array(columns).T
