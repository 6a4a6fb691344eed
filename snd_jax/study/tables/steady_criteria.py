"""`snd_jax.config.tables.steady_criteria`, under its name in release 0.1.0."""

from snd_jax.config.tables.steady_criteria import *  # noqa: F403
