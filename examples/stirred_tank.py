"""A model of your own: a cooled stirred tank with the exothermic reaction A → B. The data are made up.

snd run examples/stirred_tank.toml --allow-code
"""

import jax.numpy as jnp
from jax import Array

import snd_jax as snd


def rates(x: Array, p: Array, u: Array) -> Array:
    """Per minute. Concentrations are in mol/L, temperatures in K."""
    a, b, temperature, jacket = x
    activity, transfer = p
    dilution, coolant = u
    reaction = activity * jnp.exp(5000 * (1 / 330 - 1 / temperature)) * a
    cooling = transfer * (temperature - jacket)
    return jnp.array(
        [
            dilution * (1 - a) - reaction,
            reaction - dilution * b,
            dilution * (330 - temperature) + 40 * reaction - cooling,
            2 * (coolant - jacket) + 4 * cooling,
        ]
    )


def tank(coolant: float = 310.0) -> snd.plants.OdePlant:
    """The config's `settings` are this function's arguments."""
    return snd.plants.ode(
        rates,
        guess=[0.5, 0.5, 330, 320],
        parameters={"activity": 0.5, "transfer": 0.8},
        inputs=[0.5, coolant],
        states=["A", "B", "temperature", "jacket"],
    )
