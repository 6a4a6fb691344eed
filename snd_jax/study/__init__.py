"""Configs to problems, and results on disk."""

from snd_jax.study import tables as tables  # which register themselves before any config is read
