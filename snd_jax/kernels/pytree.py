"""Frozen dataclasses that pass through `jit` as arguments, and the precision of their arrays."""

import contextvars
import dataclasses
from typing import Any, TypeVar, cast, dataclass_transform

import jax
import numpy as np
from jax.typing import DTypeLike

from snd_jax.errors import InputError

T = TypeVar("T")

Leaf = Any
"""An array in a pytree: NumPy while it is set up, JAX after `on_device`."""


def static(**options: Any) -> Any:
    """A field that is part of the compiled program: a size, a sparsity pattern or a choice. Hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


def static_names() -> Any:
    """A static tuple of names that only host code reads. Compiled code may use their number."""
    return dataclasses.field(metadata={"static": True, "names": True})


_blanking = contextvars.ContextVar("blanking", default=False)


def without_names(tree: T) -> T:
    """`tree` with its `static_names()` blank, so that trees which differ only in those share a program."""
    token = _blanking.set(True)
    try:
        leaves, structure = jax.tree.flatten(tree)
    finally:
        _blanking.reset(token)
    return cast(T, jax.tree.unflatten(structure, leaves))


@dataclass_transform(frozen_default=True, field_specifiers=(static, static_names, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, unless `static()`, are traced arrays."""
    # Not `register_dataclass`: its structures compare equal across classes whose fields match, and `jit`
    # then runs the program of one class for another.
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fixed = [field.name for field in dataclasses.fields(frozen) if field.metadata.get("static")]
    traced = [field.name for field in dataclasses.fields(frozen) if field.name not in fixed]
    named = [field.name for field in dataclasses.fields(frozen) if field.metadata.get("names")]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        choices = {name: getattr(node, name) for name in fixed}
        if named and _blanking.get():
            choices |= {name: ("",) * len(choices[name]) for name in named}
        return [getattr(node, name) for name in traced], tuple(choices.values())

    def unflatten(choices: tuple[Any, ...], children: Any) -> T:
        return frozen(**dict(zip(fixed + traced, (*choices, *children), strict=True)))

    jax.tree_util.register_pytree_node(frozen, flatten, unflatten)
    return frozen


@pytree
class HostArray:
    """Numbers that only host code reads, such as `explain`, kept in float64 whatever the working precision.

    As a leaf they follow their criterion through `jit`, and new numbers cause no new compilation.
    """

    bits: Leaf  # uint32, with a last axis of 2

    @classmethod
    def of(cls, numbers: Any) -> "HostArray":
        return cls(np.array(numbers, np.float64, order="C")[..., None].view(np.uint32))

    @property
    def numbers(self) -> np.ndarray[Any, Any]:
        return np.ascontiguousarray(jax.device_get(self.bits)).view(np.float64)[..., 0]


def require_precision(dtype: DTypeLike | None) -> np.dtype[Any]:
    """The working precision: float64, which JAX must have switched on, unless float32 is named."""
    try:
        chosen = np.dtype(np.float64 if dtype is None else dtype)
    except TypeError:
        raise InputError(f"`dtype` must be float64 or float32, not {dtype!r}.") from None
    if chosen not in (np.float32, np.float64):
        raise InputError(f"`dtype` must be float64 or float32, not {chosen}.")
    if chosen == np.float64 and not jax.config.read("jax_enable_x64"):
        raise InputError(
            "snd_jax works in float64, which JAX has switched off. Start your program with "
            'jax.config.update("jax_enable_x64", True), or pass dtype="float32" to accept single precision.'
        )
    return chosen


def on_device(tree: T, dtype: DTypeLike | None = None) -> T:
    """`tree` with its arrays on the device, and its real numbers in the working precision."""
    chosen = require_precision(dtype)

    def place(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(chosen) if leaf.dtype.kind == "f" else leaf
        array = np.asarray(leaf)
        return jax.device_put(array.astype(chosen) if array.dtype.kind == "f" else array)

    with jax.ensure_compile_time_eval():
        return jax.tree.map(place, tree)
