"""Find a config, apply `--set`, and expand its sweep into one checked config per run."""

import itertools
import math
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from snd_jax.arrays import Bools
from snd_jax.config.build import Builder
from snd_jax.config.messages import parse_toml
from snd_jax.config.model import Config, validate
from snd_jax.config.overrides import assigned, is_given, lookup, may_name_a_file
from snd_jax.errors import InputError, located, suggest
from snd_jax.plants.candidates import Network
from snd_jax.readers import read_text
from snd_jax.study.store import load_result

if TYPE_CHECKING:
    from snd_jax.problem import Problem

MOST_RUNS = 10_000
MOST_KEPT = 40  # checked configs, so that their files are not read again

Source = str | Path | Mapping[str, Any]


def bundled() -> dict[str, Path]:
    """The bundled cases by name. They lie inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    home = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(home.glob("*.toml"))}


@dataclass(frozen=True)
class Study:
    """A config as read, before its sweep is expanded."""

    source: str  # as the user named it, for messages
    path: Path
    data: dict[str, Any]  # without the sweep
    sweep: dict[str, list[Any]]
    allow_code: bool
    _checked: dict[str, Config] = field(default_factory=dict, repr=False, compare=False)

    @property
    def name(self) -> str:
        return self.path.stem

    def points(self) -> Iterator[dict[str, Any]]:
        """The settings of each run: every combination of the sweep, the last key changing fastest."""
        for values in itertools.product(*self.sweep.values()):
            yield dict(zip(self.sweep, values, strict=True))

    def where(self, point: Mapping[str, Any]) -> str:
        """The config and the sweep point, for messages."""
        settings = ", ".join(f"{key} = {value!r:.40}" for key, value in point.items())
        return f"{self.source} (with {settings})" if point else self.source

    def config(self, point: Mapping[str, Any]) -> Config:
        """The checked config of one run."""
        if (config := self._checked.get(key := repr(point))) is None:
            with located(self.where(point)):
                config = self._validated(self._units | dict(point))
            if len(self._checked) < MOST_KEPT:
                self._checked[key] = config
        return config

    def _validated(self, settings: Mapping[str, Any]) -> Config:
        return validate(assigned(self.data, settings), self.path.parent, self.allow_code)

    @cached_property
    def _units(self) -> dict[str, str]:
        """If the sweep changes a file, the settings that convert every run to the units of the first."""
        if not any(map(may_name_a_file, self.sweep.values())):
            return {}
        try:
            first = self._validated(next(self.points()))
        except InputError:
            return {}  # and the fault is reported with the run that it belongs to
        units = {"currency": first.currency, "plant.flow_unit": getattr(first.plant, "flow_unit", None)}
        return {key: unit for key, unit in units.items() if unit and key.partition(".")[0] not in self.sweep}

    def base_point(self) -> dict[str, Any]:
        """No sweep at all, or its first point if the config leaves keys to the sweep and needs them."""
        try:
            self.config({})
        except InputError:
            if all(is_given(self.data, key) for key in self.sweep):
                raise
            return next(self.points())
        return {}

    def resolved(self) -> dict[str, Any]:
        """The config with all its files read in, those that the sweep names too."""
        first, sweep = next(self.points()), {}
        for key, values in self.sweep.items():
            sweep[key] = [
                lookup(self.config(first | {key: value}).resolved(), key) if may_name_a_file(value) else value
                for value in values
            ]
        return self.config(self.base_point()).resolved() | ({"sweep": sweep} if sweep else {})


def _read(source: str | Path) -> tuple[Path, dict[str, Any]]:
    path = Path(source)
    if not path.is_file() and str(source) not in bundled() and (path / "result.json").is_file():
        path /= "result.json"
    if not path.is_file():
        if str(source) not in bundled():
            near = [str(file) for file in sorted(path.parent.glob("*.toml"))]
            cause = "is a folder, not a config" if path.is_dir() else "no such file or bundled case"
            raise InputError(f"{source}: {cause}. {suggest(str(source), [*near, *bundled()])}")
        path = bundled()[str(source)]
    if path.suffix.lower() == ".json":
        data = load_result(path)["config"]
    elif path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".inp", ".rep"):
        raise InputError(
            f"{source}: this is a table, not a config. `snd init {source}` writes a config for it."
        )
    else:
        text = read_text(path)
        with located(source):
            data = parse_toml(text)
    return path, data


def _as_toml(value: Any) -> Any:
    """A config written in Python, with its arrays, tuples, ranges and paths in the types that TOML has."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _as_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def load_study(
    source: Source, settings: Mapping[str, Any] | None = None, *, allow_code: bool = False
) -> Study:
    """Read a config, a bundled case or the config inside a result.json. `settings` are as for `--set`."""
    if isinstance(source, Mapping):
        source, path, data = "config", Path("study"), _as_toml(source)
    elif isinstance(source, str | os.PathLike):
        path, data = _read(source)
    else:
        raise InputError(
            f"A config is a path, a bundled case's name or a dict, not a {type(source).__name__}. "
            "For a Problem, use snd.solve."
        )
    with located(source):
        given = _as_toml(settings or {})
        sweep = _sweep(given.pop("sweep", data.pop("sweep", {})))
        for key in list(given):
            if key.startswith("sweep."):
                sweep |= _sweep({key.removeprefix("sweep.").strip("\"'"): given.pop(key)})
            else:
                sweep.pop(key, None)
                if any(key.startswith(f"{swept}.") for swept in sweep):
                    sweep[key] = [given[key]]  # or the swept table would replace it
        if any(key.partition(".")[0] == "sweep" for key in sweep):
            raise InputError('sweep: write its keys without "sweep.", such as "limits.count" = [3, 4].')
        if (runs := math.prod(map(len, sweep.values()))) > MOST_RUNS:
            raise InputError(
                f"sweep: {runs} runs, and the limit is {MOST_RUNS}. Split it, or ask for a front."
            )
        return Study(str(source), path, assigned(data, given), sweep, allow_code)


