"""Move three thermometers along a heated rod, by the gradient of a Kalman filter's steady-state variance.

python examples/moving_sensors.py    # needs Optax; writes moving_sensors.png
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import snd_jax as snd

jax.config.update("jax_enable_x64", True)

# A rod of 24 cells whose ends are held at a known temperature. It is disturbed most by a heater at 0.75.
cells = np.linspace(0, 1, 26)[1:-1]
conduction = np.eye(24, k=1) - 2 * np.eye(24) + np.eye(24, k=-1)
noise = 0.01 + 0.03 * np.exp(-(((cells - 0.75) / 0.1) ** 2))
rod = snd.plants.state_space(conduction, Q=noise, continuous=True)


def criterion(positions: jax.Array) -> snd.criteria.Criterion:
    """Each thermometer reads a weighted mean of the cells around it, so C is smooth in the positions."""
    rows = jax.nn.softmax(-(((cells - positions[:, None]) / 0.05) ** 2), axis=1)
    return snd.criteria.kalman(rod.A, rows, rod.Q, variance=0.01)


value_and_gradient = jax.jit(jax.value_and_grad(lambda positions: criterion(positions)(np.ones(3))))
optimiser, start = optax.adam(optax.cosine_decay_schedule(0.02, 100)), jnp.array([0.1, 0.2, 0.3])
positions, state, path = start, optimiser.init(start), []
for _ in range(100):
    value, gradient = value_and_gradient(positions)
    path.append(positions)
    change, state = optimiser.update(gradient, state)
    positions = jnp.clip(positions + change, 0, 1)
print(f"Positions {np.round(positions, 2)}: total variance {value:.3f}")

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
for label, placed in (("at the start", start), ("after 100 steps", positions)):
    details = criterion(placed).explain(np.ones(3))
    above.plot(cells, [variable["sd"] for variable in details["variables"]], label=label)
above.set(title="Three thermometers moved by gradient", ylabel="sd of the estimate, K")
above.legend()
below.plot(np.array(path), range(100), color="black")
below.set(xlabel="position along the rod", ylabel="step of the optimiser", xlim=(0, 1))
figure.savefig("moving_sensors.png")
