"""Plants, their noise, and the sensors that could go on them. JAX loads only for those that need it."""

from snd_jax.lazy import exports

_HOMES = {
    "balances": ".linear",
}

__all__ = list(_HOMES)
__getattr__ = exports(__name__, _HOMES)
