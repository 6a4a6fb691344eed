"""Run searches on the CPU with the chunks of a GPU, and count the rows that are computed and wanted."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from snd_jax.execution import chunks, compiler, lanes
from snd_jax.search.enumeration import scan
from snd_jax.search.heuristics import evolution

# What JAX reserves of an 80 GB card.
MEMORY = 60 * 2**30


class Batch(NamedTuple):
    kernel: str
    wanted: int
    computed: int
    chunk: int


@contextlib.contextmanager
def gpu_sizes() -> Iterator[None]:
    """Make the package size its work for one GPU. The work itself stays where it is."""
    compiler.jit(abs)  # settles the compiler's options for the device that is really there
    compiler.jit.cache_clear()
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": MEMORY})
    real = jax.local_devices

    def local_devices(**asked: Any) -> list[Any]:
        return real(**asked) if asked else [card]  # JAX itself names a back end

    with (
        mock.patch.object(chunks, "_platform", lambda: "gpu"),
        mock.patch.object(jax, "local_devices", local_devices),
        mock.patch.object(lanes, "_programs", {}),
    ):
        try:
            yield
        finally:
            # What was traced for a GPU must not serve a later call with the same shapes.
            compiler.jit.cache_clear()


@contextlib.contextmanager
def counted() -> Iterator[list[Batch]]:
    """The batches that reach the device, by each of the three ways there. Use it inside `gpu_sizes`."""
    batches, thread = list[Batch](), threading.local()
    map_lanes, map_rows = lanes.map_lanes, lanes._map_single_chunks

    def length(batch: Any) -> int:
        return len(jax.tree.leaves(batch)[0])

    def from_host(kernel: Callable[..., Any], shared: Any, batch: Any, most: int) -> Any:
        outputs = map_rows(kernel, shared, batch, most)
        batches.append(
            Batch(kernel.__name__, length(batch), sum(map(length, thread.parts)), length(thread.parts[0]))
        )
        return outputs

    def sent(step: Callable[..., Any], shared: Any, parts: Any) -> Any:
        thread.parts = parts
        return map_lanes(step, shared, parts)

    def screened(step: Callable[..., Any], screen: Any, parts: Any, fetch: Callable[..., Any]) -> Any:
        for firsts, used, stop, _ in parts:
            wanted = int(np.clip(stop - firsts[:used], 0, screen.chunk).sum())
            batches.append(Batch(step.__name__, wanted, int(used) * screen.chunk, screen.chunk))
        return map_lanes(step, screen, parts, fetch)

    def traced(kernel: Callable[..., Any], batch: Any, most: int) -> Any:
        """Counted once, while it is traced: every generation has the same size."""

        def noted(part: Any) -> Any:
            turns = -(-length(batch) // length(part))
            batches.append(Batch("generation", length(batch), turns * length(part), length(part)))
            return kernel(part)

        return chunks.map_chunks(noted, batch, most)

    with (
        mock.patch.multiple(lanes, _map_single_chunks=from_host, map_lanes=sent),
        mock.patch.object(scan, "map_lanes", screened),
        mock.patch.object(evolution, "map_chunks", traced),
    ):
        yield batches


def above_smallest(batches: list[Batch]) -> list[Batch]:
    return [batch for batch in batches if batch.wanted > chunks.LADDER[0]]
