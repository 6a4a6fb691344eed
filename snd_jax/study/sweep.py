"""The config of one run of a stored result."""

from collections.abc import Mapping
from typing import Any

from snd_jax.config.overrides import assigned


def config_of(result: Mapping[str, Any], run: int) -> dict[str, Any]:
    """The resolved config of the run with that number, with its sweep's settings in place."""
    config, point = result.get("config", {}), dict(result["runs"][run].get("sweep") or {})
    swept, rest = config.get("sweep", {}), run % len(result["runs"])
    for key in reversed(swept):
        # Where the run names a file, the config's sweep has its contents, at the run's position.
        rest, position = divmod(rest, len(swept[key]))
        if point.get(key) not in swept[key]:
            point[key] = swept[key][position]
    return assigned(config, point)
