"""How many designs go through a kernel at once, and the loops that walk a batch in such chunks."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from snd_jax.errors import InputError

T = TypeVar("T")

# A CPU chunk should stay in one core's second-level cache. A GPU chunk should be large, and takes this share
# of the device's memory, which leaves room for the copies that the compiler makes.
CPU_BYTES = 2**19
CPU_MOST = 2**11
GPU_SHARE = 1 / 16
GPU_MOST = 2**18
# The chunks of a GPU, below the largest that fits. Each is a compilation; none takes more than four turns.
LADDER = (2**6, 2**9, 2**12, 2**15)

_halvings = 0


def _platform() -> str:
    return jax.default_backend()


def on_cpu() -> bool:
    """Whether work is sized for a CPU, as it is when that is the default device."""
    return _platform() == "cpu"


def chunk_size(footprint: int, *, least: int = 1) -> int:
    """Designs per chunk, a power of two, when each needs `footprint` numbers of working memory.

    `least` is for kernels that vectorise over the batch, for which a narrow chunk costs more than a cache
    miss. On a GPU the answer is a ceiling, which `fitted` lowers to suit the batch.
    """
    if on_cpu():
        room, most = CPU_BYTES, CPU_MOST
    else:
        memory = jax.local_devices()[0].memory_stats() or {}
        room, most = int(memory.get("bytes_limit", 2**32) * GPU_SHARE), GPU_MOST
    fitting = max(min(room // (8 * max(footprint, 1)), most), least)
    return max(1 << (fitting.bit_length() - 1) >> _halvings, 1)


def fitted(chunk: int, batch: int) -> int:
    """The chunk in which a lane takes `batch` designs, when up to `chunk` fit. On a CPU it is `chunk`.

    On a GPU it is the largest shape of the ladder that the batch fills at least half, or else the smallest.
    """
    if on_cpu():
        return chunk
    most = 1 << (int(chunk).bit_length() - 1)  # so that a ceiling which follows the batch has few values too
    shapes = [shape for shape in LADDER if shape < most] + [most]
    return max((shape for shape in shapes if shape <= 2 * batch), default=shapes[0])


def staggered(chunk: int) -> int:
    """A slightly longer chunk for a CPU, where rows a power of two apart compete for the same cache sets."""
    return chunk + 16 if on_cpu() and chunk % 64 == 0 else chunk


def is_exhaustion(error: Exception) -> bool:
    """Whether `error` says that the device ran out of memory. JAX has two types and two wordings for it."""
    if isinstance(error, InputError) or not isinstance(error, jax.errors.JaxRuntimeError | ValueError):
        return False
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def halve_on_exhaustion(error: Exception) -> None:
    """Halve all later chunks if `error` says that the device ran out of memory; otherwise raise it."""
    global _halvings
    if not is_exhaustion(error):
        raise error
    if 1 << _halvings >= GPU_MOST:
        _halvings = 0
        raise InputError(
            "The device has too little memory for even one design. Use fewer samples or a smaller plant, "
            "or run with --device cpu."
        ) from error
    _halvings += 1


def retrying(work: Callable[[], T]) -> T:
    """`work()`, again with smaller chunks for as long as the device runs out of memory."""
    while True:
        try:
            return work()
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            halve_on_exhaustion(error)


def map_chunks(kernel: Callable[[Any], T], batch: Any, chunk: int) -> T:
    """`kernel` over the leading axis of the arrays in `batch`, a chunk at a time. Differentiable."""
    size = len(jax.tree.leaves(batch)[0])
    if size <= chunk:
        return kernel(batch)
    if not on_cpu():
        chunk = -(-size // -(-size // chunk))  # equal chunks, since this size is compiled for in any case

    def fold(array: Array) -> Array:
        padding = [(0, -size % chunk)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(-1, chunk, *array.shape[1:])

    chunks = lax.map(kernel, jax.tree.map(fold, batch))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:size], chunks)


def map_first(kernel: Callable[[Any], T], chunks: Any, used: Array) -> T:
    """`kernel` on the first `used` chunks only, so that one program serves every batch size."""

    def chunk(index: Any) -> Any:
        return jax.tree.map(lambda array: array[index], chunks)

    def step(index: Array, outputs: T) -> T:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), outputs, traced(chunk(index)))

    traced = jax.jit(kernel)  # traced once, for the shapes and for the loop
    count = len(jax.tree.leaves(chunks)[0])
    shapes = jax.eval_shape(traced, chunk(0))
    empty = jax.tree.map(lambda part: jnp.zeros((count, *part.shape), part.dtype), shapes)
    return lax.fori_loop(0, used, step, empty)
