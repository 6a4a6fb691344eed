"""A plant given by differential equations, dx/dt = f(x, p, u) and y = h(x, p, u), at its steady state."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snd_jax import arrays
from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError, listed
from snd_jax.kernels.pytree import Leaf, pytree, require_precision, static
from snd_jax.plants.base import Plant, labels, positions
from snd_jax.plants.state_space import StateSpace, state_space

if TYPE_CHECKING:
    from snd_jax.kernels.integrate import Accuracy

Equations = Callable[[Array, Array, Array], Any]


@pytree
class Deviations:
    """The model in scaled deviations from its operating point, with the parameters of interest free."""

    state: Float[Leaf, " n"]
    state_scales: Float[Leaf, " n"]
    values: Float[Leaf, " parameters"]
    moves: Float[Leaf, "parameters q"]  # the change in every parameter per scaled unit of a free one
    inputs: Float[Leaf, " inputs"]
    nominal: Float[Leaf, " places"]
    accuracy: "Accuracy"
    f: Equations = static()
    h: Equations = static()

    def _point(self, state: Array, parameters: Array) -> tuple[Array, Array, Array]:
        moved = (self.moves * parameters).sum(axis=1)
        return self.state + self.state_scales * state, self.values + moved, self.inputs

    def rates(self, state: Array, parameters: Array) -> Float[Array, " n"]:
        return _vector(self.f(*self._point(state, parameters))) * (1 / self.state_scales)

    def readings(self, state: Array, parameters: Array) -> Float[Array, " places"]:
        return _vector(self.h(*self._point(state, parameters))) - self.nominal


@dataclass(frozen=True, eq=False)
class OdePlant(Plant):
    """Its places are the entries of h. `ode` builds one, and `using` changes how it is treated."""

    f: Equations
    h: Equations
    states: tuple[str, ...]
    steady_state: Floats
    parameters: tuple[str, ...]
    values: Floats  # of the parameters
    inputs: Floats
    rate_slopes: Floats  # ∂f/∂(x, p) at the steady state
    reading_slopes: Floats  # ∂h/∂(x, p)
    state_scales: Floats
    parameter_scales: Floats
    axis: tuple[str, Floats] | None  # a label, and where along it each place lies
    stiff: bool = False
    tolerance: float = 1e-8
    max_steps: int = 200_000
    dt: float = 1.0
    process_noise: Floats | None = None
    parameter_noise: Floats | None = None

    def using(
        self,
        *,
        state_scales: Any = None,
        parameter_scales: Any = None,
        stiff: bool | None = None,
        tolerance: float | None = None,
        max_steps: int | None = None,
        dt: float | None = None,
        process_noise: Any = None,
        parameter_noise: Any = None,
    ) -> "OdePlant":
        """This plant with other settings. Those not given stay.

        Args:
            state_scales: the size of each state; at first its steady value, or 1 if that is zero.
            parameter_scales: likewise. Perturbations are multiples of the scales.
            stiff: integrate implicitly (Kvaerno 5/4), and not explicitly (Tsitouras 5/4).
            tolerance: the error of a step, relative to the run's largest scaled deviation.
            max_steps: the most steps of one integration.
            dt, process_noise, parameter_noise: see `dynamics`.
        """
        changes: dict[str, Any] = {"stiff": stiff, "tolerance": tolerance, "max_steps": max_steps}
        for key, scales in (("state_scales", state_scales), ("parameter_scales", parameter_scales)):
            if scales is not None:
                changes[key] = arrays.vector(key, scales, len(getattr(self, key)), sign="positive")
        if dt is not None:
            changes["dt"] = float(arrays.vector("dt", dt, 1, sign="positive")[0])
        if process_noise is not None:
            changes["process_noise"] = arrays.covariance("process_noise", process_noise, len(self.states))
        if parameter_noise is not None:
            changes["parameter_noise"] = arrays.covariance(
                "parameter_noise", parameter_noise, len(self.values)
            )
        if tolerance is not None and not 1e-13 <= tolerance <= 1e-2:
            raise InputError(f"`tolerance` is {tolerance:g}, but must lie between 1e-13 and 0.01.")
        if max_steps is not None and max_steps < 1:
            raise InputError(f"`max_steps` is {max_steps}, but must be at least 1.")
        return dataclasses.replace(self, **{key: new for key, new in changes.items() if new is not None})

    def free(self, of: Sequence[str] | None, key: str = "of") -> list[int]:
        """The numbers of the parameters that `of` names; by default, all."""
        names = self.parameters if of is None else [of] if isinstance(of, str) else of
        if not names:
            raise InputError(f"There is no parameter to estimate. Name one in `parameters` and in `{key}`.")
        return positions(key, names, self.parameters)

    def deviations(self, free: Sequence[int]) -> Deviations:
        """The model as compiled code takes it."""
        from snd_jax.kernels.integrate import Accuracy

        require_precision(None)
        round_off = 3e-14 * np.abs(self.steady_state / self.state_scales).max(initial=1.0)
        return Deviations(
            self.steady_state,
            self.state_scales,
            self.values,
            np.diag(self.parameter_scales)[:, free],
            self.inputs,
            self.nominal,
            Accuracy(np.float64(self.tolerance), round_off, np.int64(self.max_steps), self.stiff),
            self.f,
            self.h,
        )

    def linearised(self, free: Sequence[int]) -> tuple[Floats, Floats]:
        """A and C of the states with the `free` parameters appended, whose rates are zero."""
        size = len(self.states)
        columns = [*range(size), *(size + index for index in free)]
        rates, readings = self.rate_slopes[:, columns], self.reading_slopes[:, columns]
        if (wrong := ~np.isfinite(np.vstack([rates, readings])).all(axis=1)).any():
            raise InputError(
                "The model has no finite derivative at its steady state, in the equations of "
                f"{listed(dict.fromkeys(np.array(self.states + self.places)[wrong]))}. "
                "Look for the root or the norm of something that is zero there."
            )
        return np.pad(rates, ((0, len(free)), (0, 0))), readings

    def scales(self, free: Sequence[int]) -> Floats:
        """Those of the states, then of the `free` parameters."""
        return np.concatenate([self.state_scales, self.parameter_scales[free]])

    def dynamics(self) -> StateSpace:
        """The plant linearised at its steady state and sampled every `dt`, for the Kalman criteria.

        `process_noise` is an intensity per unit of time. With `parameter_noise`, the parameters become
        further states that follow a random walk of that intensity.
        """
        if self.process_noise is None and self.parameter_noise is None:
            raise InputError("This criterion needs the plant's `process_noise` or `parameter_noise`.")
        size, drifting = len(self.states), () if self.parameter_noise is None else self.parameters
        A, C = self.linearised(range(len(drifting)))
        Q = np.zeros_like(A)
        for block, noise in ((Q[:size, :size], self.process_noise), (Q[size:, size:], self.parameter_noise)):
            if noise is not None:
                block[:] = noise
        states = self.states + drifting
        return state_space(
            A, C, Q, dt=self.dt, continuous=True, states=states, names=self.places, nominal=self.nominal
        )


def place_numbers(at: Any, places: int) -> Ints:
    """Each candidate's place; by default there is one candidate per place."""
    numbers = np.arange(places) if at is None else arrays.numbers("at", at)
    if numbers.ndim != 1 or not numbers.size or not np.isin(numbers, np.arange(places)).all():
        raise InputError(f"`at` must list the place of each candidate, as a number from 0 to {places - 1}.")
    return numbers.astype(np.int64)


