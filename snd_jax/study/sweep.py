"""The runs of a sweep, and the config of one run of a stored result.

A sweep has a list of values for each entry. An entry is one dotted key, or several that move together:
`"plant.candidates, limits.count" = [[20, 8], [40, 12]]`.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from snd_jax.config.model import Config
from snd_jax.config.overrides import assigned
from snd_jax.config.tables.seeded import stream_table
from snd_jax.errors import InputError

Sweep = dict[str, list[Any]]
Point = dict[str, Any]


def keys_of(entry: str) -> list[str]:
    """The keys of an entry. The name of a stream may hold a comma, so a key starts with a top-level one."""
    return re.split(rf"\s*,\s*(?=(?:{'|'.join(Config.known_keys())})\s*(?:[.,]|$))", entry)


def settings_of(entry: str, value: Any) -> Point:
    """The keys of an entry, each with its part of one of the entry's values."""
    keys = keys_of(entry)
    return dict(zip(keys, value if len(keys) > 1 else [value], strict=True))


def value_of(settings: Point) -> Any:
    """The inverse of `settings_of`."""
    return list(settings.values()) if len(settings) > 1 else next(iter(settings.values()))


def points(sweep: Sweep) -> Iterator[Point]:
    """The settings of each run: every combination of the entries, the last one changing fastest."""
    choices = [[settings_of(entry, value) for value in values] for entry, values in sweep.items()]
    for combination in itertools.product(*choices):
        yield {key: value for settings in combination for key, value in settings.items()}


def _check_together(entry: str, values: list[Any]) -> None:
    keys = keys_of(entry)
    # The first two steps of a key are never a user's name, except in a list of tables.
    if any(re.match(r"(plant|limits|search|objective)\.[^.]*,", key) for key in keys):
        raise InputError(
            f"sweep: {entry!r}: write each key in full, with its table, as in "
            '"plant.candidates, limits.count" = [[20, 8], [40, 12]].'
        )
    for value in values if len(keys) > 1 else ():
        if not isinstance(value, list) or len(value) != len(keys):
            raise InputError(
                f"sweep: {entry!r} names {len(keys)} keys, so each of its values must be a list of "
                f"{len(keys)}, one for each key, and not {value!r:.60}."
            )


def flattened(table: Any, prefix: str = "") -> Sweep:
    """The checked sweep with flat entries; TOML nests `limits.count` unless it is quoted."""
    if not isinstance(table, dict):
        raise InputError('sweep: must be a table, such as "limits.count" = [3, 4].')
    flat: Sweep = {}
    for key, values in table.items():
        if isinstance(values, dict):
            flat |= flattened(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            _check_together(prefix + key, values)
            flat[", ".join(keys_of(prefix + key))] = values
        else:
            raise InputError(f"sweep: {prefix + key!r} must be a list of at least one value, not {values!r}.")
    for key, times in Counter(key for entry in flat for key in keys_of(entry)).items():
        if times > 1:
            raise InputError(f"sweep: {key!r} is swept {times} times. Name it in one entry only.")
    return flat


def without(sweep: Sweep, key: str) -> Sweep:
    """The sweep in which `key` no longer varies. The keys that moved with it still do."""
    kept: Sweep = {}
    for entry, values in sweep.items():
        if key not in (keys := keys_of(entry)):
            kept[entry] = values
        elif others := [other for other in keys if other != key]:
            rest = [value_of({k: settings_of(entry, value)[k] for k in others}) for value in values]
            kept[", ".join(others)] = list({repr(value): value for value in rest}.values())
    return kept


def replaced(sweep: Sweep, entries: Sweep) -> Sweep:
    """The sweep with these entries, whose keys leave any other entry that has them."""
    for key in [key for entry in entries.keys() - sweep.keys() for key in keys_of(entry)]:
        sweep = without(sweep, key)
    return sweep | entries


def config_of(result: Mapping[str, Any], run: int) -> dict[str, Any]:
    """The resolved config of the run with that number, with its sweep's settings in place.

    A random flowsheet gains its `streams`, so that it can be drawn like any other.
    """
    config, point = result.get("config", {}), dict(result["runs"][run].get("sweep") or {})
    swept, rest = config.get("sweep", {}), run % len(result["runs"])
    for entry in reversed(swept):
        # Where the run names a file, the config's sweep has its contents, at the run's position.
        rest, position = divmod(rest, len(swept[entry]))
        if value_of({key: point.get(key) for key in keys_of(entry)}) not in swept[entry]:
            point |= settings_of(entry, swept[entry][position])
    config = assigned(config, point)
    if (plant := config.get("plant", {})).get("kind") == "random" and plant.get("family") == "flowsheet":
        streams = stream_table(plant["candidates"], plant.get("seed", 0), plant.get("unknowns"))
        return assigned(config, {"plant.streams": streams})
    return config
