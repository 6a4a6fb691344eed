"""Plants, their noise, and the sensors that could go on them. JAX loads only for those that need it."""

from snd_jax.lazy import exports

# Not lazy: once imported, the module would hide the function of the same name.
from snd_jax.plants.state_space import state_space as state_space

_HOMES = {
    "balances": ".linear",
    "OdePlant": ".nonlinear",
    "ode": ".nonlinear",
    "column": ".models",
    "reactor": ".models",
    "observability_covariance": ".perturbations",
    "extended_kalman": ".learning",
    "JointMixture": ".noise",
    "Laplace": ".noise",
    "Mixture": ".noise",
    "StudentT": ".noise",
    "fit_mixture": ".fitting",
}

__all__ = [*_HOMES, "state_space"]
__getattr__ = exports(__name__, _HOMES)
