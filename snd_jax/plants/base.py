"""What every plant has: places where a sensor can go."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from snd_jax.arrays import Floats
from snd_jax.errors import InputError, suggest

MOST_PLACES = 5000


@dataclass(frozen=True, eq=False)
class Plant:
    places: tuple[str, ...]
    nominal: Floats  # the usual reading at each place; NaN where it is not given


def labels(key: str, given: Sequence[str] | None, size: int, prefix: str) -> tuple[str, ...]:
    """`size` distinct names: those given under `key`, or prefix1, prefix2, ..."""
    if size > MOST_PLACES:
        raise InputError(
            f"The plant has {size} `{key}`, and the limit is {MOST_PLACES}. Design it a section at a time."
        )
    if given is None:
        return tuple(f"{prefix}{index + 1}" for index in range(size))
    if len(given) != size:
        raise InputError(f"`{key}` has {len(given)} names, but the plant needs {size}.")
    for name, times in Counter(given).items():
        if times > 1:
            raise InputError(f"`{key}` has the name {name!r} {times} times. Give each its own name.")
    return tuple(given)


def positions(key: str, wanted: Sequence[str], known: Sequence[str]) -> list[int]:
    """Where each name under `key` stands among `known`."""
    index = {name: position for position, name in reversed(list(enumerate(known)))}
    for name in labels(key, wanted, len(wanted), ""):
        if name not in index:
            raise InputError(f"`{key}` names {name!r}, which the plant does not have. {suggest(name, known)}")
    return [index[name] for name in wanted]