def _sweep(table: Any, prefix: str = "") -> dict[str, list[Any]]:
    """The sweep with flat keys; TOML nests `limits.count` unless it is quoted."""
    if not isinstance(table, dict):
        raise InputError('sweep: must be a table, such as "limits.count" = [3, 4].')
    flat: dict[str, list[Any]] = {}
    for key, values in table.items():
        if isinstance(values, dict):
            flat |= _sweep(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            flat[prefix + key] = values
        else:
            raise InputError(f"sweep: {prefix + key!r} must be a list of at least one value, not {values!r}.")
    return flat


def parse_setting(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML or else bare text. `none` removes the key."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"--set {text}: write KEY=VALUE, such as limits.count=4.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, None if value == "none" else value


def load_problem(
    source: Source, settings: Mapping[str, Any] | None = None, *, allow_code: bool = False
) -> "Problem":
    """The problem of a config or a bundled case, without its sweep. `settings` are as for `--set`.

    `problem.model.parse("S1,S5")` gives a design's mask, and `problem.model.label(i)` a candidate's name.

    >>> problem = load_problem("ammonia", {"objective.criterion": "a", "limits.count": 3})
    >>> round(float(problem.objectives[0](problem.model.parse("x1,x4,x6"))), 4)
    0.8668
    """
    study = load_study(source, settings, allow_code=allow_code)
    point = study.base_point()
    config = study.config(point)
    with located(study.where(point)):
        return Builder().problem(config)


def masks_of(network: Network, designs: Sequence[str]) -> list[Bools]:
    """The masks of designs that are written as `--design` takes them."""
    masks = []
    for design in designs:
        with located(f"--design {design!r}"):
            masks.append(network.parse(design))
    return masks


def checked_builder(
    study: Study, points: Sequence[Mapping[str, Any]], designs: Sequence[str] = ()
) -> Builder:
    """Check each point's config, and the designs, as far as that needs no JAX, so errors come at once."""
    builder = Builder()

    def fault(point: Mapping[str, Any]) -> str | None:
        try:
            config = study.config(point)
            if not config.plant.needs_jax:
                masks_of(builder.checked(config), designs)
        except InputError as error:
            return str(error).removeprefix(f"{study.where(point)}: ")
        return None

    for point in points:
        if cause := fault(point):
            # The sweep is named only if it is to blame.
            raise InputError(f"{study.where({} if point and cause == fault({}) else point)}: {cause}")
    study.base_point()
    return builder
