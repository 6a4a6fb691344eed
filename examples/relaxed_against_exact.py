"""The relaxed design, its rounding and the proved optimum, for 6 thermometers along a rod."""

import jax
import numpy as np

import snd_jax as snd

jax.config.update("jax_enable_x64", True)

# The temperature is a sum of five cosines with unknown amplitudes, and can be read at 24 positions.
positions = np.linspace(0.1, 1, 24)
rows = np.cos(np.pi * positions[:, None] * np.arange(5))
total_variance = snd.criteria.a_optimal(rows, variance=1.0)
comparison = snd.compare(snd.Problem({"a": total_variance}, count=6))

print(comparison)
snd.plots.comparison(comparison).savefig("relaxed_against_exact.png", dpi=150)
