"""Writing files so that a crash or a full disk leaves the earlier contents whole."""

import contextlib
import errno
import glob
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from snd_jax.errors import InputError


def advice(path: Path, error: OSError) -> str:
    """What to do when `path` cannot be replaced or moved. Windows calls an open file a denied access."""
    if isinstance(error, PermissionError) and os.path.isfile(path):
        return (
            "If it is open in another program, such as Excel, close it there and try again. "
            "Otherwise choose a folder that you may write to."
        )
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space or choose another folder."
    return "Choose another folder."


@contextlib.contextmanager
def replacing(files: Mapping[Path, bytes]) -> Iterator[None]:
    """Write every file beside its place, then run the block, then put each in place in one step."""
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.draft") for path in files}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        yield
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. What was written earlier is untouched. "
            + advice(path, error)
        ) from None
    finally:
        for path in files:  # a killed process leaves its draft behind too
            with contextlib.suppress(OSError):
                for draft in path.parent.glob(f".{glob.escape(path.name)}.*.draft"):
                    draft.unlink()


def write_atomically(path: Path, contents: bytes) -> None:
    """Replace `path` with `contents` in one step, making its folder if need be."""
    with replacing({path: contents}):
        pass
