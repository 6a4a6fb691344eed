"""The bundled nonlinear models: the two examples of Singh and Hahn, and a batch reactor.

Their paper gives neither equations nor data, so each docstring says where these come from.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.errors import InputError
from snd_jax.plants.base import positions
from snd_jax.plants.ode.plant import OdePlant, ode

STAGES, FEED_STAGE = 32, 17
HOLDUPS = np.array([0.5, *[0.25] * (STAGES - 2), 1.0])  # condenser, trays, reboiler
COLUMN = {"alpha": 1.6, "feed_composition": 0.5, "feed_flow": 0.4, "distillate": 0.2, "reflux_ratio": 3.0}


@dataclass(frozen=True)
class _ColumnRates:
    order: tuple[str, ...]  # the names of p, then of u

    def __call__(self, x: Array, p: Array, u: Array) -> Array:
        given = dict(zip(self.order, [*p, *u], strict=True))
        alpha, feed, distillate = given["alpha"], given["feed_flow"], given["distillate"]
        stage = np.arange(1, STAGES + 1)
        reflux = given["reflux_ratio"] * distillate
        vapour = alpha * x[1:] / (1 + (alpha - 1) * x[1:])
        # The light component's net flow downwards from each stage to the next.
        down = (reflux + feed * (stage[:-1] >= FEED_STAGE)) * x[:-1] - (reflux + distillate) * vapour
        fed = feed * given["feed_composition"] * (stage[1:-1] == FEED_STAGE)
        condenser = -down[:1] - distillate * x[:1]
        reboiler = down[-1:] - (feed - distillate) * x[-1:]
        return jnp.concatenate([condenser, down[:-1] - down[1:] + fed, reboiler]) * (1 / HOLDUPS)


def column(parameters: Sequence[str] = ("alpha",)) -> OdePlant:
    """A binary distillation column whose 32 liquid compositions can be measured. Time is in minutes.

    Stage 1 is the condenser, 17 the feed tray and 32 the reboiler; the relative volatility `alpha` and the
    molar flows are constant. The data are those of the distillation example that comes with Pyomo. That the
    paper used them, and the unit of time, are assumed. `parameters` says which of alpha, feed_composition,
    feed_flow, distillate and reflux_ratio are uncertain.

    >>> round(float(column().steady_state[0]), 7)
    0.9354194
    """
    if not isinstance(parameters, list | tuple) or not all(isinstance(name, str) for name in parameters):
        raise InputError(f'`parameters` must be a list of names, such as ["alpha"], not {parameters!r}.')
    positions("parameters", parameters, list(COLUMN))
    known = [name for name in COLUMN if name not in parameters]
    plant = ode(
        _ColumnRates((*parameters, *known)),
        guess=np.linspace(0.9, 0.1, STAGES),
        parameters={name: COLUMN[name] for name in parameters},
        inputs=[COLUMN[name] for name in known],
        states=[f"stage{stage + 1}" for stage in range(STAGES)],
        axis=("stage", np.arange(1, STAGES + 1)),
    )
    # The steady values would not do as scales: a tenth more at the top is a mole fraction above 1.
    return plant.using(state_scales=0.5)


# Van Welsenaere and Froment's data, in m, s, K and atm. Their rates are per hour.
VELOCITY, LENGTH, INLET_TEMPERATURE = 1.0, 1.0, 625.0
ACTIVATION, LOG_FREQUENCY = 13_636.0, 19.837
_CATALYST = 1300 * 0.208 / 3600  # bed density × oxygen pressure
CONSUMPTION = 29.48 * 1.0 * _CATALYST / 1.293  # molar mass × pressure ÷ gas density
HEATING = 307_000 * _CATALYST / 0.323  # heat of reaction ÷ heat capacity per volume
COOLING = 2 * 82.7 / (0.323 * 0.0125) / 3600  # 2 × heat transfer ÷ (heat capacity × radius)
MOST_NODES = 1000


def _reactor_rates(x: Array, p: Array, u: Array) -> Array:
    pressure, temperature = x.reshape(2, -1)
    inlet_pressure, capacity, wall_follows = u
    wall = INLET_TEMPERATURE + wall_follows * (p[0] - INLET_TEMPERATURE)
    flushing = VELOCITY * len(pressure) / LENGTH
    reaction = pressure * jnp.exp(LOG_FREQUENCY - ACTIVATION / temperature)
    mass = -flushing * jnp.diff(pressure, prepend=inlet_pressure) - CONSUMPTION * reaction
    heat = (
        -flushing * jnp.diff(temperature, prepend=p[0]) + HEATING * reaction - COOLING * (temperature - wall)
    )
    return jnp.concatenate([mass, heat / capacity])


def _temperatures(x: Array, p: Array, u: Array) -> Array:
    return x[len(x) // 2 :]


def _coolest_profile(nodes: int, inlet_pressure: float) -> Floats:
    """The steady state node by node. A node may also ignite, but iterating from below stops short of that."""
    flushing = VELOCITY * nodes / LENGTH
    profile = [(inlet_pressure, INLET_TEMPERATURE)]
    for _ in range(nodes):
        arriving, upstream = profile[-1]
        temperature = unheated = (flushing * upstream + COOLING * INLET_TEMPERATURE) / (flushing + COOLING)
        rise = math.inf
        while rise > 1e-9:
            constant = math.exp(LOG_FREQUENCY - ACTIVATION / temperature)
            pressure = arriving / (1 + CONSUMPTION * constant / flushing)
            rise = unheated + HEATING * constant * pressure / (flushing + COOLING) - temperature
            temperature += rise
        profile.append((pressure, temperature))
    return np.array(profile[1:]).T.ravel()


def reactor(
    nodes: int = 100, inlet_pressure: float = 0.015, capacity: float = 1.0, wall_follows: bool = False
) -> OdePlant:
    """A cooled fixed bed, 1 m long, that oxidises o-xylene. Time is in seconds.

    The parameter is `inlet_temperature`, 625 K, and the places T1, T2, ... are the temperatures at `nodes`
    equally spaced points, joined by upwind differences. The steady equations and their data are from Van
    Welsenaere and Froment, Chem. Eng. Sci. 25 (1970) 1503, by way of the pymrm gallery's transcription. The
    time derivatives, the length and the operating point are assumed.

    Args:
        inlet_pressure: of o-xylene, in atm. Above about 0.016, an inlet 5 % hotter makes the bed run away.
        capacity: the heat capacity of the bed relative to that of its gas.
        wall_follows: whether the wall takes the inlet's temperature, or stays at 625 K.

    >>> round(float(reactor(nodes=20).nominal.max()), 2)
    647.12
    """
    if isinstance(nodes, bool) or not isinstance(nodes, int | np.integer) or not 1 <= nodes <= MOST_NODES:
        raise InputError(f"`nodes` must be a whole number from 1 to {MOST_NODES}, not {nodes!r}.")
    if not isinstance(wall_follows, bool):
        raise InputError(f"`wall_follows` must be true or false, not {wall_follows!r}.")
    pressure = float(arrays.vector("inlet_pressure", inlet_pressure, 1, sign="positive")[0])
    if pressure > 1:
        raise InputError(f"`inlet_pressure` is {pressure:g} atm, above the total pressure of 1 atm.")
    numbers = np.arange(1, nodes + 1)
    plant = ode(
        _reactor_rates,
        _temperatures,
        guess=_coolest_profile(nodes, pressure),
        parameters={"inlet_temperature": INLET_TEMPERATURE},
        inputs=[pressure, arrays.vector("capacity", capacity, 1, sign="positive")[0], wall_follows],
        states=[f"{kind}{number}" for kind in "pT" for number in numbers],
        names=[f"T{number}" for number in numbers],
        axis=("position, m", LENGTH * numbers / nodes),
    )
    return plant.using(state_scales=np.repeat([pressure, INLET_TEMPERATURE], nodes))


def _batch_rates(x: Array, p: Array, u: Array) -> Array:
    (a, b, product, _, temperature), (wanted, unwanted, cooling), jacket = x, p, u[0]
    first = wanted * jnp.exp(6000 * (1 / 330 - 1 / temperature)) * a * b
    second = unwanted * jnp.exp(9000 * (1 / 330 - 1 / temperature)) * product * b
    heating = 15 * first + 20 * second - cooling * (temperature - jacket)
    return jnp.array([-first, -first - second, first - second, second, heating])


def batch_reactor() -> OdePlant:
    """A cooled batch reactor, in which A + B gives the product P, and P + B gives the waste W.

    The data are made up. Concentrations are in mol/L, the temperature T in K and time in minutes. The batch
    starts with 2 of A and 2.5 of B, at the jacket's 330 K. The reactions have activation temperatures of 6000
    and 9000 K, and heat the batch by 15 and 20 K per mol/L. The uncertain parameters are their rate constants
    at 330 K, `k1` and `k2`, and the jacket's rate of `cooling`.

    >>> batch_reactor().initial.tolist()
    [2.0, 2.5, 0.0, 0.0, 330.0]
    """
    plant = ode(
        _batch_rates,
        initial=[2.0, 2.5, 0.0, 0.0, 330.0],
        parameters={"k1": 0.04, "k2": 0.008, "cooling": 0.2},
        inputs=[330.0],
        states=["A", "B", "P", "W", "T"],
    )
    return plant.using(state_scales=[2.0, 2.0, 2.0, 2.0, 10.0])
