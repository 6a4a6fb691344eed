"""The cheapest meters with which three flows of a steam system are known to 1.5 %, from a DataFrame."""

import jax
import pandas as pd

import snd_jax as snd

jax.config.update("jax_enable_x64", True)

streams = pd.DataFrame(
    [
        ("feed water", None, "boiler", 124, 9000, True),
        ("blowdown", "boiler", None, 4, 3000, False),
        ("HP steam", "boiler", "HP header", 120, 14000, True),
        ("export", "HP header", None, 25, 8000, False),
        ("turbine in", "HP header", "turbine", 80, 12000, False),
        ("letdown", "HP header", "LP header", 15, 6000, False),
        ("exhaust", "turbine", "LP header", 55, 9000, False),
        ("condensate", "turbine", None, 25, 4000, False),
        ("reboilers", "LP header", None, 62, 10000, False),
        ("tracing", "LP header", None, 8, 3500, False),
    ],
    columns=["name", "from", "to", "flow", "cost", "installed"],
)
plant = snd.plants.flowsheet(streams)
variance = (0.02 * streams["flow"]) ** 2  # every meter has a standard deviation of 2 % of its flow

keys = ["HP steam", "turbine in", "reboilers"]
precision = snd.criteria.precision(plant, variance, of=keys, nominal=streams.set_index("name")["flow"][keys])
problem = snd.Problem(
    snd.criteria.cost(streams["cost"]),
    require=[snd.Requirement(precision, at_most=1.5)],
    installed=streams["installed"],
    model=plant,
)
result = snd.solve(problem)

print(f"{result.status}: for {result.cost:,.0f}, the plant has meters at {', '.join(result.chosen)}")
snd.plots.flowsheet(result).savefig("cheapest_upgrade.png", dpi=150)
