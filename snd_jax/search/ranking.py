"""The earlier home of `snd_jax.problem.ranking`."""

from snd_jax.problem.ranking import count_designs, size_of

__all__ = ["count_designs", "size_of"]
