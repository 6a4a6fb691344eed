"""What the installed sensors of a steady-state plant determine, and the cheapest way to the rest."""

from dataclasses import dataclass

import numpy as np

from snd_jax.kernels.dense.echelon import in_row_space, independent_rows, null_space, square_root
from snd_jax.plants.candidates import Network
from snd_jax.plants.linear import LinearPlant


@dataclass(frozen=True)
class Observability:
    """The plant's variables in four classes, and what to add. Only the balances count, not the noise."""

    redundant: list[str]  # measured, and still determined if one of its sensors is lost
    measured: list[str]  # measured, with nothing to check the reading against
    observable: list[str]  # not measured, but determined
    unobservable: list[str]
    additions: list[int]  # the candidates of least total cost that determine all that can be determined
    cost: float
    beyond_reach: list[str]  # not determined even by every sensor on offer


def observability(plant: LinearPlant, network: Network) -> Observability:
    """Classify the variables. Independent readings form a matroid, so cheapest first is cheapest overall."""
    rows, installed, costs = plant.rows[network.at], network.installed, network.costs
    prior = rows[:0] if plant.prior is None else square_root(plant.prior)
    known = np.vstack([rows[installed], prior])
    # A reading is redundant if it takes part in some relation among the readings.
    checked = [row.any() for row in null_space(known.T)[0]] if len(known) else []
    spare = {plant.places[at]: bool(flag) for at, flag in zip(network.at[installed], checked, strict=False)}

    offered = np.flatnonzero(network.purchasable)
    offered = offered[np.lexsort((network.variances[offered], costs[offered]))]
    offered = offered[np.sort(np.unique(network.at[offered], return_index=True)[1])]  # one for each place
    basis = independent_rows(np.vstack([known, rows[offered]]))
    additions = sorted(int(offered[row - len(known)]) for row in basis if row >= len(known))

    now = in_row_space(known, plant.basis)
    ever = in_row_space(np.vstack([known, rows[additions]]), plant.basis)
    rest = [(name, seen) for name, seen in zip(plant.variables, now, strict=True) if name not in spare]
    return Observability(
        redundant=[name for name, flag in spare.items() if flag],
        measured=[name for name, flag in spare.items() if not flag],
        observable=[name for name, seen in rest if seen],
        unobservable=[name for name, seen in rest if not seen],
        additions=additions,
        cost=float(costs[additions].sum()),
        beyond_reach=[name for name, seen in zip(plant.variables, ever, strict=True) if not seen],
    )
