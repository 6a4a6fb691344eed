"""Plants, their noise, and the sensors that could go on them. JAX loads only for those that need it."""

import importlib

from snd_jax.lazy import exports

# Not lazy: once imported, the modules would hide the functions of the same names.
from snd_jax.plants.state_space import state_space as state_space
from snd_jax.plants.stream_table import flowsheet as flowsheet

# The folder `ode` would hide the function of that name too. It binds the name only on its first import.
importlib.import_module(f"{__name__}.ode")
del globals()["ode"]

_HOMES = {
    "balances": ".linear",
    "measurements": ".linear",
    "equations": ".algebraic.equations",
    "component_balances": ".algebraic.components",
    "events": ".spatial.events",
    "field": ".spatial.field",
    "OdePlant": ".ode.plant",
    "ode": ".ode.plant",
    "batch_reactor": ".ode.models",
    "column": ".ode.models",
    "reactor": ".ode.models",
    "observability_covariance": ".ode.perturbations",
    "extended_kalman": ".ode.ekf",
    "JointMixture": ".noise.distributions",
    "Laplace": ".noise.distributions",
    "Mixture": ".noise.distributions",
    "StudentT": ".noise.distributions",
    "fit_mixture": ".noise.fitting",
}

__all__ = [*_HOMES, "flowsheet", "state_space"]
__getattr__ = exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
