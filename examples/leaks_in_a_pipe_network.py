"""Where three acoustic loggers hear a leak soonest, and how many it takes to hear every leak.

A leak grows until a logger hears it, so its impact rises with the length of pipe between them.
"""

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from scipy.spatial.distance import cdist

import snd_jax as snd

jax.config.update("jax_enable_x64", True)

# Thirty junctions, joined by a tree of mains and by the short pipes that close its loops.
junctions = np.random.default_rng(3).uniform(0, [1500, 1000], (30, 2))  # metres
apart = cdist(junctions, junctions)
is_pipe = (minimum_spanning_tree(apart).toarray() > 0) | (apart < 220)
along_pipes = shortest_path(apart * is_pipe, directed=False)

# A row for each leak and each logger that hears it: the cubic metres lost by then.
table = [
    (f"leak at J{leak}", f"J{logger}", 20 + 0.3 * along_pipes[leak, logger])
    for logger, leak in np.argwhere(along_pipes < 500)
]
leaks = snd.plants.events(table, undetected=400)
result = snd.solve(snd.Problem(snd.criteria.impact(leaks), count=3))
print(f"{', '.join(result.chosen)} lose {result.value:.1f} m³ on average ({result.status})")

every_leak = snd.Requirement(snd.criteria.coverage(leaks), at_most=0)
fewest = snd.solve(snd.Problem(snd.criteria.count(len(leaks.places)), require=[every_leak]))
print(f"Hearing every leak takes {fewest.value:.0f} loggers ({fewest.status})")

loggers = [int(name[1:]) for name in result.chosen]
nearest = along_pipes[:, loggers].min(axis=1)
lost = np.where(nearest < 500, 20 + 0.3 * nearest, 400)
figure = Figure(figsize=(7, 4.2), layout="constrained")
axes = figure.add_subplot(title="Three loggers, and the loss from a leak at each junction", aspect="equal")
for ends in np.argwhere(is_pipe):
    axes.plot(*junctions[ends].T, color="0.75", zorder=1)
figure.colorbar(axes.scatter(*junctions.T, 70, lost, cmap="YlOrRd", edgecolors="0.4"), label="m³ lost")
axes.scatter(*junctions[loggers].T, 260, "none", edgecolors="tab:blue", linewidths=2)
axes.set(xlabel="metres", ylabel="metres")
figure.savefig("leaks_in_a_pipe_network.png")
