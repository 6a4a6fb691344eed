"""A search's position on disk: one .npz of plain arrays, replaced atomically."""

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from snd_jax.errors import InputError
from snd_jax.files import write_atomically
from snd_jax.search.task import State

FORMAT = 1


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    fingerprint: str  # of the problem and the settings that it belongs to
    interval: float = 10.0  # the least number of seconds between writes

    def save(self, parts: dict[str, State]) -> None:
        arrays = {f"{part}.{key}": value for part, state in parts.items() for key, value in state.items()}
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, format=FORMAT, fingerprint=self.fingerprint, **arrays)
        write_atomically(self.path, buffer.getvalue())

    def load(self) -> dict[str, State]:
        """What `save` was given, or nothing if there is no file."""
        if not self.path.exists():
            return {}
        restart = "Delete it to start this run again; finished runs are kept."
        try:
            with np.load(self.path, allow_pickle=False) as file:
                arrays = dict(file)
            version, fingerprint = int(arrays.pop("format")), str(arrays.pop("fingerprint"))
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
            raise InputError(f"{self.path}: the checkpoint is damaged or cut short. {restart}") from None
        if version > FORMAT:
            raise InputError(
                f"{self.path}: format {version} is newer than this release reads. Upgrade snd_jax."
            )
        if fingerprint != self.fingerprint:
            raise InputError(f"{self.path}: the checkpoint is from a different problem. {restart}")
        parts: dict[str, State] = {}
        for name, value in arrays.items():
            part, key = name.split(".", 1)
            parts.setdefault(part, {})[key] = value
        return parts
