"""When a public function fails on an argument of the wrong kind, say which argument and what it must be.

The kinds are read from the function's annotations, and only after the call has failed. So a call that works
is never refused and costs nothing more, and an error that no argument explains is raised as it is.
"""

import functools
import inspect
import os
import reprlib
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from typing import Any, TypeVar, cast

from snd_jax.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

# The kinds of what builders take through `**options`, where there is no annotation.
OPTIONS = {"names": Sequence[str] | None}
LARGEST_WHOLE = 2**63 - 1


def explained(function: F) -> F:
    """`function`, raising an InputError in place of an error that an argument of the wrong kind explains."""

    @functools.wraps(function)
    def explaining(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError, LookupError, OverflowError) as error:
            if message := _mistake(function, arguments, options):
                raise InputError(message) from error
            raise

    return cast(F, explaining)


def _mistake(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> str | None:
    try:
        given = inspect.signature(function).bind(*arguments, **options).arguments | options
    except TypeError:  # Python's own message names an argument that is missing or unknown
        return None
    hints = OPTIONS | inspect.get_annotations(function)
    for name, value in given.items():
        if name in hints and (kind := _wanted(hints[name], value)):
            shown = "a number this large" if _is_huge(value) else reprlib.repr(value)
            return f"`{name}` must be {kind}, not {shown}."
    return None


def _is_huge(value: Any) -> bool:
    return isinstance(value, int) and abs(value) > LARGEST_WHOLE


def _wanted(hint: Any, value: Any) -> str | None:
    """What `hint` asks for, in words, if `value` is clearly something else."""
    origin, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return _wanted_of_any(parts, value)
    if getattr(hint, "__name__", None) == "ArrayLike":
        return _wanted_array(value)
    if hint is types.NoneType:
        return None if value is None else "None"
    if hint in (int, float):
        fits = hasattr(value, "__index__" if hint is int else "__float__") and not _is_huge(value)
        return None if fits else "a whole number" if hint is int else "a number"
    if origin in (Sequence, list, tuple):
        if not isinstance(value, Sized) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
            return "a list"
        if origin is tuple and parts and ... not in parts and len(value) != len(parts):
            return f"a list of {len(parts)} entries"
        kinds = (_wanted(parts[0], item) for item in value) if parts and origin is not tuple else ()
        return next((f"a list in which each entry is {kind}" for kind in kinds if kind), None)
    if origin in (Mapping, dict):
        return None if hasattr(value, "keys") else "a dict"
    if origin is Callable:
        return None if callable(value) else "a function"
    if hint is str:
        return None if isinstance(value, str) else "text"
    if inspect.isclass(hint) and issubclass(hint, os.PathLike):
        return None if isinstance(value, os.PathLike) else "a path"
    if inspect.isclass(hint) and hint.__module__.startswith("snd_jax."):
        return None if hint in type(value).__mro__ else f"a {hint.__name__}"
    return None


def _wanted_of_any(hints: Sequence[Any], value: Any) -> str | None:
    from numpy.typing import ArrayLike

    # Where ArrayLike is itself a union, its members are spread over this one.
    members = set(typing.get_args(ArrayLike)) or {ArrayLike}
    if members <= set(hints):
        kinds = [_wanted_array(value), *(_wanted(hint, value) for hint in hints if hint not in members)]
    else:
        kinds = [_wanted(hint, value) for hint in hints]
    return " or ".join(dict.fromkeys(map(str, kinds))) if all(kinds) else None


def _wanted_array(value: Any) -> str | None:
    import numpy as np

    try:
        fits = value is not None and np.asarray(value, complex) is not None
    except (TypeError, ValueError, OverflowError) as error:
        fits = "Tracer" in type(error).__name__ or hasattr(value, "shape")
    return None if fits else "numbers in rows of equal length"
