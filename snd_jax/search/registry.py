"""The methods and their settings. Loads no JAX, so that a config can be checked at once."""

import dataclasses
import importlib
import math
from dataclasses import dataclass
from typing import Any, Literal

from snd_jax.errors import InputError, suggest

# Each method is a module of this package with `search(task)` and `why_not_applicable(problem)`.
METHODS = {
    "enumerate": "methods.enumeration",
    "relax": "methods.relax",
    "exact": "methods.exact",
    "greedy": "methods.greedy",
    "genetic": "methods.genetic",
    "nsga2": "methods.nsga2",
    "cutsets": "methods.cutsets",
    "cuts": "methods.cuts",
    "milp": "methods.milp",
    "local_search": "methods.local_search",
}


def module_of(method: str) -> Any:
    return importlib.import_module(f"snd_jax.search.{METHODS[method]}")


def why_not_applicable(method: str, problem: Any) -> str | None:
    """Why `method` does not apply to `problem`, if it does not."""
    module = module_of(method)
    # Release 0.1.0 called this function `objection`.
    return (getattr(module, "why_not_applicable", None) or module.objection)(problem)  # type: ignore[no-any-return]


def _within(default: Any, least: float, most: float = math.inf) -> Any:
    return dataclasses.field(default=default, metadata={"range": (least, most)})


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `solve`, which are the keys of [search]. A method ignores those of others."""

    method: str = "auto"
    """The search. `auto` picks one from the size of the problem and its criteria."""
    seed: int = _within(0, 0, 2**32 - 1)
    """The seed of the search's random numbers."""
    time_limit: float | None = _within(None, 0)
    """Seconds for each run. Without it, a proof that `auto` picked, or each method of `snd compare`, gets
    60."""
    gap: float = _within(0.0, 0)
    """Stop once value − bound is at most this share of the value's size."""
    precision: Literal["float64", "float32"] = "float64"
    """`"float32"` screens designs in single precision, and then proves nothing."""
    starts: int = _within(8, 1, 512)
    """`relax`: the number of starting points."""
    roundings: int = _within(512, 1, 100_000)
    """`relax`: the number of random roundings."""
    population: int = _within(128, 4, 10_000)
    """`genetic` and `nsga2`: the number of designs in a generation."""
    generations: int = _within(200, 1)
    """`genetic` and `nsga2`: the most generations."""
    crossover: float | None = _within(None, 0, 1)
    """The chance that a pair is crossed; default: 0.7 for `genetic` and 0.9 for `nsga2`."""
    mutation: float | None = _within(None, 0, 1)
    """`genetic` and `nsga2`: the chance that a place changes; default: about one place per design."""
    patience: int = _within(40, 1)
    """`genetic`: the number of generations without progress after which it stops."""
    stopping_rule: bool = False
    """`cutsets`: end a branch once its objective rises."""

    def __post_init__(self) -> None:
        if self.method not in ("auto", *METHODS):
            raise InputError(
                f"Unknown `method` {self.method!r}. {suggest(str(self.method), ['auto', *METHODS])}"
            )
        if self.precision not in ("float64", "float32"):
            raise InputError(f'`precision` must be "float64" or "float32", not {self.precision!r}.')
        for setting in dataclasses.fields(self):
            value = getattr(self, setting.name)
            if "range" not in setting.metadata or (value is None and setting.default is None):
                continue
            least, most = setting.metadata["range"]
            if (
                not hasattr(value, "__index__" if setting.type is int else "__float__")
                or not least <= value <= most
            ):
                kind = "a whole number" if setting.type is int else "a number"
                span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
                raise InputError(f"`{setting.name}` must be {kind} {span}, not {value!r}.")
