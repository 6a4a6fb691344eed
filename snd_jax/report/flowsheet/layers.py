"""A directed graph in layers, after Sugiyama: rank the nodes, order each layer, then space it."""

import bisect
import itertools
import math
from collections.abc import Sequence

Edge = tuple[int, int]

SWEEPS = 12


def ranks(size: int, edges: Sequence[Edge], starts: Sequence[int]) -> list[int]:
    """A layer for each node, such that an edge goes forwards unless it closes a cycle.

    Cycles are found by walking from `starts`, earlier edges first, so a recycle is what points back.
    """
    following: list[list[int]] = [[] for _ in range(size)]
    for tail, head in edges:
        following[tail].append(head)
    seen, finished = [False] * size, []
    for root in (*starts, *range(size)):
        path = [] if seen[root] else [(root, iter(following[root]))]
        seen[root] = True
        while path:
            step = next((head for head in path[-1][1] if not seen[head]), None)
            if step is None:
                finished.append(path.pop()[0])
            else:
                seen[step] = True
                path.append((step, iter(following[step])))

    order = finished[::-1]
    position = {node: index for index, node in enumerate(order)}
    above: list[list[int]] = [[] for _ in range(size)]
    below: list[list[int]] = [[] for _ in range(size)]
    for edge in edges:
        first, second = sorted(edge, key=position.__getitem__)
        if first != second:
            below[first].append(second)
            above[second].append(first)
    rank = [0] * size
    for node in order:
        rank[node] = max((rank[other] + 1 for other in above[node]), default=0)
    for node in finished:  # a node with more edges below than above moves down, which shortens them
        if len(below[node]) > len(above[node]):
            rank[node] = min(rank[other] for other in below[node]) - 1
    return rank


def arrange(layer: Sequence[int], widths: Sequence[float], links: Sequence[Edge]) -> list[float]:
    """The centre of each node across its layer: few crossings, no overlap, and links nearly straight.

    Each link joins a node to one in the next layer. `widths` include the space wanted around a node.
    """
    above: list[list[int]] = [[] for _ in layer]
    below: list[list[int]] = [[] for _ in layer]
    for upper, lower in links:
        below[upper].append(lower)
        above[lower].append(upper)
    rows = _ordered(layer, above, below)
    centre = [0.0] * len(layer)
    for row in rows:
        _pack(row, [0.0] * len(row), widths, centre)
    both = [up + down for up, down in zip(above, below, strict=True)]
    for sweep, neighbours in enumerate([above, below] * 2 + [both] * (2 * SWEEPS) + [above]):
        for row in rows[:: -1 if sweep % 2 else 1]:
            wanted = [
                _median([centre[other] for other in neighbours[node] or both[node] or [node]]) for node in row
            ]
            _pack(row, wanted, widths, centre)
    _straighten(rows, above, below, widths, centre)
    edge = min(middle - width / 2 for middle, width in zip(centre, widths, strict=True))
    return [middle - edge for middle in centre]


def _straighten(
    rows: list[list[int]],
    above: list[list[int]],
    below: list[list[int]],
    widths: Sequence[float],
    centre: list[float],
) -> None:
    """Line up each run of nodes that only pass a link on, for as far as their neighbours leave room."""
    left = {node: other for row in rows for other, node in itertools.pairwise(row)}
    right = {other: node for node, other in left.items()}
    passing = {node for row in rows for node in row if len(above[node]) <= 1 and len(below[node]) <= 1}
    chains = [[node] for row in rows for node in row if node in passing and passing.isdisjoint(above[node])]
    for chain in chains:
        while not passing.isdisjoint(below[chain[-1]]):
            chain += below[chain[-1]]

    def room(nodes: list[int]) -> tuple[float, float]:
        lows = [centre[left[at]] + (widths[left[at]] + widths[at]) / 2 for at in nodes if at in left]
        highs = [centre[right[at]] - (widths[right[at]] + widths[at]) / 2 for at in nodes if at in right]
        return max(lows, default=-math.inf), min(highs, default=math.inf)

    for chain in sorted(chains, key=len, reverse=True) * 3:
        start = 0
        while start < len(chain):
            end, (low, high) = start + 1, room([chain[start]])
            while end < len(chain) and max(low, (more := room([chain[end]]))[0]) <= min(high, more[1]) + 1e-6:
                end, low, high = end + 1, max(low, more[0]), min(high, more[1])
            common = min(max(_median([centre[node] for node in chain[start:end]]), low), high)
            for node in chain[start:end]:
                centre[node] = common
            start = end


def _median(values: list[float]) -> float:
    values.sort()
    return (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2


def _ordered(layer: Sequence[int], above: list[list[int]], below: list[list[int]]) -> list[list[int]]:
    """Each layer in the order with the fewest crossings that sweeps of barycentres and exchanges reach."""
    rows: list[list[int]] = [[] for _ in range(max(layer) + 1)]
    position = [-1] * len(layer)
    for root in sorted(range(len(layer)), key=layer.__getitem__):
        waiting = [root]
        while waiting:
            if position[node := waiting.pop()] < 0:
                position[node] = len(rows[layer[node]])
                rows[layer[node]].append(node)
                waiting += above[node] + below[node][::-1]

    def crossings() -> int:
        total = 0
        for row in rows:
            ends: list[int] = []
            for end in (end for node in row for end in sorted(position[other] for other in below[node])):
                total += len(ends) - bisect.bisect(ends, end)
                bisect.insort(ends, end)
        return total

    def gain(left: int, right: int) -> int:
        """The crossings saved by exchanging two neighbours."""
        pairs = ((a, b) for side in (above, below) for a in side[left] for b in side[right])
        return sum((position[a] > position[b]) - (position[a] < position[b]) for a, b in pairs)

    best, fewest = [list(row) for row in rows], crossings()
    for sweep in range(SWEEPS):
        if not fewest:
            break
        fixed = below if sweep % 2 else above
        for row in rows[:: -1 if sweep % 2 else 1]:
            # A feed or a product has no neighbour on the fixed side, and keeps its slot.
            tied = [node for node in row if fixed[node]]
            tied.sort(key=lambda node: sum(position[other] for other in fixed[node]) / len(fixed[node]))
            moved = iter(tied)
            row[:] = [next(moved) if fixed[node] else node for node in row]
            for index, node in enumerate(row):
                position[node] = index
        for row in rows:
            for index in (*range(len(row) - 1), *range(len(row) - 3, -1, -1)):
                if gain(left := row[index], right := row[index + 1]) > 0:
                    row[index : index + 2] = right, left
                    position[right], position[left] = index, index + 1
        if (count := crossings()) < fewest:
            best, fewest = [list(row) for row in rows], count
    return best


def _pack(row: list[int], wanted: list[float], widths: Sequence[float], centre: list[float]) -> None:
    """Put the row as near to `wanted` as its order allows, in least squares, by pooling neighbours."""
    offsets, reach = [], 0.0
    pools: list[tuple[float, int]] = []
    for node, wish in zip(row, wanted, strict=True):
        offsets.append(reach + widths[node] / 2)
        reach += widths[node]
        total, count = wish - offsets[-1], 1
        while pools and pools[-1][0] / pools[-1][1] > total / count:
            earlier = pools.pop()
            total, count = total + earlier[0], count + earlier[1]
        pools.append((total, count))
    shifts = (total / count for total, count in pools for _ in range(count))
    for node, offset, shift in zip(row, offsets, shifts, strict=True):
        centre[node] = offset + shift
