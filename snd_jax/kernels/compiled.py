"""Compile sequential loops with Numba. The machine code is cached on disk where a folder can be written.

The loops allocate nothing, so Numba's reference counting is left out. That makes them quicker to compile
and to run. They divide by zero as NumPy does.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: F) -> F:
    """A loop that Python calls. It releases the interpreter's lock while it runs."""
    try:
        return cast(F, numba.njit(function, cache=True, nogil=True, **_OPTIONS))
    except RuntimeError:  # there is nowhere to keep the cache
        return cast(F, numba.njit(function, nogil=True, **_OPTIONS))


def inner(function: F) -> F:
    """A function that only compiled loops call."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(F, numba.njit(function, **options))
