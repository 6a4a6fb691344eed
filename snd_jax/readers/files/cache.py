"""Parse a file once, however many runs of a sweep name it."""

import hashlib
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from snd_jax.errors import InputError, located
from snd_jax.readers.files.cells import MAX_TABLE_BYTES
from snd_jax.readers.files.text import first_bytes

T = TypeVar("T")

MOST_KEPT = 6

_kept: dict[Hashable, tuple[Any, list[warnings.WarningMessage]]] = {}


def cached(path: Path, options: Hashable, parse: Callable[[], T]) -> T:
    """The result of `parse`, reused while the file's contents and `options` stay the same.

    The warnings of the first reading are given again each time. The caller must not change the result.
    """
    with located(path):
        first_bytes(path, MAX_TABLE_BYTES, "Save the table alone, or one section of the plant.")
        try:
            key = (path, options, hashlib.blake2b(path.read_bytes()).digest())
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror}).") from None
    if key not in _kept:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            _kept[key] = parse(), caught
        if len(_kept) > MOST_KEPT:
            del _kept[next(iter(_kept))]
    result, caught = _kept[key]
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return result
