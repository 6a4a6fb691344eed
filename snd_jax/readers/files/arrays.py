"""Arrays from NumPy's and MATLAB's binary files. Nothing is ever unpickled."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from snd_jax.errors import InputError, listed, suggest
from snd_jax.readers.files.text import ZIP, first_bytes

MAX_ARRAY_BYTES = 2**30
MAX_ENTRIES = 100_000_000
SUFFIXES = (".npy", ".npz", ".mat")

_SPARSE_PARTS = {"format", "shape", "data"}
_MATLAB_OTHERS = ("cell", "struct", "object", "char", "function", "opaque")


def read_array(path: Path, name: str | None, *, gaps: bool = False) -> np.ndarray:
    """A finite real array of one or two axes. `name` may be left out if the file holds only one.

    With `gaps`, it may hold NaN and inf, and have further axes.
    """
    start = first_bytes(path, MAX_ARRAY_BYTES, "Save the one matrix alone, or reduce the model.")
    if path.suffix.lower() == ".mat":
        return _checked(_matlab(path, name, start), gaps)
    with _damage_explained("NumPy", "numpy.save or numpy.savez"):
        if start.startswith(ZIP):
            return _checked(_archive(path, name), gaps)
        if name:
            raise InputError(f"a .npy file holds one array, with no name. Remove ':{name}'.")
        with path.open("rb") as file:
            return _checked(_npy(file), gaps)


@contextmanager
def _damage_explained(kind: str, writer: str) -> Iterator[None]:
    """The loaders report a damaged file with many kinds of exception."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"not a readable {kind} file ({error}). Save it again with {writer}.") from None


def _npy(file: IO[bytes]) -> np.ndarray:
    npy = np.lib.format
    header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise InputError(
            "it holds pickled Python objects, which are never loaded. Save numpy.asarray(x, dtype=float)."
        )
    _check_size(shape)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _archive(path: Path, name: str | None) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        names = [part.removesuffix(".npy") for part in archive.namelist() if part.endswith(".npy")]
        if name is not None or not _SPARSE_PARTS.issubset(names):
            with archive.open(_pick(path, name, names) + ".npy") as file:
                return _npy(file)

    from scipy.sparse import load_npz

    sparse = load_npz(path)
    _check_size(sparse.shape)
    return sparse.toarray()


def _matlab(path: Path, name: str | None, start: bytes) -> np.ndarray:
    if start.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError(
            "MATLAB's v7.3 (HDF5) format and Octave's text format are not read. "
            f"Save it again with save('{path.name}', '{name or 'A'}', '-v7')."
        )

    from scipy.io import loadmat

    with _damage_explained("MATLAB", "save(..., '-v7')"):
        stored, has_objects = _matlab_variables(path)
        if has_objects and name not in stored and (name or not stored):
            raise InputError(
                f"it holds no array{f' named {name!r}' if name else ''}. MATLAB's objects, such as a string, "
                f"a table or an ss model, are not read: save the matrix alone. {suggest(name or '', stored)}"
            )
        name = _pick(path, name, list(stored))
        shape, kind = stored[name]
        if kind in _MATLAB_OTHERS:
            raise InputError(
                f"{name!r} is a MATLAB {kind}. Save the matrix as a numeric variable of its own."
            )
        _check_size(shape)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The default value for `spmatrix`")  # either kind will do
            array = loadmat(path, variable_names=[name])[name]
        return array.toarray() if hasattr(array, "toarray") else array


def _matlab_variables(path: Path) -> tuple[dict[str, Any], bool]:
    """The shape and the class of each variable, and whether there are objects too, which have no shape."""
    from scipy.io.matlab import varmats_from_mat, whosmat

    entries, has_objects = [], False
    try:
        entries = whosmat(path)
    except TypeError:  # SciPy stops at the first object, so the variables are listed one at a time
        with path.open("rb") as file:
            for _, variable in varmats_from_mat(file):
                try:
                    entries += whosmat(variable)
                except TypeError:
                    has_objects = True
    return {entry[0]: entry[1:] for entry in entries if not entry[0].startswith("__")}, has_objects


def _pick(path: Path, name: str | None, names: list[str]) -> str:
    if not names:
        raise InputError("it holds no arrays. Save the matrix in it.")
    if name is None and len(names) > 1:
        raise InputError(f'it holds {listed(names)}. Pick one, as in "{path.name}:{names[0]}".')
    if name is not None and name not in names:
        raise InputError(f"no array named {name!r}. {suggest(name, names)}")
    return name or names[0]


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"shape {tuple(map(int, shape))} is more than {MAX_ENTRIES:,} entries, and matrices are held "
            "dense. Reduce the model."
        )


def _checked(array: np.ndarray, gaps: bool) -> np.ndarray:
    if array.dtype.kind not in "biufc":
        raise InputError(f"it holds {array.dtype} values, not numbers. Save a plain numeric array.")
    array = np.atleast_1d(array)
    if (array.ndim > 2 and not gaps) or array.size == 0:
        raise InputError(f"the array has shape {array.shape}. Save a vector or a matrix that is not empty.")
    for faulty, fix in [
        (~np.isfinite(array) & (not gaps), "is not finite. Replace it with a number."),
        (np.iscomplex(array), "is complex. Save a real matrix."),
    ]:
        if faulty.any():
            at = np.unravel_index(faulty.argmax(), array.shape)
            where = f"row {at[0] + 1}, column {at[1] + 1}" if array.ndim == 2 else f"entry {at[0] + 1}"
            raise InputError(f"{where} (counting from 1): {array[at]} {fix}")
    return np.ascontiguousarray(array.real, dtype=np.float64)
