"""The keys of [[sensors]] that say how noisy a sensor is."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from snd_jax import arrays
from snd_jax.arrays import Floats
from snd_jax.config.tables.base import Covariance, Figures, Table, folder
from snd_jax.errors import InputError, listed, located
from snd_jax.plants.noise.distributions import Laplace, Mixture, StudentT
from snd_jax.plants.noise.fitting import MOST_COMPONENTS, fit_mixture
from snd_jax.readers import read_column


class MixtureKeys(Table):
    """A Gaussian mixture: one entry per component."""

    weights: Figures
    """The chance of each component."""
    means: Figures = 0.0
    """The mean of each component."""
    sds: Figures
    """The standard deviation of each component."""

    def model(self) -> Mixture:
        return Mixture(self.weights, self.means, self.sds)


class LaplaceKeys(Table):
    """The width, as `sd` or as the density's `scale`: one number, or one per place."""

    sd: Figures | None = None
    """The standard deviation."""
    scale: Figures | None = None
    """In place of `sd`: the scale parameter of the density."""

    def scales(self, size: int, per_sd: Any) -> Floats:
        if (self.sd is None) == (self.scale is None):
            raise InputError("give exactly one of `sd` and `scale`.")
        if self.sd is None:
            return arrays.vector("scale", self.scale, size, sign="positive")
        return per_sd * arrays.vector("sd", self.sd, size, sign="positive")

    def models(self, size: int) -> list[Any]:
        return [Laplace(scale) for scale in self.scales(size, math.sqrt(0.5))]


class StudentKeys(LaplaceKeys):
    """Degrees of freedom, above 2, and the width as `sd` or `scale`: each one number, or one per place."""

    dof: Figures
    """The degrees of freedom, above 2."""

    def models(self, size: int) -> list[Any]:
        dofs = arrays.vector("dof", self.dof, size)
        scales = self.scales(size, np.array([StudentT(dof, 1.0).variance for dof in dofs]) ** -0.5)
        return [StudentT(dof, scale) for dof, scale in zip(dofs, scales, strict=True)]


def _column(value: Any, info: ValidationInfo) -> list[float]:
    errors = read_column(value, folder(info)) if isinstance(value, str) else arrays.numbers("errors", value)
    if errors.ndim != 1:
        raise InputError('must be a list of numbers, or a column such as "log.csv:FT101".')
    return errors.tolist()


class RecordedKeys(Table):
    """Readings minus true values, to which a Gaussian mixture is fitted."""

    errors: Annotated[
        Any,
        PlainValidator(_column),
        WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "number"}}]}),
    ]
    """Readings minus true values: a list, or a column such as `"log.csv:FT101"`."""
    components: Annotated[int, Field(ge=1, le=MOST_COMPONENTS)] | None = None
    """The number of Gaussians to fit; default: chosen from the errors."""

    @model_validator(mode="before")
    @classmethod
    def _bare_file(cls, data: Any) -> Any:
        return {"errors": data} if isinstance(data, str) else data

    def model(self) -> Mixture:
        return fit_mixture(self.errors, self.components)


def _one_or_more(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Mixtures = Annotated[
    list[MixtureKeys], BeforeValidator(_one_or_more, json_schema_input_type=list[MixtureKeys] | MixtureKeys)
]
Records = Annotated[
    list[RecordedKeys],
    BeforeValidator(_one_or_more, json_schema_input_type=list[RecordedKeys | str] | RecordedKeys | str),
]


class NoiseKeys(Table):
    """Exactly one of these is given."""

    percent: Figures | None = None
    """The standard deviation of a reading, in percent of the nominal value."""
    sd: Figures | None = None
    """The standard deviation of a reading, in the variable's unit. 0 is an exact reading."""
    variance: Figures | None = None
    """The variance of a reading."""
    covariance: Covariance | None = None
    """The covariance matrix of the readings at the places of `at`, for correlated noise. Only `a`, `g`, `d`,
    `e`, `t`, `kld` and the Kalman criteria take it."""
    mixture: Mixtures | None = None
    """Noise that is a mixture of Gaussians: one table, or a list with one table per place."""
    student_t: StudentKeys | None = None
    """Noise with Student's t distribution, which has heavy tails."""
    laplace: LaplaceKeys | None = None
    """Noise with the Laplace distribution, which has exponential tails."""
    recorded: Records | None = None
    """Recorded errors, to which a mixture is fitted: a column such as `"log.csv:FT101"` or a table, or a list
    with one per place."""

    def noise(self, places: list[str], nominal: Floats) -> tuple[Floats, list[Any]]:
        """The variance at each place, and its noise model: None for a Gaussian with mean zero."""
        given = [key for key in NoiseKeys.model_fields if getattr(self, key) is not None]
        if len(given) != 1:
            keys = listed(f"`{key}`" for key in given or NoiseKeys.model_fields)
            raise InputError(f"say how precise the sensor is, with exactly one of {keys}.")
        if given[0] in ("percent", "sd", "variance", "covariance"):
            return self._gaussian(given[0], places, nominal), [None] * len(places)
        with located(given[0]):
            models = _models(getattr(self, given[0]), places)
        variances = np.array([model.variance for model in models])
        if not ((variances > 1e-300) & (variances < 1e300)).all():
            raise InputError("the noise is too small or too large to compute with. Change the units.")
        return variances, models

    def _gaussian(self, key: str, places: list[str], nominal: Floats) -> Floats:
        if key == "covariance":
            return np.diag(arrays.covariance(key, self.covariance, len(places)))
        figures = arrays.vector(key, getattr(self, key), len(places), sign="non-negative")
        with np.errstate(over="ignore", invalid="ignore"):
            variances = {"variance": figures, "sd": figures**2, "percent": (figures / 100 * nominal) ** 2}[
                key
            ]
        for index in np.flatnonzero((figures > 0) & ~((variances > 1e-300) & (variances < 1e300))):
            place, usual = places[index], nominal[index]
            if key != "percent" or abs(usual) > 0:
                raise InputError(
                    f"the noise at {place!r} is too small or too large to compute with. Change the units."
                )
            cause = "is 0, which would make the sensor noiseless" if usual == 0 else "is not given"
            raise InputError(
                f"`percent` needs the nominal value (`flow`) of {place!r}, but that {cause}. Give the value, "
                "or use `sd` there." + " If the line is closed, list it in `plant.closed`." * bool(usual == 0)
            )
        return np.where(figures > 0, variances, 0.0)


def _models(keys: LaplaceKeys | list[MixtureKeys | RecordedKeys], places: list[str]) -> list[Any]:
    if isinstance(keys, LaplaceKeys):
        return keys.models(len(places))
    if len(keys) == 1:
        return [keys[0].model()] * len(places)
    if len(keys) != len(places):
        raise InputError(f"there are {len(keys)} entries. Give one, or one per place: {len(places)}.")
    models = []
    for place, entry in zip(places, keys, strict=True):
        with located(f"at {place!r}"):
            models.append(entry.model())
    return models
