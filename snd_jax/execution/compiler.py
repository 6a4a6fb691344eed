"""`jax.jit` with the compiler options that suit these programs. Only for outermost calls."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from snd_jax.execution.chunks import on_cpu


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


@functools.lru_cache(maxsize=32)
def jit(function: Callable[..., Any]) -> Any:
    """`function` compiled, with float32 products in full precision where NVIDIA cards default to TF32."""

    @functools.wraps(function)
    def precise(*arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    return jax.jit(precise, compiler_options=_accepted())
