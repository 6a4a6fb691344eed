"""When to sample the reaction A → B → C to learn its two rates, if those are known only roughly.

The best times depend on the rates. So the criterion is built for each of many sampled plants under `vmap`,
and one design minimises its mean over them all.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import snd_jax as snd

jax.config.update("jax_enable_x64", True)

times = np.geomspace(0.05, 30, 16)
nominal = np.log([1.0, 0.2])  # the logarithms of the rates
sampled = nominal + 0.8 * np.random.default_rng(0).normal(size=(2, 200, 2))
for_design, for_testing = sampled


def concentration(log_rates: jax.Array) -> jax.Array:
    """Of B, at each of the times."""
    first, second = jnp.exp(log_rates)
    return first / (first - second) * (jnp.exp(-second * times) - jnp.exp(-first * times))


def log_det(log_rates: jax.Array, mask: jax.Array) -> jax.Array:
    """The log determinant of the covariance of the estimated log rates, in one plant."""
    rows = jax.jacfwd(concentration)(log_rates)
    return snd.criteria.d_optimal(rows, variance=0.01**2, prior=np.eye(2) / 0.8**2)(mask)


def best_times(plants: np.ndarray) -> np.ndarray:
    def mean_log_det(mask: jax.Array) -> jax.Array:
        return jax.vmap(log_det, (0, None))(plants, mask).mean()

    criterion = snd.criteria.custom(mean_log_det, len(times))
    return snd.solve(snd.Problem(criterion, count=4), "enumerate").mask


designs = {
    "for the nominal plant": best_times(nominal[None]),
    "for 200 sampled plants": best_times(for_design),
}

figure = Figure(figsize=(7, 3.6), layout="constrained")
axes = figure.add_subplot(xscale="log", ylabel="share of 200 other plants with less")
axes.set_xlabel("error in the rates, % (geometric mean over the axes of its ellipse)")
for name, mask in designs.items():
    errors = 100 * np.exp(jax.vmap(log_det, (0, None))(for_testing, mask) / 4)
    label = f"{name}: t = {', '.join(f'{time:.2g}' for time in times[mask])}"
    print(f"{label}; one plant in twenty has an error above {np.quantile(errors, 0.95):.1f} %")
    axes.ecdf(errors, label=label)
axes.xaxis.set(major_formatter="{x:g}", minor_formatter="{x:g}")
axes.legend(title="Designed", loc="lower right")
figure.savefig("robust_design.png", dpi=150)
