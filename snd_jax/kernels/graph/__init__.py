"""Batched star-mesh elimination of a resistor network whose conductances vary and whose graph does not.

Removing a node with arms g joins each pair of its neighbours by gₐ g_b / Σg. Nothing is subtracted, so every
result keeps full relative accuracy at any spread of conductances. The order of the arithmetic depends on the
graph alone: `star_mesh` records it once on the host, and `program` replays it for a batch.
"""
