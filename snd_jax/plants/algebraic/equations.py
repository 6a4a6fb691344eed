"""A plant from any steady-state equations, as text or as a JAX function. Host code."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.errors import InputError, located
from snd_jax.plants.algebraic.linearised import LinearisedPlant, check_size, linearise
from snd_jax.plants.base import labels
from snd_jax.plants.formulas.parser import MOST_CHARACTERS_IN_ALL, Scope
from snd_jax.plants.formulas.systems import Formulas


def equations(
    residual: Callable[[dict[str, Any]], Any] | Sequence[str],
    nominal: Mapping[str, Any],
    *,
    constants: Mapping[str, float] | None = None,
    quantities: Mapping[str, str] | None = None,
) -> LinearisedPlant:
    """The plant residual(x) = 0, linearised by automatic differentiation at `nominal`.

    `residual` is a JAX function of a dict like `nominal`, and returns an array, or a list or dict of them.
    It may instead be a list of equations as text, which may also use the named `constants`. Every variable
    is a place for a sensor; an array `T` gives the places `T[0]`, `T[1]`, ... `quantities` maps the name of
    each further variable to its formula as text.

    Nominal values that do not satisfy the equations are first moved to the nearest ones that do, in the
    sense of least squared relative change, with a warning. `plant.nominal` holds the moved values.

    >>> import snd_jax as snd
    >>> plant = equations(lambda x: x["F"] * x["dT"] - x["Q"], {"F": 2.0, "dT": 30.0, "Q": 60.0})
    >>> duty = snd.criteria.a_optimal(plant, [0.01, 0.25, 1.0], of=["Q"])
    >>> round(float(duty([1, 1, 0])), 6)  # 30² × 0.01 + 2² × 0.25
    10.0
    """
    if not isinstance(nominal, Mapping) or not nominal or not all(isinstance(name, str) for name in nominal):
        raise InputError('`nominal` must map the name of each variable to its value, such as {"F1": 100.0}.')
    if not callable(residual):
        texts = [residual] if isinstance(residual, str) else residual
        if not isinstance(texts, Sequence) or not texts or not all(isinstance(text, str) for text in texts):
            raise InputError("`residual` must be a function, or a list of equations as text.")
        return from_text(texts, nominal, constants or {}, quantities)
    if constants:
        raise InputError("`constants` goes with equations as text. A function can hold its own.")
    values = {name: arrays.numbers(f"nominal[{name!r}]", value) for name, value in nominal.items()}
    check_size(sum(value.size for value in values.values()), 0)
    names = [
        name + (f"[{','.join(map(str, index))}]" if index else "")
        for name, value in values.items()
        for index in np.ndindex(value.shape)
    ]
    given = np.concatenate([value.ravel() for value in values.values()])
    from snd_jax.plants.algebraic.function import Function

    plant = linearise(Function(residual, values), labels("nominal", names, len(names), ""), given)
    return plant.with_quantities(quantities)


def from_text(
    texts: Sequence[str],
    nominal: Mapping[str, Any],
    constants: Mapping[str, float],
    quantities: Mapping[str, str] | None,
    key: str = "equations",
) -> LinearisedPlant:
    """The plant of equations written as text. An error names the entry as `key.number`. This loads no JAX."""
    given = np.array([arrays.vector(f"nominal.{name}", value, 1)[0] for name, value in nominal.items()])
    fixed = {
        name: float(arrays.vector(f"constants.{name}", value, 1)[0]) for name, value in constants.items()
    }
    with located(key):
        check_size(len(nominal), len(texts))
        for name in nominal.keys() & fixed.keys():
            raise InputError(f"{name!r} is in both `nominal` and `constants`. Keep one.")
    scope = Scope({name: number for number, name in enumerate(nominal)}, fixed)
    names, parsed, characters = tuple(f"{key}.{number}" for number in range(len(texts))), [], 0
    for name, text in zip(names, texts, strict=True):
        with located(name):
            parsed.append(scope.equation(text))
            if (characters := characters + len(text)) > MOST_CHARACTERS_IN_ALL:
                raise InputError(
                    f"the equations up to here have more than {MOST_CHARACTERS_IN_ALL:,} characters."
                )
    plant = linearise(Formulas(names, tuple(parsed)), list(nominal), given)
    return plant.with_quantities(quantities, constants=fixed)
