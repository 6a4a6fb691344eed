"""A plant given by differential equations, dx/dt = f(x, p, u) and y = h(x, p, u)."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from snd_jax import arrays
from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError, InputWarning, listed
from snd_jax.kernels.deadlock import deadlock_free
from snd_jax.kernels.pytree import require_precision
from snd_jax.plants.base import Plant, labels, positions
from snd_jax.plants.ode.deviations import Deviations, Equations, as_vector
from snd_jax.plants.state_space import StateSpace, state_space

if TYPE_CHECKING:
    from snd_jax.plants.ode.sampling import SampledPlant


@dataclass(frozen=True, eq=False)
class OdePlant(Plant):
    """Its places are the entries of h. `ode` builds one, and `using` changes how it is treated."""

    f: Equations
    h: Equations
    states: tuple[str, ...]
    steady_state: Floats  # NaN if only `initial` was given
    parameters: tuple[str, ...]
    values: Floats  # of the parameters
    inputs: Floats
    rate_slopes: Floats  # ∂f/∂(x, p) at `start`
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
    initial: Floats | None = None  # the state at time 0, if the design is for the transient from there
    guess: Floats | None = None  # from which the steady state was found

    @property
    def start(self) -> Floats:
        """The state from which every run starts."""
        return self.steady_state if self.initial is None else self.initial

    def using(
        self,
        *,
        initial: Any = None,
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
            initial: the state at time 0. The design is then for the transient from there.
            state_scales: the size of each state; by default its value at the start, or 1 if that is zero.
            parameter_scales: likewise. Perturbations are multiples of the scales.
            stiff: integrate implicitly (Kvaerno 5/4), and not explicitly (Tsitouras 5/4).
            tolerance: the error of a step, relative to the run's largest scaled deviation.
            max_steps: the most steps of one integration.
            dt, process_noise, parameter_noise: see `dynamics`.
        """
        changes: dict[str, Any] = {"stiff": stiff, "tolerance": tolerance, "max_steps": max_steps}
        if initial is not None:
            start = arrays.vector("initial", initial, len(self.states))
            changes |= {"initial": start} | _at(self, start, "`initial`")
            if np.array_equal(self.state_scales, _magnitudes(self.start)):
                changes["state_scales"] = _magnitudes(start)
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

    def sampled(self, times: Any, parameter_sd: Any = None, *, lognormal: bool = False) -> "SampledPlant":
        """This plant with a place for each of its places at each of the `times`, such as `B@2.5`.

        A steady-state criterion of it, such as `d_optimal`, is one of the Fisher information about the
        parameters. Its `predictions(draws)` go to `information_gain`. Every run starts at time 0, from
        `initial` or from the nominal steady state.

        Args:
            parameter_sd: the prior's standard deviation about each nominal parameter; 0 if it is known.
            lognormal: draw from the lognormal with that mean and sd, which keeps the sign, not the normal.

        >>> decay = ode(lambda x, p, u: -p * x, initial=[1.0], parameters={"k": 0.5}).sampled([1, 2])
        >>> decay.places, decay.rows.round(4).tolist()  # −t exp(−k t)
        (('x1@1', 'x1@2'), [[-0.6065], [-0.7358]])
        """
        from snd_jax.plants.ode.sampling import sampled

        return sampled(self, times, parameter_sd, lognormal)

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
        round_off = 3e-14 * np.abs(self.start / self.state_scales).max(initial=1.0)
        return Deviations(
            self.start,
            self.state_scales,
            self.values,
            np.diag(self.parameter_scales)[:, free],
            self.inputs,
            self.nominal,
            Accuracy(np.float64(self.tolerance), round_off, np.int64(self.max_steps), self.stiff),
            self.f,
            self.h,
        )

    def evaluate(self, state: Floats, values: Floats) -> tuple[Floats, Floats]:
        """f above h at a state and at parameter values, and their Jacobian in (x, p, u)."""
        return jax.device_get(_local(self.f, self.h, state, values, self.inputs))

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

    def warn_if_not_isolated(self) -> None:
        """A closed plant has a steady state for each charge, and the one found may belong to another."""
        if self.initial is not None or self.guess is None or np.allclose(self.guess, self.start, 1e-3, 0):
            return
        jacobian = np.nan_to_num(self.rate_slopes[:, : len(self.states)], posinf=0, neginf=0)
        jacobian = jacobian * np.maximum(self.state_scales, np.abs(self.guess))
        jacobian /= np.maximum(np.abs(jacobian).max(axis=1, keepdims=True), 1e-300)
        if np.linalg.matrix_rank(jacobian) < len(jacobian):
            message = (
                f"Like a batch, the plant has many steady states. The design is for {self.described()}. "
                "To design for the way there, give the state at time 0 as `initial`."
            )
            warnings.warn(message, InputWarning, stacklevel=3)

    def described(self) -> str:
        """The starting point, for a message."""
        return listed(
            (f"{name} = {value:.4g}" for name, value in zip(self.states, self.start, strict=True)), 6
        )

    def dynamics(self) -> StateSpace:
        """The plant linearised at its steady state and sampled every `dt`, for the Kalman criteria.

        `process_noise` is an intensity per unit of time. With `parameter_noise`, the parameters become
        further states that follow a random walk of that intensity.
        """
        if self.initial is not None:
            raise InputError(
                "The Kalman criteria linearise the plant at a steady state, so they cannot follow the "
                "transient from `initial`. Use `gramian` for that, or give `guess` in place of `initial`."
            )
        if self.process_noise is None and self.parameter_noise is None:
            raise InputError("This criterion needs the plant's `process_noise` or `parameter_noise`.")
        self.warn_if_not_isolated()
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


