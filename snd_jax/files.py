"""Output that survives a crash, a full disk, a second run and a reader that has gone away."""

import contextlib
import errno
import glob
import os
import shutil
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from snd_jax.errors import InputError, InputWarning, listed

LOCK = ".snd.lock"
# What a file system answers if it has no locks, as some on clusters do not.
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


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
def locked(folder: str | Path | None) -> Iterator[None]:
    """Make `folder` if need be, and keep other runs out of it during the block. None locks nothing.

    The operating system holds the lock, and releases it when the process ends, even if it is killed.
    """
    if folder is None:
        yield
        return
    import filelock

    file = Path(folder, LOCK)
    lock = filelock.FileLock(file, timeout=0)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder}: another run is using this folder. Wait for it to end, or choose another with --out."
        ) from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise InputError(
                f"{folder}: cannot be written: {error.strerror}. {advice(file.parent, error)}"
            ) from None
        message = f"{folder}: its file system has no locks, so make sure that no other run uses this folder."
        warnings.warn(message, InputWarning, stacklevel=3)
    try:
        yield
    finally:
        # Removed while it is held, since afterwards it may be the next run's. Windows removes it on release.
        with contextlib.suppress(OSError):
            file.unlink()
        lock.release()


def write_together(files: Mapping[Path, bytes], moves: Mapping[Path, Path] | None = None) -> None:
    """Make the `moves` and replace the `files`, all of them or none.

    Every file is first written beside its place, and then put there in one step. If a step fails or is
    interrupted, those before it are undone.
    """
    moves = moves or {}
    undo: list[tuple[Path, Path | None]] = []  # each place that was changed, and where its contents now are
    try:
        for path, contents in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with _beside(path, "new").open("wb") as file:
                file.write(contents)
                file.flush()
                os.fsync(file.fileno())
        for path, target in moves.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            undo.append((path, target))
            path.replace(target)
        for path in files if len(files) + len(moves) > 1 else ():
            undo.append((path, _spare(path) if os.path.lexists(path) else None))
        for path in files:
            _beside(path, "new").replace(path)
    except BaseException as error:
        stuck = _undone([step for step in undo if step[0] in moves or not _beside(step[0], "new").exists()])
        if not isinstance(error, OSError):
            raise
        state = (
            f"{listed(stuck)} could not be put back." if stuck else "What was written earlier is untouched."
        )
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. {state} {advice(path, error)}"
        ) from None
    finally:
        for path in files:  # a killed process leaves its drafts behind too
            with contextlib.suppress(OSError):
                for draft in path.parent.glob(f".{glob.escape(path.name)}.*.draft"):
                    draft.unlink()
        for target in moves.values():
            with contextlib.suppress(OSError):  # only folders that a failure left empty
                target.parent.rmdir()
                target.parent.parent.rmdir()


def _beside(path: Path, kind: str) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}-{kind}.draft")


def _spare(path: Path) -> Path:
    """A copy of `path` beside it. A link will not do: Windows cannot delete a link to a file that is open."""
    return Path(shutil.copy2(path, _beside(path, "old"), follow_symlinks=False))


def _undone(steps: list[tuple[Path, Path | None]]) -> list[str]:
    """Put back what each place held, the last first. Returns the names of those where that failed."""
    stuck = []
    for path, earlier in reversed(steps):
        try:
            if earlier is None:
                path.unlink(missing_ok=True)
            elif os.path.lexists(earlier):
                earlier.replace(path)
        except OSError:
            stuck.append(path.name)
    return stuck


def write_atomically(path: Path, contents: bytes) -> None:
    """Replace `path` with `contents` in one step, making its folder if need be."""
    write_together({path: contents})


class Droppable:
    """A stream that drops its output once the reader has gone, as after `| head`, so that the run goes on."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._stream, name)
        return Droppable(found) if name == "buffer" else found

    def write(self, text: Any) -> int:
        with self._unless_closed():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._unless_closed():
            self._stream.flush()

    @contextlib.contextmanager
    def _unless_closed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:  # EINVAL on Windows
                raise
            # What is still buffered then goes nowhere, and does not fail again when Python exits.
            with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def droppable_output() -> Iterator[None]:
    """Make standard output and standard error `Droppable` during the block."""
    out: Any = sys.stdout and Droppable(sys.stdout)
    err: Any = sys.stderr and Droppable(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield
