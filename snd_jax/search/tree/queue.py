"""The open nodes of a branch and bound, in bounded memory."""

import math

import numpy as np

from snd_jax.search.tree.nodes import Nodes, join, take

# Past this size the newest nodes are taken first, which finishes subtrees and stops the growth.
MOST_BYTES = 2**29
# Each sorting pass sets aside this share of the nodes, those with the lowest bounds, to be taken next.
QUEUED_SHARE = 1 / 8


class NodeQueue:
    """Gives out nodes roughly in order of their bounds."""

    def __init__(self, nodes: Nodes) -> None:
        self._queue = take(nodes, slice(0))  # sorted
        self._blocks: list[Nodes] = []
        self._lowest = np.inf  # among the blocks
        self._stored = 0
        self._most = MOST_BYTES // sum(array.itemsize * math.prod(array.shape[1:]) for array in nodes)
        self.push(nodes)

    def __len__(self) -> int:
        return self._stored + len(self._queue.bounds)

    @property
    def bound(self) -> float:
        """No open node has a lower bound."""
        return float(min(self._lowest, self._queue.bounds[:1].min(initial=np.inf))) if len(self) else np.inf

    def everything(self) -> Nodes:
        return join([self._queue, *self._blocks])

    def push(self, nodes: Nodes) -> None:
        if len(nodes.bounds):
            self._blocks.append(nodes)
            self._stored += len(nodes.bounds)
            self._lowest = min(self._lowest, nodes.bounds.min())

    def pop(self, count: int, cutoff: float, *, newest: bool = False) -> Nodes:
        """Up to `count` nodes; those above `cutoff` are dropped."""
        if self._blocks and (newest or len(self) > self._most):
            nodes = self._newest(count)
        else:
            if len(self._queue.bounds) < count:
                self._refill(count, cutoff)
            nodes, self._queue = take(self._queue, slice(count)), take(self._queue, slice(count, None))
        return take(nodes, nodes.bounds <= cutoff)

    def _newest(self, count: int) -> Nodes:
        taken = [self._blocks.pop()]
        while self._blocks and sum(len(block.bounds) for block in taken) < count:
            taken.append(self._blocks.pop())
        nodes = join(taken)
        self._stored -= len(nodes.bounds)
        self.push(take(nodes, slice(count, None)))
        return take(nodes, slice(count))

    def _refill(self, count: int, cutoff: float) -> None:
        blocks, chosen = [self._queue, *self._blocks], []
        bounds = np.concatenate([block.bounds for block in blocks])
        wanted = max(count, int(len(bounds) * QUEUED_SHARE))
        is_next = np.zeros(len(bounds), bool)
        is_next[np.argpartition(bounds, wanted)[:wanted] if wanted < len(bounds) else slice(None)] = True
        self._blocks, self._stored, self._lowest = [], 0, np.inf
        start, small = 0, list[Nodes]()
        while blocks:
            block = blocks.pop(0)
            is_taken, live = is_next[start : start + len(block.bounds)], block.bounds <= cutoff
            start += len(is_taken)
            chosen.append(take(block, is_taken & live))
            small.append(take(block, ~is_taken & live))
            if not blocks or sum(len(part.bounds) for part in small) >= count:
                self.push(join(small))
                small = []
        queue = join(chosen)
        self._queue = take(queue, np.argsort(queue.bounds, kind="stable"))
