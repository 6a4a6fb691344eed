"""Observability covariance matrices: how strongly each place answers a change of parameter or state.

Source: Singh and Hahn, "Determining optimal sensor locations for parameter estimation via covariance
matrices", with two corrections to their equation 3: its second factor has the index j, and its integral
ends at a finite horizon, since a changed parameter never lets the outputs return.
"""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError, InputWarning, listed, suggest
from snd_jax.kernels.deadlock import deadlock_free
from snd_jax.plants.ode.deviations import Deviations, Transient
from snd_jax.plants.ode.plant import OdePlant

if TYPE_CHECKING:
    from snd_jax.kernels.responses import Moments

Centring = Literal["nominal", "final"]

SIGNS = {"both": (1.0, -1.0), "plus": (1.0,), "minus": (-1.0,)}
MOST_NUMBERS = 2**27


@dataclass(frozen=True, eq=False)
class ObservabilityCovariance:
    """One matrix per place, over the scaled states (if they were perturbed) and then the parameters."""

    matrices: Floats
    linear: Floats | None  # the linearised plant's, unless `matrices` already are those
    scales: Floats  # the matrices in the plant's own units are matrices / outer(scales, scales)
    states: int  # how many of the variables are states: all, or none
    parameters: tuple[str, ...]
    places: tuple[str, ...]
    axis: tuple[str, Floats] | None = None
    centring: Centring = "nominal"
    label: str = "as given"  # what charts call `matrices`


def observability_covariance(
    plant: OdePlant,
    horizon: float,
    *,
    of: Sequence[str] | None = None,
    sizes: Any = 0.1,
    directions: Any = "both",
    centring: Centring = "nominal",
    full_matrix: bool = False,
    linearised: bool = False,
) -> ObservabilityCovariance:
    """Simulate every perturbation once, and give each place its observability covariance matrix.

    The parameters are appended to the state, z = (x, p). Run (i, l, m) starts at z* + c_m S T_l e_i, where S
    holds the plant's scales, and δ_ilm(t) is the change that it causes at one place. That place has

        W = mean over l and m of  T_l [∫ δ_ilm δ_jlm dt]_ij T_lᵀ / c_m²

    For a linear plant this is the observability Gramian of the scaled variables. If the plant has `initial`,
    z* is that state, and δ is the change from the nominal run at the same time.

    Args:
        horizon: where the integral ends, in the model's unit of time.
        of: the parameters to perturb; default: all. The others are taken as known.
        sizes: the c_m.
        directions: the T_l: "both" for I and −I, "plus", "minus", or a list of orthogonal matrices.
        centring: δ is taken from the "nominal" reading, or from the run's own "final" one.
        full_matrix: perturb the states too, and not only the parameters.
        linearised: use the linearised plant, or its sensitivities along a transient.
            Sizes and directions then play no part.

    >>> import snd_jax as snd
    >>> lag = snd.plants.ode(lambda x, p, u: p - x, guess=[0.0], parameters=[1.0])
    >>> observability_covariance(lag, 10.0, full_matrix=True).matrices.round(4).tolist()
    [[[0.5, 0.5], [0.5, 8.5001]]]
    """
    if not isinstance(plant, OdePlant):
        raise InputError("`plant` must come from snd.plants.ode.")
    if centring not in ("nominal", "final"):
        raise InputError(f"Unknown `centring` {centring!r}. {suggest(str(centring), ['nominal', 'final'])}")
    horizon = float(arrays.vector("horizon", horizon, 1, sign="positive")[0])
    free, size = plant.free(of), len(plant.states)
    states = size if full_matrix else 0
    basis = np.eye(size + len(free))[:, size - states :]
    turns = _directions(directions, basis.shape[1])
    amounts = arrays.vector("sizes", sizes, max(arrays.numbers("sizes", sizes).size, 1), sign="positive")
    if amounts.min() < 1e-8:
        raise InputError(f"`sizes` has {amounts.min():g}, which would drown in round-off. Use `linearised`.")
    if len(plant.places) * basis.shape[1] ** 2 * len(turns) > MOST_NUMBERS:
        raise InputError(
            f"{len(plant.places)} matrices of order {basis.shape[1]} need too much memory. "
            "Take the initial state as known, or use a coarser model."
        )

    if plant.initial is None:
        _check_steady_state(plant, free, horizon, amounts.max(), states_too=full_matrix)
    matrices = None
    if not linearised:
        starts = np.einsum("zv,lvi,m->lmiz", basis, turns, amounts)
        runs = _simulated(plant, free, starts.reshape(-1, *starts.shape[2:]), horizon)
        by_run = _centred(runs, centring, horizon, _round_off(plant) ** 2 * horizon)
        by_run = by_run.reshape(*starts.shape[:2], *runs.products.shape[1:])
        per_turn = np.tensordot(amounts**-2.0 / len(amounts), by_run, (0, 1))
        matrices = (turns[:, None] @ per_turn @ turns[:, None].mT).mean(axis=0)
    try:
        linear = _linear(plant, free, basis, horizon, centring)
    except InputError:
        if linearised:
            raise
        linear = None  # it is only for comparison
    if plant.initial is None and linear is not None:
        _clear_hidden(plant, free, horizon, linear, matrices)
    return ObservabilityCovariance(
        cast(Floats, linear) if matrices is None else matrices,
        None if matrices is None else linear,
        plant.scales(free)[size - states :],
        states,
        tuple(plant.parameters[index] for index in free),
        plant.places,
        plant.axis,
        centring,
        "linearised" if linearised else "nonlinear",
    )


