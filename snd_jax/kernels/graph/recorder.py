"""Records arithmetic as a `Program`, with each operation in the earliest step that has room. Host code."""

from array import array
from collections.abc import Sequence

import numpy as np

from snd_jax.kernels.graph.program import CONSTANTS, ONE, ZERO, Program

Term = tuple[int, int, int]
"""The slots of a, b and d in a·b/d."""

# A longer sum is split into a tree of such chains, so that it takes few steps.
LONGEST_CHAIN = 4
# The number of steps is a multiple of this, so that small networks share compiled programs.
STEP_MULTIPLE = 16


class TooDenseError(Exception):
    """Eliminating the network takes more operations than allowed."""


class Recorder:
    """Values are named by their slots. Input i is in slot `inputs[i]`."""

    def __init__(self, inputs: int, width: int, most: float) -> None:
        self.inputs = range(len(CONSTANTS), len(CONSTANTS) + inputs)
        self._width, self._most = width, most
        self._first = -(-self.inputs.stop // width)
        self._used = [width] * self._first + [0]
        self._next = [self._first] * (self._first + 1)  # a step itself if it has room, or else a later one
        self._records = array("i")

    def add(self, x: int, a: int, b: int = ONE, d: int = ONE) -> int:
        """The slot of x + a·b/d."""
        following, used, width = self._next, self._used, self._width
        step = max(x, a, b, d) // width + 1
        while following[step] != step:
            following[step] = following[following[step]]
            step = following[step]
        if step == len(used) - 1:
            if step * width > self._most:
                raise TooDenseError
            used.append(0)
            following.append(step + 1)
        slot = step * width + used[step]
        used[step] += 1
        if used[step] == width:
            following[step] = step + 1
        self._records.extend((slot, x, a, b, d))
        return slot

    def total(self, terms: Sequence[Term]) -> int:
        """The slot of the sum of `terms`."""
        while len(terms) > LONGEST_CHAIN:
            starts = range(0, len(terms), LONGEST_CHAIN)
            terms = [(self.total(terms[start : start + LONGEST_CHAIN]), ONE, ONE) for start in starts]
        result = ZERO
        for a, b, d in sorted(terms, key=max):
            result = a if result == ZERO and b == d == ONE else self.add(result, a, b, d)
        return result

    def sum(self, slots: Sequence[int]) -> int:
        return self.add(*slots) if len(slots) == 2 else self.total([(slot, ONE, ONE) for slot in slots])

    def program(self, outputs: Sequence[int]) -> Program:
        steps = -(-(len(self._used) - self._first) // STEP_MULTIPLE) * STEP_MULTIPLE
        start, records = self._first * self._width, np.array(self._records, np.int32).reshape(-1, 5)
        operands = np.full((steps * self._width, 4), ONE, np.int32)
        operands[records[:, 0] - start] = records[:, 1:]
        by_step = operands.reshape(steps, self._width, 4).swapaxes(1, 2)
        return Program(np.ascontiguousarray(by_step), np.array(outputs, np.int32), len(self.inputs), start)
