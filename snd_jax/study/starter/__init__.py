"""A first config: a copy of a bundled case, or one written for a stream table. Loads no JAX."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

from snd_jax.config.labels import texts_in
from snd_jax.errors import InputError, suggest
from snd_jax.readers.files.cells import split_spec
from snd_jax.study.cases import bundled
from snd_jax.study.starter.draft import Starter
from snd_jax.study.starter.plant import describe_plant
from snd_jax.study.starter.question import ask


def case_titles() -> dict[str, str]:
    """The title of each bundled case."""
    return {name: tomllib.loads(path.read_text("utf-8")).get("title", "") for name, path in bundled().items()}


def starter(
    source: str,
    folder: Path,
    catalogue: str | None = None,
    *,
    precision: float | None = None,
    of: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
) -> Starter:
    """The config for a bundled case's name or a stream table, to be kept in `folder`.

    For a stream table it sweeps the budget. With `precision`, in percent, it asks instead for the cheapest
    upgrade that reaches it. `of` names the flows that matter, and `columns` is as in a config.
    """
    if source in bundled() and not Path(source).is_file():
        flags = {"--sensors": catalogue, "--precision": precision, "--of": of, "--column": columns}
        for flag in (flag for flag, value in flags.items() if value or value == 0):
            raise InputError(f"{flag} goes with a stream table, but {source} is a bundled case.")
        return _from_case(bundled()[source])
    path = split_spec(source)[0]
    if not path.is_file():
        raise InputError(f"{source}: no such file or bundled case. {suggest(source, bundled())}")
    if path.suffix.lower() in (".toml", ".json"):
        raise InputError(f"{source}: this is a config already. `snd check {source}` shows what it says.")
    if precision is not None and not 0 < precision < float("inf"):
        raise InputError(f"--precision is {precision:g}, but must be a positive percentage, such as 1.5.")
    draft, config, network = describe_plant(source, folder, catalogue, dict(columns or {}))
    ask(draft, config, network, precision, of)
    return draft


def default_name(source: str, upgrade: bool = False) -> str:
    return f"{split_spec(source)[0].stem}{'-upgrade' * upgrade}.toml"


def _from_case(path: Path) -> Starter:
    text = path.read_text("utf-8")
    beside = {
        file.relative_to(path.parent).as_posix(): file for file in path.parent.rglob("*") if file.is_file()
    }
    named = dict.fromkeys(spec.partition(":")[0] for spec in texts_in(tomllib.loads(text)))
    named[f"{path.stem}-readings.csv"] = None  # for `snd reconcile`
    return Starter(text, {name: beside[name].read_bytes() for name in named if name in beside})
