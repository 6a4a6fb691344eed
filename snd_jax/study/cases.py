"""Find a config, apply `--set`, and expand its sweep into one checked config per run."""

import contextlib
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
from snd_jax.study import sweep as sweeps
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
    sweep: sweeps.Sweep
    allow_code: bool
    _checked: dict[str, Config] = field(default_factory=dict, repr=False, compare=False)

    @property
    def name(self) -> str:
        return self.path.stem

    def points(self) -> Iterator[dict[str, Any]]:
        """The settings of each run: every combination of the sweep, the last entry changing fastest."""
        return sweeps.points(self.sweep)

    @property
    def swept(self) -> list[str]:
        """The keys that the sweep sets."""
        return list(next(self.points()))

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
        return {key: unit for key, unit in units.items() if unit and key.partition(".")[0] not in self.swept}

    def _first_valid(self) -> dict[str, Any]:
        """The first point whose config passes its check, or else the very first."""
        for point in self.points():
            with contextlib.suppress(InputError):
                self.config(point)
                return point
        return next(self.points())

    def base_point(self) -> dict[str, Any]:
        """No sweep at all, or its first point if the config leaves keys to the sweep and needs them."""
        try:
            self.config({})
        except InputError:
            if all(is_given(self.data, key) for key in self.swept):
                raise
            return self._first_valid()
        return {}

    def _with_files_read(self, entry: str, value: Any, others: dict[str, Any]) -> Any:
        """One value of an entry. If its run is faulty it stays as it is, and that run reports the fault."""
        settings = sweeps.settings_of(entry, value)
        for key in [key for key in settings if may_name_a_file(settings[key])]:
            with contextlib.suppress(InputError):
                point = others | sweeps.settings_of(entry, value)
                settings[key] = lookup(self.config(point).resolved(), key)
        return sweeps.value_of(settings)

    def resolved(self) -> dict[str, Any]:
        """The config with all its files read in, those that the sweep names too."""
        first = self._first_valid()
        sweep = {
            entry: [self._with_files_read(entry, value, first) for value in values]
            for entry, values in self.sweep.items()
        }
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
        sweep = sweeps.flattened(given.pop("sweep", data.pop("sweep", {})))
        for key in list(given):
            if key.startswith("sweep."):
                entry = key.removeprefix("sweep.").strip("\"'")
                sweep = sweeps.replaced(sweep, sweeps.flattened({entry: given.pop(key)}))
            else:
                sweep = sweeps.without(sweep, key)
                if any(key.startswith(f"{swept}.") for swept in next(sweeps.points(sweep))):
                    sweep[key] = [given[key]]  # or the swept table would replace it
        if any(key.partition(".")[0] == "sweep" for key in sweep):
            raise InputError('sweep: write its keys without "sweep.", such as "limits.count" = [3, 4].')
        if (runs := math.prod(map(len, sweep.values()))) > MOST_RUNS:
            raise InputError(
                f"sweep: {runs} runs, and the limit is {MOST_RUNS}. Split it, or ask for a front."
            )
        return Study(str(source), path, assigned(data, given), sweep, allow_code)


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


def faults(
    study: Study, points: Sequence[Mapping[str, Any]], builder: Builder, designs: Sequence[str] = ()
) -> Iterator[str | None]:
    """What is wrong with each point's config, or with the designs, as far as that needs no JAX."""

    def fault(point: Mapping[str, Any]) -> str | None:
        try:
            config = study.config(point)
            if not config.plant.needs_jax:
                masks_of(builder.checked(config), designs)
        except InputError as error:
            return str(error).removeprefix(f"{study.where(point)}: ")
        return None

    for point in points:
        cause = fault(point)
        # The sweep is named only if it is to blame.
        yield cause and f"{study.where({} if point and cause == fault({}) else point)}: {cause}"


def checked_builder(
    study: Study, points: Sequence[Mapping[str, Any]], designs: Sequence[str] = ()
) -> Builder:
    """Check each point's config, and the designs, as far as that needs no JAX, so errors come at once."""
    builder = Builder()
    for fault in filter(None, faults(study, points, builder, designs)):
        raise InputError(fault)
    study.base_point()
    return builder


def sound_point(study: Study) -> dict[str, Any]:
    """The first point on which methods can be compared. If none does, the first one's fault is raised."""
    points, found = list(study.points()), []
    for point, fault in zip(points, faults(study, points, Builder()), strict=True):
        if fault is None and len(study.config(point).objective) == 1:
            return point
        found.append(fault or f"{study.source}: a comparison takes one objective; `snd run` traces a front.")
    raise InputError(found[0])
