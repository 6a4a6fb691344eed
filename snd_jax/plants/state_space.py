"""A linear plant in time: x ← A x + w at each step, with cov w = Q. Each place reads one row of C."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from snd_jax import arrays
from snd_jax.arguments import explained
from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError
from snd_jax.kernels.modes.discretise import discretise
from snd_jax.plants.base import Plant, labels, positions

MOST_STEPS = 10**9


@dataclass(frozen=True, eq=False)
class StateSpace(Plant):
    """A discrete-time model, whose places are the rows of C."""

    A: Floats
    C: Floats
    Q: Floats
    states: tuple[str, ...]
    dt: float
    free: tuple[Floats, Floats] | None = None  # the rows and variances of readings that need no sensor
    interest: tuple[str, ...] | None = None  # the default variables of interest, if not the states
    generator: Floats | None = None  # the matrix of dx/dt, if A was discretised from it

    def dynamics(self) -> "StateSpace":
        return self

    def combinations(self, names: Sequence[str]) -> Floats:
        """The named states or places, as rows over the states."""
        return np.vstack([np.eye(len(self.A)), self.C])[positions("of", names, self.states + self.places)]


@runtime_checkable
class Dynamic(Protocol):
    """A plant that the Kalman criteria can score. The model's places are the plant's, in the same order."""

    def dynamics(self) -> StateSpace: ...


@explained
def state_space(
    A: Any,
    C: Any = None,
    Q: Any = None,
    *,
    dt: float | None = None,
    continuous: bool | None = None,
    states: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    nominal: Any = None,
    B: Any = None,
    D: Any = None,
    inputs: Sequence[str] | None = None,
    input_noise: Any = None,
) -> StateSpace:
    """Check a linear model, and discretise it if it is continuous. `snd.criteria.kalman` takes the plant.

    Args:
        A: the transition matrix, or a python-control or SciPy state-space object, which then gives B, C, D
            and the time base too.
        C: what each place reads; default: every state.
        Q: the process noise: a covariance per step, or an intensity per unit of time if `continuous`.
        dt: the length of a step; default 1.
        continuous: whether the model is dx/dt = A x + w. Then A and Q are discretised exactly.
        states, names, inputs: names for the states, the rows of C and the columns of B.
        nominal: the usual reading at each place.
        B, D, input_noise: with `input_noise`, the inputs u of A x + B u and C x + D u become further states
            that follow a random walk with that noise. Known inputs do not affect a filter's covariance.

    >>> plant = state_space([[-1e6, 0.0], [0.0, -1.0]], Q=2.0, continuous=True)
    >>> plant.A.diagonal().round(6).tolist(), plant.Q.diagonal().round(6).tolist()
    ([0.0, 0.367879], [1e-06, 0.864665])
    """
    if all(hasattr(A, key) for key in ("A", "B", "C", "D", "dt")):
        continuous, dt = _time_base(A, continuous, dt)
        states = getattr(A, "state_labels", None) if states is None else states
        if C is None:
            names = getattr(A, "output_labels", None) if names is None else names
        if input_noise is not None:
            inputs = getattr(A, "input_labels", None) if inputs is None and B is None else inputs
            B, D = A.B if B is None else B, A.D if D is None and C is None else D
        A, C = A.A, A.C if C is None else C
    transition = square("A", A)
    size = len(transition)
    rows = np.eye(size) if C is None else arrays.matrix("C", C, columns=size)
    if Q is None:
        raise InputError("`Q`, the process noise, is missing. Give a number, a diagonal or a matrix.")
    noise = arrays.covariance("Q", Q, size)
    step = float(arrays.vector("dt", 1.0 if dt is None else dt, 1, sign="positive")[0])
    variables = labels("states", states, size, "x")

    if (B is None) != (input_noise is None) or (B is None and (D is not None or inputs is not None)):
        raise InputError(
            "Unknown inputs need both `B` and `input_noise`. Known inputs do not change the filter's "
            "covariance: leave out `B`, `D`, `inputs` and `input_noise`."
        )
    if B is not None:
        gains = arrays.matrix("B", B, rows=size)
        count = gains.shape[1]
        direct = (
            np.zeros((len(rows), count))
            if D is None
            else arrays.matrix("D", D, rows=len(rows), columns=count)
        )
        apart = np.zeros((count, size))
        transition = np.block([[transition, gains], [apart, np.eye(count) * (not continuous)]])
        noise = np.block([[noise, apart.T], [apart, arrays.covariance("input_noise", input_noise, count)]])
        rows = np.hstack([rows, direct])
        variables = labels("states", variables + labels("inputs", inputs, count, "u"), size + count, "")
    generator = transition if continuous else None
    if continuous:
        transition, noise = discretise(transition, noise, step)
    places = labels("names", names, len(rows), "y")
    usual = np.full(len(rows), np.nan) if nominal is None else arrays.vector("nominal", nominal, len(rows))
    return StateSpace(places, usual, transition, rows, noise, variables, step, generator=generator)


def square(name: str, value: Any) -> Floats:
    """`value` as a square matrix; one number is a 1 × 1 matrix."""
    array = arrays.numbers(name, value)
    array = arrays.matrix(name, array.reshape(1, 1) if array.size == 1 else array)
    return arrays.matrix(name, array, columns=len(array))


def step_counts(name: str, value: Any, size: int) -> Ints:
    """`value` as `size` numbers of steps; one number stands for all."""
    numbers = arrays.vector(name, value, size, sign="positive")
    if (numbers % 1).any() or numbers.max() > MOST_STEPS:
        raise InputError(f"`{name}` counts steps, so it must be whole and at most {MOST_STEPS:,}.")
    return numbers.astype(np.int64)


def _time_base(system: Any, continuous: bool | None, dt: float | None) -> tuple[bool, float | None]:
    """Whether the system is continuous, and its step. A `dt` of 0 is continuous time, True an unnamed step.

    A `dt` of None is continuous time to SciPy, but python-control uses it for a system that may be either.
    """
    if system.dt is None and hasattr(system, "isdtime"):
        if continuous is None:
            raise InputError(
                "The system's `dt` is None, which leaves open whether A gives dx/dt or the next state. "
                "Say which with `continuous=True` or `continuous=False`."
            )
        return continuous, dt
    if continuous is not None and continuous == bool(system.dt):
        raise InputError(f"`continuous` is {continuous}, but the system's own `dt` is {system.dt}.")
    if not system.dt or system.dt is True:
        return not system.dt, dt
    if dt is not None and dt != system.dt:
        raise InputError(
            f"`dt` is {dt}, but the system is discrete with a step of {system.dt}. Leave it out."
        )
    return False, system.dt