def _vector(value: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(value, float))


def _every_state(x: Array, p: Array, u: Array) -> Array:
    return x


@functools.partial(jax.jit, static_argnums=(0, 1))
def _local(f: Equations, h: Equations, x: Array, p: Array, u: Array) -> tuple[Array, Array]:
    """f above h, and their Jacobian in (x, p, u)."""

    def both(point: Array) -> tuple[Array, Array]:
        parts = jnp.split(point, [len(x), len(x) + len(p)])
        values = jnp.concatenate([_vector(f(*parts)), _vector(h(*parts))])
        return values, values

    return jax.jacfwd(both, has_aux=True)(jnp.concatenate([x, p, u]))[::-1]


def _length(key: str, function: Equations, *point: Floats) -> int:
    """The number of values that a user's function returns, found by tracing it."""
    try:
        shape = jax.eval_shape(lambda *parts: _vector(function(*parts)), *point).shape
    except Exception as error:
        raise InputError(
            f"`{key}(x, p, u)` fails when JAX traces it with arrays of {listed(str(len(v)) for v in point)} "
            "numbers. Write it with jax.numpy, and with jnp.where for an `if` on a value. "
            f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    if len(shape) != 1:
        raise InputError(f"`{key}` must return a vector, not an array of shape {shape}.")
    return int(shape[0])


def _hashable(function: Equations) -> Equations:
    """Compiled programs are found by their functions, and a callable that holds arrays has no hash."""
    try:
        hash(function)
    except TypeError:
        return functools.partial(function)
    return function


def _flat(key: str, value: Any) -> Floats:
    return arrays.vector(key, value, arrays.numbers(key, value).size)


def ode(
    f: Equations,
    h: Equations | None = None,
    *,
    guess: Any,
    parameters: Mapping[str, float] | Any = (),
    inputs: Any = (),
    states: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    axis: tuple[str, Any] | None = None,
) -> OdePlant:
    """The plant dx/dt = f(x, p, u), y = h(x, p, u), at the steady state that is found from `guess`.

    Args:
        f: the rates, a JAX function of three vectors.
        h: what a sensor at each place would read; default: the states.
        guess: a state near the steady one.
        parameters: the nominal p, by name or as a list (p1, p2, ...).
        inputs: the constant u.
        states: their names; default: x1, x2, ...
        names: those of the places; default: the states' if `h` is not given, else y1, y2, ...
        axis: a label and each place's position, for charts.

    >>> tank = ode(lambda x, p, u: u - p * x**0.5, guess=[1.0], parameters={"valve": 2.0}, inputs=[3.0])
    >>> tank.places, tank.steady_state.round(6).tolist()
    (('x1',), [2.25])
    """
    from snd_jax.plants.ode.equilibrium import steady_state  # SciPy's solvers are slow to import

    require_precision(None)
    named = isinstance(parameters, Mapping)
    start, constants = _flat("guess", guess), _flat("inputs", inputs)
    values = _flat("parameters", list(parameters.values()) if named else parameters)
    size = len(start)
    if size == 0:
        raise InputError("`guess` is empty. Give one number per state.")
    state_names = labels("states", states, size, "x")
    parameter_names = labels("parameters", list(parameters) if named else None, len(values), "p")
    f, reads = _hashable(f), _every_state if h is None else _hashable(h)
    if (length := _length("f", f, start, values, constants)) != size:
        raise InputError(f"`f` returns {length} rates, but `guess` has {size} states.")
    default = state_names if h is None else None
    places = labels(
        "names", default if names is None else names, _length("h", reads, start, values, constants), "y"
    )

    def whole(state: Floats) -> tuple[Floats, Floats]:
        return jax.device_get(_local(f, reads, state, values, constants))

    def local(state: Floats) -> tuple[Floats, Floats, Floats]:
        both, slopes = whole(state)
        forcing = np.abs(np.nan_to_num(slopes[:size, size:], posinf=0, neginf=0) * [*values, *constants])
        return both[:size], slopes[:size, :size], forcing.sum(axis=1)

    if not (finite := np.isfinite(local(start)[0])).all():
        raise InputError(f"`f` is not finite at `guess`, for {listed(np.array(state_names)[~finite])}.")
    steady = steady_state(local, start, state_names)
    both, slopes = whole(steady)
    if not (finite := np.isfinite(both[size:])).all():
        raise InputError(f"`h` is not finite at the steady state, for {listed(np.array(places)[~finite])}.")
    return OdePlant(
        places,
        both[size:],
        f,
        reads,
        state_names,
        steady,
        parameter_names,
        values,
        constants,
        slopes[:size, : size + len(values)],
        slopes[size:, : size + len(values)],
        np.where(steady == 0, 1.0, np.abs(steady)),
        np.where(values == 0, 1.0, np.abs(values)),
        None if axis is None else (str(axis[0]), arrays.vector("axis", axis[1], len(places))),
    )
