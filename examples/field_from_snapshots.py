"""Where to put eight thermometers on a plate, from snapshots of its temperature, and what they then show."""

import jax
import numpy as np

import snd_jax as snd

jax.config.update("jax_enable_x64", True)

# Ten heaters of random power warm a plate with a hole in it. Each snapshot is a 24 × 36 image.
rng = np.random.default_rng(0)
y, x = np.indices((24, 36))
heaters = [np.exp(-((x - a) ** 2 + (y - b) ** 2) / 60) for a, b in rng.uniform(0, [36, 24], (10, 2))]
snapshots = 20 + np.tensordot(rng.gamma(2, 5, (201, 10)), heaters, 1)
snapshots[:, (x - 24) ** 2 + (y - 10) ** 2 < 16] = np.nan

noise = 0.1**2
field = snd.plants.field(snapshots=snapshots[:-1], modes=10)
problem = snd.Problem(snd.criteria.a_optimal(field, noise), count=8, model=field)
result = snd.solve(problem, time_limit=2)
print(f"Total variance {result.value:.4g}, with sensors at {', '.join(result.chosen)}")

# The last snapshot was not used above. `field.kept` leaves out the places in the hole.
truth = snapshots[-1].ravel()[field.kept]
readings = truth[result.mask] + rng.normal(scale=noise**0.5, size=8)
mean, sd = field.reconstruct(result.mask, readings, noise)
print(f"Error {np.sqrt(np.mean((mean - truth) ** 2)):.3f}, expected {np.sqrt(np.mean(sd**2)):.3f}")
snd.plots.field(result).savefig("field_from_snapshots.png")
