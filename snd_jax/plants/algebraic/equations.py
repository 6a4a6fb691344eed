"""A plant from any steady-state equations, as text or as a JAX function. Host code."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, located, suggest
from snd_jax.plants.algebraic.arithmetic import Equation
from snd_jax.plants.algebraic.linearised import LinearisedPlant, Residuals, check_size, linearise
from snd_jax.plants.base import labels

MOST_CHARACTERS_IN_ALL = 500_000


def equations(
    residual: Callable[[dict[str, Any]], Any] | Sequence[str],
    nominal: Mapping[str, Any],
    *,
    constants: Mapping[str, float] | None = None,
) -> LinearisedPlant:
    """The plant residual(x) = 0, linearised by automatic differentiation at `nominal`.

    `residual` is a JAX function of a dict like `nominal`, and returns an array, or a list or dict of them.
    It may instead be a list of equations as text, which may also use the named `constants`. Every variable
    is a place for a sensor; an array `T` gives the places `T[0]`, `T[1]`, ...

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
        return from_text(texts, nominal, constants or {})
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
    residuals, count = _differentiated(residual, values)
    numbered = [f"residual {number}" for number in range(count)]
    return linearise(residuals, labels("nominal", names, len(names), ""), given, numbered)


def parse(
    texts: Sequence[str], variables: Sequence[str], constants: Mapping[str, float], key: str = "equations"
) -> list[Equation]:
    """The equations. An error names the entry as `key.number`."""
    with located(key):
        check_size(len(variables), len(texts))
        for name in set(variables) & set(constants):
            raise InputError(f"{name!r} is in both `nominal` and `constants`. Keep one.")
    numbers, parsed, characters = {name: number for number, name in enumerate(variables)}, [], 0
    for number, text in enumerate(texts):
        with located(f"{key}.{number}"):
            parsed.append(Equation(text, numbers, constants))
            if (characters := characters + len(text)) > MOST_CHARACTERS_IN_ALL:
                raise InputError(
                    f"the equations up to here have more than {MOST_CHARACTERS_IN_ALL:,} characters."
                )
    return parsed


def from_text(
    texts: Sequence[str], nominal: Mapping[str, Any], constants: Mapping[str, float], key: str = "equations"
) -> LinearisedPlant:
    """The plant of equations written as text. This loads no JAX."""
    given = np.array([arrays.vector(f"nominal.{name}", value, 1)[0] for name, value in nominal.items()])
    fixed = {
        name: float(arrays.vector(f"constants.{name}", value, 1)[0]) for name, value in constants.items()
    }
    parsed = parse(texts, list(nominal), fixed, key)

    def residuals(point: Floats) -> tuple[Floats, Floats]:
        values, jacobian, listed = np.empty(len(parsed)), np.zeros((len(parsed), len(point))), point.tolist()
        for row, equation in enumerate(parsed):
            values[row], derivatives = equation.evaluate(listed)
            jacobian[row, list(derivatives)] = list(derivatives.values())
        return values, jacobian

    return linearise(residuals, list(nominal), given, [f"{key}.{number}" for number in range(len(parsed))])


def _differentiated(
    residual: Callable[[dict[str, Any]], Any], nominal: dict[str, Floats]
) -> tuple[Residuals, int]:
    """A JAX function's values and Jacobian over the flattened variables, in float64, and its length."""
    import jax
    import jax.numpy as jnp

    ends = np.cumsum([value.size for value in nominal.values()])

    def flattened(point: jax.Array) -> jax.Array:
        parts = zip(nominal.items(), jnp.split(point, ends[:-1]), strict=True)
        leaves = jax.tree.leaves(residual({name: part.reshape(value.shape) for (name, value), part in parts}))
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])

    try:
        with jax.enable_x64(True):
            shape = jax.eval_shape(flattened, np.zeros(ends[-1]))
    except KeyError as error:
        name = str(error.args[0] if error.args else "")
        raise InputError(
            f"`residual` asks for {name!r}, which `nominal` lacks. {suggest(name, nominal)}"
        ) from error
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "`residual` must be a JAX function: use jax.numpy in place of NumPy or math, and jnp.where in "
            "place of `if`."
        ) from error
    if not shape.size or shape.dtype.kind != "f":
        raise InputError("`residual` must return real numbers, one for each equation.")
    check_size(int(ends[-1]), shape.size)
    both = jax.jit(lambda point: (flattened(point), jax.jacfwd(flattened)(point)))

    def residuals(point: Floats) -> tuple[Floats, Floats]:
        with jax.enable_x64(True):
            values, jacobian = both(point)
        return np.array(values), np.array(jacobian)

    return residuals, shape.size
