"""The steady state of a nonlinear model, from a guess, and whether it is stable. Host code."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import BDF
from scipy.optimize import root
from scipy.sparse.csgraph import connected_components

from snd_jax.arrays import Floats
from snd_jax.errors import InputError

Local = Callable[[Floats], tuple[Floats, Floats, Floats]]
"""At a state: the rates, their Jacobian, and the size of the terms that parameters and inputs add."""

# A rate this small beside the terms it is the sum of is zero.
BALANCED = 1e-11
# Where Newton's method fails, the plant is left to settle: so many solver steps, so many times.
SETTLING_STEPS = 100
SETTLING_ROUNDS = 10


def _imbalance(local: Local, state: Floats, guess: Floats) -> Floats:
    """Each rate relative to its terms. The guess lends a size to states whose steady value is zero."""
    rates, jacobian, forcing = local(state)
    terms = np.abs(jacobian) @ (np.abs(state) + 1e-6 * np.abs(guess)) + forcing
    return np.where(rates == 0, 0.0, np.nan_to_num(np.abs(rates) / terms, nan=np.inf, posinf=np.inf))


def _newton(local: Local, start: Floats, guess: Floats) -> Floats:
    """Powell's method, then plain steps that take the rates down to round-off."""

    def equations(point: Any) -> Any:
        return local(point)[:2]

    state = root(equations, start, jac=True).x
    for _ in range(3):
        rates, jacobian, _ = local(state)
        try:
            closer = state - np.linalg.solve(jacobian, rates)
        except np.linalg.LinAlgError:
            break
        if not _imbalance(local, closer, guess).max() < _imbalance(local, state, guess).max():
            break
        state = closer
    return np.where(np.abs(state) < 1e-14 * np.abs(guess), 0.0, state)


def steady_state(local: Local, guess: Floats, names: Sequence[str]) -> Floats:
    """A state at which every rate is zero: the one Newton's method finds, or else where the plant settles."""
    with np.errstate(all="ignore"):
        if _imbalance(local, guess, guess).max() < 1e-15:
            return guess
        state = _newton(local, guess, guess)
        settling = None
        for _ in range(SETTLING_ROUNDS):
            if _imbalance(local, state, guess).max() < BALANCED:
                return state
            try:
                settling = settling or BDF(
                    lambda _, point: local(point)[0],
                    0.0,
                    guess,
                    1e30,
                    atol=1e-6 * float(np.abs(guess[guess != 0]).min(initial=1.0)),
                    jac=lambda _, point: local(point)[1],
                )
                for _ in range(SETTLING_STEPS):
                    if settling.status == "running":
                        settling.step()
            except ValueError:  # the model left the finite numbers
                break
            state = _newton(local, settling.y, guess)
        worst = int(_imbalance(local, state, guess).argmax())
        if _imbalance(local, state, guess)[worst] < BALANCED:
            return state
    raise InputError(
        f"No steady state was found from `guess`: {names[worst]!r} still changes at a rate of "
        f"{local(state)[0][worst]:.3g}. Give a closer guess, and check that the inputs allow a steady state. "
        "To design along a transient, give `initial` in place of `guess`."
    )


def growth_rate(jacobian: Floats) -> float:
    """The largest real part of an eigenvalue, or 0 if that is round-off.

    Each group of mutually coupled states is solved alone. The eigenvalues of a long cascade, taken whole,
    are too sensitive to compute.
    """
    count, group = connected_components(jacobian != 0, connection="strong")
    rates = []
    for label in range(count):
        eigenvalues = np.linalg.eigvals(jacobian[np.ix_(group == label, group == label)])
        rate = eigenvalues.real.max()
        rates.append(rate if abs(rate) > 1e-12 * np.abs(eigenvalues).max() else 0.0)
    return float(max(rates))
