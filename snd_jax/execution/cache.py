"""Upkeep of JAX's folder of compiled programs.

JAX writes an entry in place and never replaces it, so one that a crash or a full disk has cut short would
cost a warning and a compilation in every later run. Nor does JAX limit the folder's size by default.
"""

import contextlib
import functools
import importlib
import os
import zlib
from pathlib import Path

MOST_BYTES = 2**29
# The time of this file says up to when the entries have been checked.
STAMP = ".snd-checked"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def _is_whole(entry: bytes) -> bool:
    """Whether the entry decompresses. JAX uses Zstandard if Python has it, and otherwise zlib."""
    for name in ("compression.zstd", "zstandard") if entry.startswith(_ZSTD_MAGIC) else (zlib.__name__,):
        try:
            importlib.import_module(name).decompress(entry)
        except ImportError:
            continue
        except Exception:  # each library has an error type of its own
            return False
        break
    return True


def tidy(folder: Path, most_bytes: int | None) -> None:
    """Delete the entries that are damaged, and then the least recently used beyond `most_bytes`."""
    stamp = folder / STAMP
    try:
        checked = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
        entries = [entry for entry in os.scandir(folder) if entry.name.endswith("-cache")]
    except OSError:
        return  # the folder is absent, remote or read-only
    kept = []
    for entry in entries:
        with contextlib.suppress(OSError):  # another run may be tidying too
            status = entry.stat()
            if status.st_mtime >= checked and not _is_whole(Path(entry).read_bytes()):
                os.unlink(entry)
            else:
                kept.append((max(status.st_atime, status.st_mtime), status.st_size, entry.path))
    total = 0
    for _, size, path in sorted(kept, reverse=True):
        total += size
        if most_bytes is not None and total > most_bytes:
            with contextlib.suppress(OSError):
                os.unlink(path)


tidy_once = functools.cache(tidy)
