"""A straight-line program of the one operation x + a·b/d, replayed for a batch. Traced code.

The operations are data, so one short loop is compiled however deep the elimination is.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snd_jax.kernels.pytree import Leaf, pytree, static

# The first slots hold these numbers. The inputs follow, and then the result of each operation.
CONSTANTS = (0.0, 1.0, -1.0)
ZERO, ONE, MINUS_ONE = range(3)
# Only a node whose arms are all zero has a smaller divisor, and its products are zero too.
LEAST_DIVISOR = 1e-300


@pytree
class Program:
    operands: Int[Leaf, "steps 4 width"]  # the slots of x, a, b and d; a step's operations are independent
    outputs: Int[Leaf, " outputs"]
    inputs: int = static()
    start: int = static()  # the slot of the first operation's result

    @property
    def slots(self) -> int:
        """The numbers that one design needs in memory."""
        return self.start + self.operands.size // 4

    @jax.jit
    def __call__(self, inputs: Float[Array, "inputs batch"]) -> Float[Array, "outputs batch"]:
        width, batch = self.operands.shape[2], inputs.shape[1]
        constants = jnp.broadcast_to(np.array(CONSTANTS, inputs.dtype)[:, None], (len(CONSTANTS), batch))
        rest = jnp.zeros((self.slots - len(CONSTANTS) - len(inputs), batch), inputs.dtype)

        def step(carried: tuple[Array, Array], instruction: Any) -> tuple[tuple[Array, Array], None]:
            # Results wait in a small array for the next step, so that no step both reads and writes the
            # memory. They are written into it in place, at an offset of zero that the compiler cannot see:
            # XLA would otherwise split each step over CPU threads, which takes ten times as long.
            operands, slot = instruction
            memory = _write(carried[0], carried[1][:width], slot - width)
            x, a, b, d = (rows(memory, operand) for operand in operands)
            results = x + a * (b / jnp.maximum(d, LEAST_DIVISOR))
            return (memory, _write(carried[1], results, jnp.minimum(slot, 0))), None

        memory = jnp.concatenate([constants, inputs, rest])
        carried = memory, memory[self.start - width : self.start + 1]
        slots = jnp.arange(self.start, self.slots, width, dtype=np.int32)
        # The last step is empty, so its results need no storing.
        return rows(lax.scan(step, carried, (self.operands, slots))[0][0], self.outputs)

    def on_host(self, inputs: Float[np.ndarray, "inputs batch"]) -> Float[np.ndarray, "outputs batch"]:
        """The same in NumPy, which for a design or two is quicker than compiling."""
        memory, width = np.zeros((self.slots, inputs.shape[1])), self.operands.shape[2]
        memory[: len(CONSTANTS)] = np.array(CONSTANTS)[:, None]
        memory[len(CONSTANTS) :][: len(inputs)] = inputs
        for slot, operands in zip(
            range(self.start, self.slots, width), np.asarray(self.operands), strict=True
        ):
            x, a, b, d = memory[operands]
            memory[slot : slot + width] = x + a * (b / np.maximum(d, LEAST_DIVISOR))
        return memory[np.asarray(self.outputs)]


def rows(array: Array, indices: Int[Array, " k"]) -> Array:
    """`array[indices]` for indices that are known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _write(array: Array, block: Array, row: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, block, row, 0, allow_negative_indices=False)
