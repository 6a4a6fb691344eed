"""A results folder: the finished files, the checkpoints of an unfinished study, and earlier results.

result.json, designs.csv, report.html
checkpoint/   run-N.json for each finished run, and search-N.npz for the one under way
earlier/N/    what a different config left here before

Whoever writes to a folder holds `files.locked` on it meanwhile.
"""

import contextlib
import hashlib
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from snd_jax.config.overrides import assigned
from snd_jax.errors import InputError, InputWarning
from snd_jax.files import write_atomically, write_together
from snd_jax.study.store import FORMAT, load_result, plain

RESULT_FILES = ("result.json", "designs.csv", "report.html")
OWNER = "owner.json"  # says whose the checkpoints are, before any is written
SAVED = re.compile(r"run-\d+\.json|search-\d+\.npz")


def fingerprint(data: Any) -> str:
    """A hash of a resolved config, including the order of its sweep.

    The config's format, [report] and the names of its units change no answer, so they are left out. The hash
    is then the one that is stored in checkpoints of format 1.
    """
    order = list(data.get("sweep", {}))
    data = assigned(data, {"format": 1, "currency": None, "plant.flow_unit": None, "report": None})
    return hashlib.sha256(json.dumps(plain([data, order]), sort_keys=True).encode()).hexdigest()


def holds_another(file: Path, config: dict[str, Any]) -> bool:
    """Whether `file` exists and is anything but the outcome of `config`."""
    try:
        return file.exists() and fingerprint(json.loads(file.read_bytes())["config"]) != fingerprint(config)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return True


def write_folder(folder: Path, files: Mapping[str, str | bytes], keep: Iterable[str] = ()) -> None:
    """Write the named `files`, all of them or none. What `keep` names is first moved to a new earlier/N."""
    present = [name for name in keep if (folder / name).exists()]
    target = next(path for n in itertools.count(1) if not (path := folder / "earlier" / str(n)).exists())
    write_together(
        {folder / name: data.encode() if isinstance(data, str) else data for name, data in files.items()},
        {folder / name: target / name for name in present},
    )
    if present:
        message = f"{folder} held {', '.join(present)} from another run; moved to {target}."
        warnings.warn(message, InputWarning, stacklevel=2)


def set_aside(folder: Path, names: Iterable[str]) -> None:
    """Move those of `names` that exist into a new earlier/N, and say so."""
    write_folder(folder, {}, keep=names)


class Folder:
    """The results folder of one resolved config.

    `adopted` are the keys of [plant] that were filled in from a matrix file's labels. Format 1 has no such
    names, so what it stored for the same config is recognised without them.
    """

    def __init__(self, path: Path, config: dict[str, Any], adopted: Sequence[str] = ()) -> None:
        self.path, self.config, self.fingerprint = path, config, fingerprint(config)
        self.checkpoints = path / "checkpoint"
        self._unlabelled = assigned(config, {f"plant.{key}": None for key in adopted}) if adopted else None

    def _stored(self) -> dict[str, Any] | None:
        """The result that is here, if it is of this config."""
        file = self.path / "result.json"
        forms = filter(None, (self.config, self._unlabelled))
        return (
            load_result(file)
            if file.exists() and not all(holds_another(file, form) for form in forms)
            else None
        )

    def begin(self, resume: bool) -> dict[int, Any]:
        """Make sure that the folder can be written, and give the finished runs if resuming."""
        finished = self._finished() if resume else {}
        if not resume and self._saved():
            set_aside(self.path, ["checkpoint"])
        if resume and (owner := self.checkpoints / OWNER).exists():
            write_atomically(owner, owner.read_bytes())  # in its own format, until the study moves on
        else:
            self._save(OWNER, {})
        return finished

    def _saved(self) -> list[Path]:
        """The runs and searches in the checkpoint folder, where a user may have put other things."""
        return sorted(file for file in self.checkpoints.glob("*") if SAVED.fullmatch(file.name))

    def _save(self, name: str, data: dict[str, Any]) -> None:
        whole = {"format": FORMAT, "fingerprint": self.fingerprint} | data
        write_atomically(self.checkpoints / name, json.dumps(whole).encode())

    def _finished(self) -> dict[int, Any]:
        different = "belongs to a different problem, so --resume cannot continue it. Run without --resume."
        stored = self._stored()
        if stored is None and (self.path / "result.json").exists() and not self.checkpoints.exists():
            raise InputError(f"{self.path / 'result.json'}: is damaged or {different}")
        finished = dict(enumerate(stored["runs"])) if stored and stored["complete"] else {}
        for file in [
            *self.checkpoints.glob(OWNER),
            *(path for path in self._saved() if path.suffix == ".json"),
        ]:
            try:
                saved = json.loads(file.read_bytes())
                if (
                    file.name == OWNER
                    and self._unlabelled
                    and saved["fingerprint"] == fingerprint(self._unlabelled)
                ):
                    self.fingerprint = saved["fingerprint"]  # which the searches' checkpoints carry too
                is_ours = saved["format"] <= FORMAT and saved["fingerprint"] == self.fingerprint
                finished |= {saved["number"]: saved["run"]} if file.name != OWNER else {}
            except (OSError, ValueError, KeyError, TypeError):
                raise InputError(
                    f"{file}: the checkpoint is damaged or cut short. "
                    "Delete it to redo that run; the others are kept."
                ) from None
            if not is_ours:
                raise InputError(f"{file}: the checkpoint {different}")
        return finished

    def keep(self, number: int, run: dict[str, Any]) -> None:
        """Save a finished run, in place of its search's checkpoint."""
        self._save(f"run-{number + 1}.json", {"number": number, "run": run})
        self.search_file(number).unlink(missing_ok=True)

    def tidy(self) -> None:
        """Remove the checkpoint folder if nothing was ever saved in it."""
        if not self._saved():
            self._clear()

    def _clear(self) -> None:
        with contextlib.suppress(OSError):
            for file in (*self._saved(), self.checkpoints / OWNER, *self.checkpoints.glob(".*.draft")):
                file.unlink(missing_ok=True)
            self.checkpoints.rmdir()

    def search_file(self, number: int) -> Path:
        return self.checkpoints / f"search-{number + 1}.npz"

    def publish(self, files: dict[str, str], complete: bool) -> None:
        """Write the files. Those of another config, or of a complete run of this one, move aside first."""
        stored = self._stored()
        is_fuller = stored is not None and not complete and stored["complete"]
        write_folder(self.path, files, keep=RESULT_FILES if stored is None or is_fuller else ())
        if complete:
            self._clear()
