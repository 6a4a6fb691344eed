"""Grow a design in a key stream's neighbourhood for as long as that stream misses its limit. Compiled.

The streams outside the neighbourhood are left out, as if they were known exactly. That can only lower the
key's variance, so a design that misses the limit here misses it on the whole flowsheet.
"""

from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.kernels.compiled import compiled, inner
from snd_jax.problem.margins import CUT
from snd_jax.search.cuts.graph.circulation import potentials

# The conductance of an unmeasured stream, as a multiple of the limit. Star-mesh elimination never subtracts.
SHORT = 1e30


class Neighbourhood(NamedTuple):
    """The neighbourhood of one key. The key is edge 0, and its ends are nodes 0 and 1."""

    ends: Ints  # (2, edges)
    installed: Floats  # the information on each edge, times the key's limit
    edge: Ints  # of each candidate; those of one place stand together, the most precise first
    information: Floats  # of each candidate, times the key's limit
    place: Ints
    room: Ints  # how many new sensors the candidate's place holds


@inner
def _misses(area: Neighbourhood, held: Bools, total: Floats, mesh: Floats, potential: Floats) -> bool:
    """Whether the key misses its limit with the best of the `held` candidates that fit each place."""
    for edge in range(len(total)):
        total[edge] = area.installed[edge]
    taken = 0
    for candidate in range(len(held)):
        taken = taken if candidate and area.place[candidate] == area.place[candidate - 1] else 0
        if held[candidate] and taken < area.room[candidate]:
            total[area.edge[candidate]] += area.information[candidate]
            taken += 1
    for row in range(len(mesh)):
        for column in range(row):
            mesh[row, column] = 0
    for edge in range(1, len(total)):
        first, second = area.ends[0, edge], area.ends[1, edge]
        mesh[max(first, second), min(first, second)] += 1 / (total[edge] + 1 / SHORT)
    rest = np.inf if area.ends[0, 0] == area.ends[1, 0] else potentials(mesh, len(mesh), potential)
    return total[0] + 1 / rest < 1 - CUT


@compiled
def _grow(
    area: Neighbourhood, order: Ints, held: Bools, total: Floats, mesh: Floats, potential: Floats
) -> bool:
    position, run = 0, 0  # the first run is empty, and tests the installed meters alone
    while position < len(order) or run == 0:
        for index in range(position, min(position + run, len(order))):
            held[order[index]] = True
        if _misses(area, held, total, mesh, potential):
            position, run = position + run, max(2 * run, 1)
        elif run == 0:
            return False
        else:
            for index in range(position, min(position + run, len(order))):
                held[order[index]] = False
            position, run = position + (run == 1), max(run // 2, 1)
    return True


def left_out(area: Neighbourhood, order: Ints) -> Bools | None:
    """The candidates that would each meet the limit when the others are added in `order`.

    None if the installed meters meet it already.
    """
    nodes, held = max(int(area.ends.max()) + 1, 2), np.zeros(len(order), bool)
    work = np.zeros(len(area.installed)), np.zeros((nodes, nodes)), np.zeros(nodes)
    return ~held if _grow(area, order, held, *work) else None


def load() -> None:
    """Compile the loop, or read it from the cache, by growing on a single stream."""
    index, one = np.zeros(1, np.int64), np.ones(1)
    left_out(Neighbourhood(np.zeros((2, 1), np.int64), one, index, one, index, index), index)
