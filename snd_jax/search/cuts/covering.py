"""Where release 0.2.0 kept `knapsack_cover.py`."""

from snd_jax.search.cuts.knapsack_cover import VIOLATED, Covering, Cut

__all__ = ["VIOLATED", "Covering", "Cut"]
