"""The criterion `information_gain`, and the plant kind `predictions`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.config.tables.base import CriterionTable, Matrix, Meaning, Name, PlantTable, register
from snd_jax.errors import InputError
from snd_jax.plants.base import Plant, labels
from snd_jax.plants.candidates import Network
from snd_jax.plants.linear import LinearPlant
from snd_jax.plants.seeded.draws import Draws

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion

DRAWS = 2000
_PRIOR = 6  # the purpose of the draws


@dataclass(frozen=True, eq=False)
class Predicted(Plant):
    table: Floats

    def predictions(self, draws: int, seed: int) -> Floats:
        return self.table[:draws]


@register
class PredictionsTable(PlantTable):
    """What a model of your own predicts at each place, for [`information_gain`](information-gain.md)."""

    kind: Literal["predictions"]
    predictions: Matrix
    """A row for each draw from the prior, and a column for each place."""
    names: list[Name] | None = None
    """A name for each place; default: the header of the file, or y1, y2, ..."""

    def build(self) -> Plant:
        table = arrays.matrix("predictions", self.predictions)
        return Predicted(labels("names", self.names, table.shape[1], "y"), table.mean(axis=0), table)


def _linear_predictions(plant: Plant, draws: int, seed: int) -> Floats:
    if not isinstance(plant, LinearPlant) or plant.prior is None:
        raise InputError(
            "`information_gain` needs a prior: a plant of kind `predictions`, an `ode` with `times` and "
            "`parameter_sd`, or `measurements` with a `prior`."
        )
    root = np.linalg.cholesky(arrays.covariance("prior", plant.prior, len(plant.prior), definite=True))
    return Draws(seed, _PRIOR).normal(draws, len(root)) @ np.linalg.solve(root, plant.rows.T)


@register
class InformationGainTable(CriterionTable):
    """Minus the [expected information gain](information-gain.md) in nats, by nested Monte Carlo."""

    meaning = Meaning("−information gain", "nats")
    criterion: Literal["information_gain"]
    draws: Annotated[int, Field(ge=16, le=1_000_000)] | None = None
    """The number of draws from the prior; default: 2,000, or every row of `predictions`."""
    outer: Annotated[int, Field(ge=16)] | None = None
    """How many of the draws get simulated readings; default: all."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The seed of the draws and of their noise."""

    def build(self, network: Network) -> "Criterion":
        from snd_jax.criteria.information.gain import information_gain

        plant, variances = network.plant, network.independent_variances()
        if any(candidate.noise for candidate in network.candidates) or not variances.all():
            raise InputError("`information_gain` needs Gaussian noise with an `sd` above 0 for every sensor.")
        draws = self.draws or (len(plant.table) if isinstance(plant, Predicted) else DRAWS)
        if hasattr(plant, "predictions"):
            table = plant.predictions(draws, self.seed)
        else:
            table = _linear_predictions(plant, draws, self.seed)
        names = [network.label(index) for index in range(len(network.candidates))]
        return information_gain(
            table[:, network.at], variances, outer=self.outer, seed=self.seed, sensors=names
        )
