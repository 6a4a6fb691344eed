"""Compile sequential loops with Numba, and keep their machine code on disk.

The cache only ever saves time. If it cannot be written, is damaged or is out of date, the loop is compiled
again. Numba's own cache raises an error in the first two cases, and it does not notice a change in a callee
or a constant from another file.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, serialize

from snd_jax.kernels import cache_misses

F = TypeVar("F", bound=Callable[..., Any])

# Loops divide by zero as NumPy does. Without reference counting they compile and run more quickly.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: F, *, allocates: bool = False, reorders: bool = False) -> F:
    """A loop that Python calls. It releases the interpreter's lock while it runs.

    Only a loop that `allocates` may make arrays. One that `reorders` its sums can use the CPU's vector units.
    """
    fastmath = {"reassoc", "contract"} if reorders else False
    options: dict[str, Any] = {**_OPTIONS, "_nrt": allocates, "fastmath": fastmath}
    loop: Any = numba.njit(function, nogil=True, **options)
    with contextlib.suppress(RuntimeError, OSError):  # there is nowhere to keep a cache
        loop._cache = _Cache(function)
    return cast(F, loop)


def is_compiled(loop: Any) -> bool:
    """Whether a `compiled` loop is in memory or on disk, so that its first call will be quick."""
    with contextlib.suppress(Exception):  # as for any other use of the cache
        files = loop._cache._cache_file
        return bool(loop.signatures) or any(files.load(key) for key in files._files._load_index())
    return bool(loop.signatures)


def inner(function: F) -> F:
    """A function that only compiled loops call."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(F, numba.njit(function, **options))


class _Cache(caching.FunctionCache):
    """Numba's cache, in which any failure is a miss."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedEntries(self._cache_file, function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        loaded = None
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle raises a dozen kinds
            with contextlib.suppress(OSError):
                self.flush()
        if loaded is None:
            cache_misses.record()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


class _CheckedEntries:
    """Numba's files of one loop. Each entry has a hash of its code, its key and its sources.

    Numba writes its index before the entry, so after a failed write the index names some older entry.
    """

    def __init__(self, files: Any, function: Any) -> None:
        self._files, self._function, self.flush = files, function, files.flush

    def _hash(self, key: Any, code: bytes) -> bytes:
        sources = sorted({_file_hash(__file__), *_sources(self._function, set())})
        return hashlib.sha256(repr((key, sources)).encode() + code).digest()

    def save(self, key: Any, data: Any) -> None:
        code = serialize.dumps(data)
        self._files.save(key, (self._hash(key, code), code))

    def load(self, key: Any) -> Any:
        entry = self._files.load(key)
        return pickle.loads(entry[1]) if entry and entry[0] == self._hash(key, entry[1]) else None


@functools.cache
def _file_hash(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _sources(function: Any, seen: set[Any]) -> Iterator[str]:
    """The hashes of the files of `function` and of its callees, and the constants that they read."""
    seen.add(function)
    yield _file_hash(inspect.getfile(function))
    names = set(_names(function.__code__))
    modules = [item for name in names if inspect.ismodule(item := function.__globals__.get(name))]
    for scope in (function.__globals__, *(vars(module) for module in modules if module is not np)):
        for name in names & scope.keys():
            item = getattr(scope[name], "py_func", scope[name])
            if inspect.isfunction(item) and item not in seen:
                yield from _sources(item, seen)
            elif isinstance(item, int | float | str | tuple | np.generic | np.ndarray):
                yield f"{name} = {item.tolist() if isinstance(item, np.ndarray) else item!r}"
            elif inspect.isclass(item) and issubclass(item, tuple):
                yield f"{name}{getattr(item, '_fields', ())}"


def _names(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that `code` names, in its nested functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
