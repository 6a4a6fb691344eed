"""Run one compiled step on several parts at once: a part per local device, or per core of a lone CPU.

Each such device or core is a lane. A step is a module-level function `step(shared, part)` of two pytrees.
XLA runs a loop over small chunks on one core, so a CPU that shows as one device is filled by threads; several
devices are filled by sharding.
"""

import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from snd_jax.execution import blas, compiler
from snd_jax.execution.chunks import fitted, map_first, on_cpu, staggered
from snd_jax.kernels.pytree import pytree, static, without_names

Step = Callable[[Any, Any], Any]
Item = TypeVar("Item")
T = TypeVar("T")

# On a CPU one call takes a slab: a fixed number of chunks. These bound its padding and the time of a call.
SLAB_CHUNKS = 64
SLAB_NUMBERS = 2**19
# A call costs most of a millisecond, so for this many rows it is worth compiling slabs this much larger.
LARGE_BATCH, LARGE_SLAB = 2**16, 4
# Sharded calls under way at once, so that a device need not wait for the slowest after each.
AHEAD = 8
# Threads that feed a lone GPU, so that one copies its part or its answer while the other's is computed.
GPU_THREADS = 2
PROGRAMS_KEPT = 128

_programs: dict[Hashable, Any] = {}
_listing = threading.Lock()


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lane_count() -> int:
    """How many parts run at the same time."""
    devices = jax.local_device_count()
    return devices if devices > 1 or not on_cpu() else core_count()


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="snd-lane")


def pipelined(work: Callable[[Item], T], items: Iterable[Item]) -> Iterator[T]:
    """`work(item)` for each item. A GPU starts on the next one while the caller deals with the last answer.

    An item is drawn only when the work before it has ended. `work` may run on another thread, so it must not
    touch what the caller changes. A CPU has no idle device to use, and takes the items strictly in turn.
    """
    if on_cpu():
        yield from map(work, items)
        return
    with ThreadPoolExecutor(1, thread_name_prefix="snd-ahead") as thread:
        started = (thread.submit(work, item) for item in items)
        running = next(started, None)
        while running is not None:
            answer = running.result()
            running = next(started, None)
            yield answer


class _Slot:
    """The place of one program. Its lock makes the threads that want it wait for one compilation."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Any = None


def _program(step: Step, shared: Any, part: Any, mesh: Mesh | None) -> Any:
    """`step` compiled for these shapes. Other programs can be fetched or compiled in the meantime."""
    leaves, structure = jax.tree.flatten((shared, part))
    key = (step, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), mesh)
    with _listing:
        slot = _programs[key] = _programs.pop(key, None) or _Slot()
        if len(_programs) > PROGRAMS_KEPT:
            del _programs[next(iter(_programs))]
    with slot.lock:
        if slot.program is None:
            function = step if mesh is None else _sharded(step, mesh)
            slot.program = compiler.jit(function).lower(shared, part).compile()
    return slot.program


def _sharded(step: Step, mesh: Mesh) -> Step:
    def on_one_device(shared: Any, part: Any) -> Any:
        output = step(shared, jax.tree.map(lambda array: array[0], part))
        return jax.tree.map(lambda array: array[None], output)

    lanes = PartitionSpec("lanes")
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(PartitionSpec(), lanes), out_specs=lanes, check_vma=False
    )


@blas.one_thread()
def map_lanes(
    step: Step, shared: Any, parts: Sequence[Any], fetch: Callable[[Any], Any] = jax.device_get
) -> list[Any]:
    """`fetch(step(shared, part))` for each part. The parts are NumPy pytrees of one shape."""
    shared = without_names(shared)
    if jax.local_device_count() > 1:
        return _over_devices(step, shared, parts, fetch)
    shared = jax.device_put(shared)
    program = _program(step, shared, parts[0], None)

    def run(part: Any) -> Any:
        return fetch(program(shared, jax.device_put(part)))

    threads = lane_count() if on_cpu() else GPU_THREADS
    if len(parts) == 1 or threads == 1:
        return [run(part) for part in parts]
    return list(_threads(threads).map(run, parts))


def _over_devices(step: Step, shared: Any, parts: Sequence[Any], fetch: Callable[[Any], Any]) -> list[Any]:
    devices = jax.local_devices()
    mesh = Mesh(np.array(devices), ("lanes",))
    shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))

    def launch(group: list[Any]) -> list[Any]:
        filled = group + group[-1:] * (len(devices) - len(group))
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *filled)
        stacked = jax.device_put(stacked, NamedSharding(mesh, PartitionSpec("lanes")))
        output = _program(step, shared, stacked, mesh)(shared, stacked)
        return [
            _drop_lane(jax.tree.map(functools.partial(_shard, device), output))
            for device in devices[: len(group)]
        ]

    outputs: list[Any] = []
    waiting: deque[Any] = deque()
    for start in range(0, len(parts), len(devices)):
        while len(waiting) >= AHEAD * len(devices):
            outputs.append(fetch(waiting.popleft()))
        waiting.extend(launch(list(parts[start : start + len(devices)])))
    return outputs + [fetch(output) for output in waiting]


def _shard(device: Any, array: jax.Array) -> jax.Array:
    return next(shard.data for shard in array.addressable_shards if shard.device == device)


@jax.jit
def _drop_lane(output: Any) -> Any:
    return jax.tree.map(lambda array: array[0], output)


@pytree
class _Rows:
    shared: Any
    kernel: Step = static()


def _slab(rows: _Rows, part: tuple[Any, jax.Array]) -> Any:
    return map_first(functools.partial(rows.kernel, rows.shared), *part)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray[Any, Any]:
    """An empty array that a CPU device takes without copying it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def map_rows(kernel: Step, shared: Any, batch: Any, chunk: int) -> Any:
    """`kernel(shared, rows)` over the leading axis of the NumPy arrays in `batch`, on all lanes.

    The batch may have any length, and is cut into parts of a few shapes, so that little is compiled. On a
    GPU, `chunk` is a ceiling.
    """
    return (_map_slabs if on_cpu() else _map_single_chunks)(kernel, shared, batch, chunk)


