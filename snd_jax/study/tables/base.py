"""`snd_jax.config.tables.base`, under its name in release 0.1.0."""

from snd_jax.config.tables.base import *  # noqa: F403
