"""The measurement model: what each candidate reads of a steady-state plant, and how noisily. Host code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Floats, Ints
from snd_jax.errors import InputError
from snd_jax.plants.base import positions
from snd_jax.plants.candidates import Network
from snd_jax.plants.graph import StreamGraph
from snd_jax.plants.linear import LinearPlant
from snd_jax.plants.rounding import warn_of_difference_noise
from snd_jax.plants.spatial.field import Field


@dataclass(frozen=True, eq=False)
class MeasurementModel:
    """A plant with its candidates. Its dense rows are made only when they are asked for."""

    plant: LinearPlant | Field
    at: Ints  # each candidate's position in the plant's `places`
    variance: Floats
    candidate_names: tuple[str, ...]
    covariance: ArrayLike | None = None  # of the readings' noise, if any of it is correlated

    @property
    def graph(self) -> StreamGraph | None:
        """The flowsheet, with an edge for each place, if its balances are all that is known of the plant."""
        return graph if (graph := getattr(self.plant, "graph", None)) and self.plant.prior is None else None

    @property
    def rows(self) -> Floats:
        """What each candidate reads, in the plant's primaries."""
        return self.plant.rows[self.at]

    def of_interest(self, of: Sequence[str] | None, *, independent: bool) -> Sequence[str]:
        """`of`, or by default the primaries if they must be `independent`, and else every variable."""
        if of and not (independent and tuple(of) == self.plant.primaries):
            positions("of", of, self.plant.variables + self.plant.places)
        return of or (self.plant.primaries if independent else self.plant.variables)

    def arguments(self, of: Sequence[str] | None, *, independent: bool) -> dict[str, Any]:
        """The model as the dense arguments of a steady-state criterion of the variables named in `of`."""
        names = self.of_interest(of, independent=independent)
        return {
            "rows": self.rows,
            "variance": self.variance if self.covariance is None else None,
            "covariance": self.covariance,
            "of": self.plant.combinations(names),
            "prior": self.plant.prior,
            "names": names,
        }


def model_of(network: Network) -> MeasurementModel:
    """The measurement model of a config's candidates."""
    kinds = "`flowsheet`, `balances`, `measurements`, `equations` or `field`"
    plant = network.plant if isinstance(network.plant, Field) else network.plant_of(LinearPlant, kinds)
    names = tuple(network.label(index) for index in range(len(network.candidates)))
    return MeasurementModel(plant, network.at, network.variances, names, network.covariance)


Rows = ArrayLike | LinearPlant | Field | MeasurementModel
"""The first argument of a steady-state criterion. A plant offers one sensor at each of its places."""


def as_model(rows: Rows) -> MeasurementModel | None:
    """The model that `rows` stands for, or None for a matrix. A variance that a plant lacks is NaN."""
    if not isinstance(rows, LinearPlant | Field):
        return rows if isinstance(rows, MeasurementModel) else None
    variance = getattr(rows, "variance", np.full(len(rows.places), np.nan))
    return MeasurementModel(rows, np.arange(len(rows.places)), variance, rows.places)


def require_variance(model: MeasurementModel) -> Floats:
    """The model's own variances, for a caller who gave none."""
    if (missing := np.isnan(model.variance)).any():
        place = model.plant.places[model.at[missing.argmax()]]
        raise InputError(f"Give `variance`, one for each place: the plant has no sd for {place!r}.")
    return model.variance


def names_in(of: Any) -> list[str] | None:
    """`of` as a list of names, or None if it is not given or is a matrix."""
    if isinstance(of, str):
        return [of]
    if of is None or getattr(of, "ndim", 1) != 1 or not np.iterable(of):
        return None
    names = list(of)
    return list(map(str, names)) if names and all(isinstance(name, str) for name in names) else None


def dense_arguments(
    rows: Rows, variance: ArrayLike | None, options: Mapping[str, Any], *, independent: bool
) -> dict[str, Any]:
    """A criterion's `rows`, `variance` and options, with a plant or a model written out as matrices.

    Options that the caller gave take the place of the model's. They are not checked here, and may be traced.
    """
    model, names = as_model(rows), names_in(options.get("of"))
    if model is None:
        if names:
            raise InputError("`of` can hold names only if `rows` is a plant. With a matrix, give its rows.")
        if not arrays.is_traced(rows):
            warn_of_difference_noise(arrays.matrix("rows", rows))
        return {"rows": rows, "variance": variance, **options}
    arguments = model.arguments(names, independent=independent)
    given = {key: value for key, value in options.items() if value is not None}
    if names:
        del given["of"]
    elif "of" in given:
        del arguments["names"]
    if variance is not None or "covariance" in given:
        arguments |= {"variance": variance, "covariance": None}
    else:
        require_variance(model)
    return arguments | given


def key_arguments(rows: Rows, variance: ArrayLike | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """`dense_arguments` for a gross-error criterion, which needs independent noise and knows the places."""
    arguments = dense_arguments(rows, variance, options, independent=False)
    if (model := as_model(rows)) is not None:
        if arguments.pop("covariance") is not None:
            raise InputError("This criterion needs independent noise, but a sensor has a `covariance`.")
        if arguments.get("places") is None and "names" in arguments:
            arguments["places"] = [model.plant.places[at] for at in model.at]
    if arguments["variance"] is None:
        raise InputError("Give `variance`, one for each candidate.")
    return arguments