def _every_state(x: Array, p: Array, u: Array) -> Array:
    return x


@functools.partial(jax.jit, static_argnums=(0, 1))
@deadlock_free
def _local(f: Equations, h: Equations, x: Array, p: Array, u: Array) -> tuple[Array, Array]:
    """f above h, and their Jacobian in (x, p, u)."""

    def both(point: Array) -> tuple[Array, Array]:
        parts = jnp.split(point, [len(x), len(x) + len(p)])
        values = jnp.concatenate([as_vector(f(*parts)), as_vector(h(*parts))])
        return values, values

    return jax.jacfwd(both, has_aux=True)(jnp.concatenate([x, p, u]))[::-1]


def _length(key: str, function: Equations, *point: Floats) -> int:
    """The number of values that a user's function returns, found by tracing it."""
    try:
        shape = jax.eval_shape(lambda *parts: as_vector(function(*parts)), *point).shape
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


def _magnitudes(values: Floats) -> Floats:
    return np.where(values == 0, 1.0, np.abs(values))


def _at(plant: OdePlant, state: Floats, where: str) -> dict[str, Any]:
    """The readings and the derivatives at a state, as fields of the plant."""
    (both, jacobian), size = plant.evaluate(state, plant.values), len(state)
    for key, names, values in (("f", plant.states, both[:size]), ("h", plant.places, both[size:])):
        if not (finite := np.isfinite(values)).all():
            raise InputError(f"`{key}` is not finite at {where}, for {listed(np.array(names)[~finite])}.")
    jacobian = jacobian[:, : size + len(plant.values)]
    return {"nominal": both[size:], "rate_slopes": jacobian[:size], "reading_slopes": jacobian[size:]}


def ode(
    f: Equations,
    h: Equations | None = None,
    *,
    guess: Any = None,
    initial: Any = None,
    parameters: Mapping[str, float] | Any = (),
    inputs: Any = (),
    states: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    axis: tuple[str, Any] | None = None,
) -> OdePlant:
    """The plant dx/dt = f(x, p, u), y = h(x, p, u), at a steady state or along a transient.

    Args:
        f: the rates, a JAX function of three vectors.
        h: what a sensor at each place would read; default: the states.
        guess: a state near the steady one, about which the design is made.
        initial: or the state at time 0, to design along the transient from there, as a batch needs.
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
    if (guess is None) == (initial is None):
        raise InputError("Give either `guess`, near a steady state, or `initial`, the start of a transient.")
    key = "guess" if initial is None else "initial"
    start, constants = _flat(key, guess if initial is None else initial), _flat("inputs", inputs)
    values = _flat("parameters", list(parameters.values()) if named else parameters)
    size = len(start)
    if size == 0:
        raise InputError(f"`{key}` is empty. Give one number per state.")
    state_names = labels("states", states, size, "x")
    parameter_names = labels("parameters", list(parameters) if named else None, len(values), "p")
    f, reads = _hashable(f), _every_state if h is None else _hashable(h)
    if (length := _length("f", f, start, values, constants)) != size:
        raise InputError(f"`f` returns {length} rates, but `{key}` has {size} states.")
    default = state_names if h is None else None
    places = labels(
        "names", default if names is None else names, _length("h", reads, start, values, constants), "y"
    )

    unset = np.full(size, np.nan)
    plant = OdePlant(
        *(places, unset, f, reads, state_names, unset, parameter_names, values, constants, unset, unset),
        _magnitudes(start),
        _magnitudes(values),
        None if axis is None else (str(axis[0]), arrays.vector("axis", axis[1], len(places))),
    )
    if initial is not None:
        return plant.using(initial=start)

    def local(state: Floats) -> tuple[Floats, Floats, Floats]:
        both, jacobian = plant.evaluate(state, values)
        forcing = np.abs(np.nan_to_num(jacobian[:size, size:], posinf=0, neginf=0) * [*values, *constants])
        return both[:size], jacobian[:size, :size], forcing.sum(axis=1)

    if not (finite := np.isfinite(local(start)[0])).all():
        raise InputError(f"`f` is not finite at `guess`, for {listed(np.array(state_names)[~finite])}.")
    steady = steady_state(local, start, state_names)
    found: dict[str, Any] = {"steady_state": steady, "state_scales": _magnitudes(steady), "guess": start}
    return dataclasses.replace(plant, **found | _at(plant, steady, "the steady state"))
