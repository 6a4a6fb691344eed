"""Writing files so that a crash or a full disk leaves the earlier contents whole."""

import contextlib
import os
from pathlib import Path

from snd_jax.errors import InputError


def write_atomically(path: Path, contents: bytes) -> None:
    """Replace `path` with `contents` in one step, making its folder if need be."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. What was written earlier is untouched. "
            "Free some space or choose another folder; --resume then continues."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
