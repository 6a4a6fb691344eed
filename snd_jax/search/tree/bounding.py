"""The earlier home of `can_prune`."""

from snd_jax.search.tree.bounds import can_prune

__all__ = ["can_prune"]
