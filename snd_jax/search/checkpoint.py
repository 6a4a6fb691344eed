"""A search's position on disk: one .npz of plain arrays, replaced atomically."""

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from snd_jax.errors import InputError
from snd_jax.files import write_atomically
from snd_jax.search.task import State

FORMAT = 1


class Store(Protocol):
    """Where the driver keeps a search's position."""

    @property
    def interval(self) -> float:
        """The least number of seconds between saves."""

    def save(self, parts: dict[str, State]) -> None: ...

    def load(self) -> dict[str, State]: ...


@dataclass
class Held:
    """A position in memory, which a cluster's worker is sent and sends back."""

    parts: dict[str, State]
    interval: float = math.inf

    def save(self, parts: dict[str, State]) -> None:
        self.parts = parts

    def load(self) -> dict[str, State]:
        return self.parts


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    fingerprint: str  # of the problem and the settings that it belongs to
    interval: float = 10.0

    def save(self, parts: dict[str, State]) -> None:
        arrays = {f"{part}.{key}": value for part, state in parts.items() for key, value in state.items()}
        buffer = io.BytesIO()
        np.savez(buffer, format=FORMAT, fingerprint=self.fingerprint, count=len(arrays), **arrays)
        write_atomically(self.path, buffer.getvalue())

    def load(self) -> dict[str, State]:
        """What `save` was given, or nothing if there is no file."""
        if not self.path.exists():
            return {}
        restart = "Delete it to start this run again; finished runs are kept."
        try:
            with self.path.open("rb") as stored, np.load(stored, allow_pickle=False) as file:
                arrays = dict(file)
            version, fingerprint = int(arrays.pop("format")), str(arrays.pop("fingerprint"))
            # Each array has a checksum, but damage to the index of a zip file can hide some.
            is_whole = version > FORMAT or arrays.pop("count") == len(arrays)
        except Exception:  # the readers of zip and npy files raise a dozen kinds
            is_whole = False
        if not is_whole:
            raise InputError(f"{self.path}: the checkpoint is damaged or cut short. {restart}")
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