def _check_steady_state(
    plant: OdePlant, free: list[int], horizon: float, size: float, states_too: bool
) -> None:
    """Refuse a steady state at which nothing happens, and warn of one that is unstable or arbitrary."""
    from snd_jax.plants.ode.equilibrium import growth_rate

    count = len(plant.states)
    if (rate := growth_rate(plant.linearised(free)[0][:count, :count])) > 0:
        message = (
            f"The steady state is unstable: a disturbance grows at a rate of {rate:.3g}, so the matrices "
            "mostly measure that growth. Is `guess` near the right steady state?"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    usual, sizes = plant.evaluate(plant.start, plant.values)[0], np.abs(plant.start)
    sizes = sizes if plant.guess is None else np.maximum(sizes, np.abs(plant.guess))
    # With the rates this small, no state moves by more than round-off within the horizon.
    nothing = 1e-13 * np.append(np.where(sizes > 0, sizes, sizes.max()) / horizon, np.abs(plant.nominal))
    changes = size * np.diag(plant.parameter_scales)[free]
    moved = (plant.evaluate(plant.start, plant.values + change)[0] for change in [*changes, *-changes])
    if not all((np.abs(both - usual) <= nothing).all() for both in moved):
        plant.warn_if_not_isolated()
        return
    message = (
        f"Nothing depends on {listed(plant.parameters[index] for index in free)} at the steady state "
        f"{plant.described()}, so no sensor can tell anything there. If that is the state after a batch has "
        "ended, give the state at time 0 as `initial`, to design along the transient."
    )
    if not states_too:
        raise InputError(message)
    if plant.guess is not None and not np.array_equal(plant.guess, plant.start):
        warnings.warn(message, InputWarning, stacklevel=3)


def _round_off(plant: OdePlant) -> Floats:
    """The change in each reading that is too small to be a response, as a column."""
    if plant.initial is None:
        return 1e-14 * plant.nominal[:, None]
    terms = np.nan_to_num(np.abs(plant.reading_slopes[:, : len(plant.states)]), posinf=0) @ np.abs(
        plant.start
    )
    return 1e-14 * (np.abs(plant.nominal) + terms)[:, None]


def _linear(plant: OdePlant, free: list[int], basis: Floats, horizon: float, centring: Centring) -> Floats:
    """The matrices of the linearised plant: in closed form, or from its sensitivities along a transient."""
    from snd_jax.kernels.responses import linear_moments

    if plant.initial is not None:
        moments = _simulated(plant, free, basis.T[None], horizon, linear=True)
        return _centred(moments, centring, horizon, _round_off(plant) ** 2 * horizon)[0]
    (A, C), scales = plant.linearised(free), plant.scales(free)
    with np.errstate(over="ignore", invalid="ignore"):
        moments = linear_moments(A * scales / scales[:, None], C * scales, basis, horizon)
        matrices = _centred(moments, centring, horizon, 0.0)
    if not np.isfinite(matrices).all():
        raise InputError("The linearised plant blows up within `horizon`, because it is unstable.")
    return matrices


def _clear_hidden(
    plant: OdePlant, free: list[int], horizon: float, linear: Floats, simulated: Floats | None
) -> None:
    """Set to zero the round-off that is left where a place cannot see a parameter, as at a node of a rod."""
    from snd_jax.kernels.responses import uncancelled_squares

    (A, C), scales = plant.linearised(free), plant.scales(free)
    A, C = A * scales / scales[:, None], C * scales
    for k in range(-len(free), 0):
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.nan_to_num(uncancelled_squares(A, C, np.eye(len(A))[k], horizon), posinf=0)
        # The closed form cancels squares, and a simulation cancels the responses themselves.
        hidden = linear[:, k, k] < 1e-14 * squares
        linear[hidden, k, :] = linear[hidden, :, k] = 0
        if simulated is not None:
            hidden &= simulated[:, k, k] < 1e-20 * squares
            simulated[hidden, k, :] = simulated[hidden, :, k] = 0


def _directions(given: Any, order: int) -> Floats:
    if isinstance(given, str):
        if given not in SIGNS:
            raise InputError(f"Unknown `directions` {given!r}. {suggest(given, SIGNS)}")
        return np.array([sign * np.eye(order) for sign in SIGNS[given]])
    turns = arrays.numbers("directions", given)
    if turns.ndim != 3 or turns.shape[1:] != (order, order) or not len(turns):
        raise InputError(
            f"`directions` must be a list of {order} × {order} matrices, with a row per perturbed variable, "
            f"not of shape {turns.shape}."
        )
    for number in np.flatnonzero(np.abs(turns @ turns.mT - np.eye(order)).max(axis=(1, 2)) > 1e-9):
        raise InputError(f"Matrix {number + 1} of `directions` is not orthogonal to 9 digits.")
    return turns


def _centred(moments: "Moments", centring: Centring, horizon: float, noise: Any) -> Floats:
    """The integrals of products about the chosen centre. A response that is only round-off becomes zero."""
    products, areas, ends = moments
    floor = noise + 1e-13 * np.einsum("...ii->...i", products)
    if centring == "final":
        cross = (areas - horizon * ends / 2)[..., :, None] * ends[..., None, :]
        products = products - cross - cross.mT
    silent = np.einsum("...ii->...i", products) < floor
    return np.where(silent[..., :, None] | silent[..., None, :], 0.0, (products + products.mT) / 2)


@jax.jit
@deadlock_free
def _responses(
    model: Deviations | Transient,
    starts: Float[Array, "groups i n"],
    changes: Float[Array, "groups i q"],
    horizon: Array,
) -> Any:
    """Run from all `starts` with the parameters' `changes`, and integrate the products within each group."""
    from snd_jax.kernels.integrate import integrate

    groups, width, _ = starts.shape
    states, constants = starts.reshape(groups * width, -1), changes.reshape(groups * width, -1)

    def responses(now: Array) -> Float[Array, "groups i places"]:
        return jax.vmap(model.readings)(now, constants).reshape(groups, width, -1)

    def add(total: Array, inside: Array, weights: Array) -> Array:
        # A last response that is always 1 makes the same product give the areas too.
        seen = jnp.pad(jax.vmap(responses)(inside), ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=1)
        rooted = (seen * jnp.sqrt(weights)[:, None, None, None]).transpose(1, 3, 2, 0)
        return total + rooted @ rooted.mT

    outcome, total = integrate(
        model.rates,
        states,
        constants,
        horizon,
        accuracy=model.accuracy,
        first_step=1e-6 * horizon,
        summand=add,
        total=jnp.zeros((groups, len(model.nominal), width + 1, width + 1)),
    )
    return outcome, total, responses(outcome.states).mT


def _simulated(
    plant: OdePlant, free: list[int], starts: Floats, horizon: float, *, linear: bool = False
) -> "Moments":
    """The moments by group and place, or an error that names the perturbation at fault."""
    from snd_jax.kernels.integrate import FINISHED, explained
    from snd_jax.kernels.responses import Moments

    model: Deviations | Transient = plant.deviations(free)
    states, changes = np.split(starts, [len(plant.states)], axis=2)
    if plant.initial is not None:
        model = Transient(plant.deviations(free), linear)
        states = np.concatenate([np.zeros_like(states), states], axis=2)
    with jax.default_matmul_precision("highest"):
        outcome, total, ends = jax.device_get(_responses(model, states, changes, np.float64(horizon)))
    described = functools.partial(_described, plant, free, starts.reshape(-1, starts.shape[2]), linear)
    if outcome.status != FINISHED:
        raise InputError(
            f"{described(outcome.culprit)} {explained(outcome.status, outcome.time, plant.stiff)}"
        )
    products, areas = total[..., :-1, :-1], total[..., -1, :-1]
    for group, place, member in np.argwhere(~np.isfinite(np.einsum("...ii->...i", products) + ends)):
        run = group * starts.shape[1] + member
        raise InputError(
            f"{described(run)} gives a reading at {plant.places[place]!r} that is not finite. "
            "Try smaller `sizes`, so that the states stay where `h` holds."
        )
    return Moments(products, areas, ends)


def _described(plant: OdePlant, free: list[int], starts: Floats, linear: bool, run: int) -> str:
    names = plant.states + tuple(plant.parameters[index] for index in free)
    if linear:
        return f"The sensitivity to {names[int(starts[run].argmax())]}"
    nominal = np.concatenate([plant.start, plant.values[free]])
    change = starts[run] * plant.scales(free)
    moved = (f"{names[i]} = {nominal[i] + change[i]:.6g} ({change[i]:+.4g})" for i in np.flatnonzero(change))
    return f"The run with {listed(moved, 4)}"
