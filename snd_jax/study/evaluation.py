"""Score given designs under a config, as `snd evaluate` does, and keep the outcome on disk."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from snd_jax import __version__
from snd_jax.config.build import Builder
from snd_jax.errors import located
from snd_jax.study.cases import Study, masks_of
from snd_jax.study.folder import RESULT_FILES, holds_another, write_folder
from snd_jax.study.labels import labelled
from snd_jax.study.records import Record, design_record
from snd_jax.study.store import FORMAT, as_json, plain

DATA, PAGE = "evaluation.json", "report.html"


def evaluation(study: Study, point: Mapping[str, Any], builder: Builder, designs: Sequence[str]) -> Record:
    """The contents of evaluation.json."""
    config = study.config(point)
    with located(study.where(point)):
        problem = builder.problem(config)
        masks = masks_of(problem.model, designs)
    resolved = config.resolved()
    scored = [
        {"design": text} | labelled(plain(design_record(problem, mask)), resolved)
        for text, mask in zip(designs, masks, strict=True)
    ]
    head = {"format": FORMAT, "version": __version__, "name": study.name, "objectives": list(problem.names)}
    return head | {"designs": scored, "config": plain(resolved)}


def publish(folder: Path, found: Record, page: str) -> None:
    """Write both files. What a run, or an evaluation of something else, left there is moved to earlier/N."""
    is_same = False
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        earlier = [design["design"] for design in json.loads((folder / DATA).read_bytes())["designs"]]
        is_same = earlier == [design["design"] for design in found["designs"]]
    is_same = (
        is_same
        and not holds_another(folder / DATA, found["config"])
        and not (folder / RESULT_FILES[0]).exists()
    )
    write_folder(folder, {DATA: as_json(found), PAGE: page}, keep=() if is_same else (*RESULT_FILES, DATA))
