"""A flowsheet's structure as a graph: units are nodes and streams are edges. Host code."""

from dataclasses import dataclass

from snd_jax.arrays import Ints


@dataclass(frozen=True, eq=False)
class StreamGraph:
    """Node 0 is the surroundings, and every other node has a balance. Streams may run in parallel."""

    source: Ints  # the node that each stream leaves
    target: Ints  # the node that it enters; a stream that is in no balance runs from 0 to 0
    nodes: int
