"""The arguments of a Kalman criterion when a plant stands in place of its matrices."""

from typing import Any

from snd_jax.criteria.kalman.inputs import Options
from snd_jax.errors import InputError
from snd_jax.plants.state_space import Dynamic


def written_out(A: Any, C: Any, Q: Any, rest: list[Any], options: Options) -> tuple[list[Any], Options]:
    """A, C, Q and the arguments in `rest`, and the options.

    A plant gives A, C, Q, the names and any free readings. The arguments that follow it by position are then
    those of `rest`, and `of` may hold names.
    """
    if not isinstance(A, Dynamic):
        if C is None or Q is None:
            raise InputError(
                "Give the matrices `A`, `C` and `Q`, or in their place a plant from snd.plants.state_space."
            )
        return [A, C, Q, *rest], options
    shifted = [C, Q][: len(rest)]
    if (len(rest) < 2 and Q is not None) or any(
        early is not None and late is not None for early, late in zip(shifted, rest, strict=True)
    ):
        raise InputError("The plant has its own `C` and `Q`. Give only the sensors' `variance` after it.")
    model, of = A.dynamics(), options.get("of")
    given: Any = {"free": model.free} | {key: value for key, value in options.items() if value is not None}
    names: Any = [of] if isinstance(of, str) else (model.interest or model.states) if of is None else of
    if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
        given = {"names": names} | given | {"of": model.combinations(names)}
    values = [late if early is None else early for early, late in zip(shifted, rest, strict=True)]
    return [model.A, model.C, model.Q, *values], {"places": model.places} | given
