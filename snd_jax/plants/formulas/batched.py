"""Many formulas as one JAX function. Those of the same form share their operations, so it stays short."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from snd_jax.plants.formulas.formula import Formula
from snd_jax.plants.formulas.operations import in_jax


def traced(formulas: Sequence[Formula], x: Any) -> Any:
    """The value of each formula, `(..., formulas)`, for the variables `x` of shape `(..., variables)`."""
    import jax.numpy as jnp

    operations, alike = in_jax(), defaultdict(list)
    for number, formula in enumerate(formulas):
        alike[tuple((step.operation, step.operands, step.varies) for step in formula.steps)].append(number)
    columns = [x[..., :0]]
    for numbers in alike.values():
        values: list[Any] = []
        for steps in zip(*(formulas[number].steps for number in numbers), strict=True):
            if (operation := steps[0].operation) is not None:
                values.append(operations[operation](*(values[at] for at in steps[0].operands)))
            elif steps[0].varies:
                values.append(x[..., np.array([step.variable for step in steps])])
            else:
                constants = jnp.asarray([step.number for step in steps], x.dtype)
                values.append(jnp.broadcast_to(constants, (*x.shape[:-1], len(steps))))
        columns.append(values[-1])
    order = np.array([number for numbers in alike.values() for number in numbers], int)
    return jnp.concatenate(columns, axis=-1)[..., np.argsort(order)]
