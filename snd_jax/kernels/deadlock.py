"""Keep batched LAPACK calls from deadlocking the CPU's thread pool, on JAX before 0.11.2.

There jaxlib shares out a large stack of matrices over the pool, and waits for it from inside that pool. Two
such calls at once can leave no thread to do the work. A stack below a certain number of operations is not
shared out, so a large one has to go through in groups that small.

The size of a stack is known only after every `vmap` and `grad`, which a user may apply outside our code. So
`deadlock_free` only marks the operations of a function, with metadata that those transformations keep, and
the groups are formed when a marked operation is lowered. Other JAX code in the process is lowered as ever.
"""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
T = TypeVar("T")

CAN_HANG = jax.__version_info__ < (0, 11, 2)
SHARED_FROM = 200_000
MARK = "snd_in_groups"
# jaxlib reckons at most this many operations per m n min(m, n), for each real m × n matrix.
OPERATIONS = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "svd": 25, "eigh": 25} | dict.fromkeys(
    ("qr", "householder_product", "ormqr", "eig", "schur", "hessenberg", "tridiagonal", "tridiagonal_solve"),
    100,
)

_installing = threading.Lock()


def deadlock_free(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with its stacks of matrices sent to LAPACK in groups that cannot hang."""

    @functools.wraps(function)
    def marked(*arguments: P.args, **options: P.kwargs) -> T:
        if jax.default_backend() != "cpu":
            return function(*arguments, **options)
        with _installing:
            _install()
        with set_xla_metadata(**{MARK: "true"}):
            return function(*arguments, **options)

    return marked if CAN_HANG else function


@functools.cache
def _install() -> None:
    # These tables are private, but they are read only in the few releases that can hang, which cannot change.
    from jax._src.interpreters import mlir

    for name, factor in OPERATIONS.items():
        primitive = getattr(lax.linalg, f"{name}_p")
        plain = mlir._platform_specific_lowerings["cpu"].get(primitive) or mlir._lowerings[primitive]
        rule = functools.partial(_lower, primitive, factor, plain.rule)
        mlir.register_lowering(primitive, rule, platform="cpu", inline=plain.inline)


def _lower(primitive: Any, factor: int, plain: Any, context: Any, *operands: Any, **parameters: Any) -> Any:
    """The `plain` lowering of a primitive, or a loop over groups if it is marked and its stack is large."""
    from jax.interpreters import mlir

    if MARK not in (getattr(context.jaxpr_eqn_ctx, "xla_metadata", None) or ()):
        return plain(context, *operands, **parameters)
    matrices = max(context.avals_in, key=lambda operand: operand.ndim)
    batch, depth = matrices.shape[:-2], matrices.ndim - 2
    entries = max(math.prod(operand.shape[depth:]) for operand in context.avals_in)
    operations = factor * entries * min(matrices.shape[-2:]) * (4 if matrices.dtype.kind == "c" else 1)
    group, count = max((SHARED_FROM - 1) // max(operations, 1), 1), math.prod(batch)
    if count <= group:
        return plain(context, *operands, **parameters)

    def in_groups(*stacks: jax.Array) -> Any:
        flat = [stack.reshape(count, *stack.shape[depth:]) for stack in stacks]
        size = 1 << group.bit_length() - 1  # a power of two, which divides most chunks
        outputs = lax.map(lambda parts: primitive.bind(*parts, **parameters), flat, batch_size=size)
        return jax.tree.map(lambda output: output.reshape(*batch, *output.shape[1:]), outputs)

    return mlir.lower_fun(in_groups, multiple_results=primitive.multiple_results)(context, *operands)
