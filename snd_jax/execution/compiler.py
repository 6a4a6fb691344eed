"""`jax.jit` with the compiler options that suit these programs. Only for outermost calls."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from snd_jax.execution.chunks import on_cpu
from snd_jax.kernels.deadlock import deadlock_free

P = ParamSpec("P")
T = TypeVar("T")


def _options() -> dict[str, Any]:
    if not on_cpu():
        return {}
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if jax.__version_info__ < (0, 11):
        # The older code generator compiles in half the time, to code that is as fast. Later versions lack it.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


@functools.cache
def _accepted() -> dict[str, Any]:
    """The options, or none if this version of the compiler no longer knows them."""
    try:
        jax.jit(lambda: None, compiler_options=_options()).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _options()


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """`function` as the package traces it: `deadlock_free`, and with float32 products in full.

    NVIDIA cards default to TF32, which keeps 10 bits.
    """

    @functools.wraps(function)
    def precise(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return deadlock_free(precise)


@functools.lru_cache(maxsize=32)
def jit(function: Callable[..., Any]) -> Any:
    return jax.jit(full_precision(function), compiler_options=_accepted())