def _map_single_chunks(kernel: Step, shared: Any, batch: Any, most: int) -> Any:
    """One call per chunk. A loop over chunks would make a GPU wait for the host to test its condition."""
    size = len(jax.tree.leaves(batch)[0])
    chunk = fitted(most, -(-size // lane_count()))

    def rows(start: int, array: Any) -> Any:
        part = array[start : start + chunk]
        padding = [(0, chunk - len(part))] + [(0, 0)] * (array.ndim - 1)
        return part if len(part) == chunk else np.pad(part, padding, "edge" if size else "constant")

    parts = [jax.tree.map(functools.partial(rows, start), batch) for start in range(0, max(size, 1), chunk)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:size], *map_lanes(kernel, shared, parts))


def _map_slabs(kernel: Step, shared: Any, batch: Any, chunk: int) -> Any:
    """One call per slab of chunks, since a chunk that fits a CPU's cache takes less time than a call."""
    arrays = jax.tree.leaves(batch)
    size, width = len(arrays[0]), sum(math.prod(array.shape[1:]) for array in arrays)
    capacity = min(max(SLAB_NUMBERS // (chunk * max(width, 1)), 1), SLAB_CHUNKS)
    lanes = lane_count()
    if size >= max(LARGE_BATCH, LARGE_SLAB * capacity * chunk * lanes):
        capacity, chunk = capacity * LARGE_SLAB, staggered(chunk)
    chunks = max(-(-size // chunk), 1)
    slabs = -(-chunks // (capacity * lanes)) * lanes
    stride = chunk * (capacity if slabs > 4 * lanes else -(-chunks // slabs))

    def part(start: int) -> tuple[Any, Any]:
        def fill(array: Any) -> Any:
            # Rows past the stride are not used, but spare a copy.
            rows = array[start : start + capacity * chunk]
            if len(rows) < capacity * chunk:
                slab = aligned_empty((capacity * chunk, *array.shape[1:]), array.dtype)
                slab[: len(rows)] = rows
                slab[len(rows) : len(rows) + -len(rows) % chunk] = rows[-1:]
                rows = slab
            return rows.reshape(capacity, chunk, *array.shape[1:])

        return jax.tree.map(fill, batch), np.int32(-(-min(stride, size - start) // chunk))

    starts = range(0, max(size, 1), stride)
    outputs = map_lanes(_slab, _Rows(shared, kernel), [part(start) for start in starts])

    def join(*pieces: Any) -> Any:
        flat = [piece.reshape(len(piece) * piece.shape[1], *piece.shape[2:]) for piece in pieces]
        used = [piece[: min(stride, size - start)] for piece, start in zip(flat, starts, strict=True)]
        return np.concatenate(used, out=aligned_empty((size, *flat[0].shape[1:]), flat[0].dtype))

    return jax.tree.map(join, *outputs)
