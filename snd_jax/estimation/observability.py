"""What the installed sensors of a steady-state plant determine, and the cheapest way to the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Ints
from snd_jax.estimation.sparse import classify_by_equations
from snd_jax.kernels.dense.echelon import in_row_space, independent_rows, null_space, square_root
from snd_jax.plants.algebraic.linearised import MOST_IN_ORDER, LinearisedPlant
from snd_jax.plants.candidates import Network
from snd_jax.plants.flowsheet import Flowsheet
from snd_jax.plants.linear import LinearPlant


@dataclass(frozen=True)
class Observability:
    """The plant's variables in four classes, and what to add. Only the balances count, not the noise."""

    redundant: list[str]  # measured, and still determined if one of its sensors is lost
    measured: list[str]  # measured, with nothing to check the reading against
    observable: list[str]  # not measured, but determined
    unobservable: list[str]
    additions: list[int]  # candidates that determine all that can be determined
    cost: float
    beyond_reach: list[str]  # not determined even by every sensor on offer
    is_cheapest: bool  # whether `additions` is known to cost the least; not so if bundles are on offer


def observability(plant: LinearPlant, network: Network) -> Observability:
    """Classify the variables. Independent readings form a matroid, so cheapest first is cheapest overall.

    That does not hold for bundles, each of whose readings is ranked by the whole bundle's price.
    """
    owners, costs, readings = network.owners, network.costs, network.readings
    installed, offered = readings.at[readings.installed], np.flatnonzero(network.purchasable[owners])
    offered = offered[np.lexsort((readings.variances[offered], costs[owners[offered]]))]
    offered = offered[np.sort(np.unique(readings.at[offered], return_index=True)[1])]  # one for each place
    if isinstance(plant, LinearisedPlant) and len(plant.places) > MOST_IN_ORDER:
        found = classify_by_equations(plant, installed, readings.at[offered], costs[owners[offered]])
    else:
        found = (_on_graph if isinstance(plant, Flowsheet) else _by_rank)(
            plant, installed, readings.at[offered]
        )
    checked, needed, now, ever = found

    additions = np.unique(owners[offered[needed]]).tolist()
    spare = {plant.places[at]: bool(flag) for at, flag in zip(installed, checked, strict=True)}
    rest = [(name, seen) for name, seen in zip(plant.variables, now, strict=True) if name not in spare]
    return Observability(
        redundant=[name for name, flag in spare.items() if flag],
        measured=[name for name, flag in spare.items() if not flag],
        observable=[name for name, seen in rest if seen],
        unobservable=[name for name, seen in rest if not seen],
        additions=additions,
        cost=float(costs[additions].sum()),
        beyond_reach=[name for name, seen in zip(plant.variables, ever, strict=True) if not seen],
        is_cheapest=bool(network.purchasable[owners].sum() == network.purchasable.sum()),
    )


def _on_graph(plant: Any, installed: Ints, offered: Ints) -> tuple[Bools, Bools, Bools, Bools]:
    """What `_by_rank` gives, from the cycles of a flowsheet."""
    graph = plant.graph
    meters = np.bincount(installed, minlength=graph.size)
    unmeasured = meters == 0
    barred = unmeasured & ~np.isin(np.arange(graph.size), offered)
    dearest_first = offered[unmeasured[offered]][::-1]
    spared = graph.spanning_forest(np.concatenate([np.flatnonzero(barred), dearest_first]))
    needed = (unmeasured & ~spared)[offered]
    return graph.redundant(meters)[installed], needed, ~graph.on_cycle(unmeasured), ~graph.on_cycle(barred)


def _by_rank(plant: Any, installed: Ints, offered: Ints) -> tuple[Bools, Bools, Bools, Bools]:
    """Four masks, by elimination on the rows. The readings are given by their places.

    They mark the `installed` readings that are redundant, the `offered` ones that add to those before them,
    and the variables that are determined without and with those.
    """
    rows = plant.rows
    known = np.vstack([rows[installed], rows[:0] if plant.prior is None else square_root(plant.prior)])
    # A reading is redundant if it takes part in some relation among the readings.
    checked = null_space(known.T)[0][: len(installed)].any(axis=1) if len(known) else np.zeros(0, bool)
    basis = independent_rows(np.vstack([known, rows[offered]]))
    needed = np.isin(np.arange(len(offered)) + len(known), basis)
    ever = in_row_space(np.vstack([known, rows[offered[needed]]]), plant.basis)
    return np.asarray(checked), needed, in_row_space(known, plant.basis), ever
