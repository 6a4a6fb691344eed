"""The plant kind `ode` and the criterion `gramian`."""

import functools
import inspect
import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, Field, ValidationInfo

from snd_jax import arrays
from snd_jax.config.tables.base import (
    Covariance,
    Figures,
    InterestTable,
    NonNegative,
    PlantTable,
    Positive,
    Table,
    code_allowed,
    folder,
    register,
)
from snd_jax.errors import InputError, located, suggest
from snd_jax.plants.base import Plant
from snd_jax.plants.candidates import Network

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion
    from snd_jax.plants.ode.ekf import Learning
    from snd_jax.plants.ode.plant import OdePlant

BUNDLED = ("column", "reactor")


def _model(name: str, info: ValidationInfo) -> str:
    """A bundled name, or a function in a file. The path becomes absolute, so that a result can run again."""
    if name in BUNDLED:
        return name
    file, _, function = name.rpartition(":")
    if not file.endswith(".py") or not function.isidentifier():
        raise InputError(
            f'{name!r} is neither "file.py:function" nor a bundled model. {suggest(name, BUNDLED)}'
        )
    if not code_allowed(info):
        raise InputError(
            f"{name!r} would run the Python in {file}. If you trust that file, pass --allow-code "
            "(in Python: allow_code=True)."
        )
    path = (folder(info) / file).resolve()
    if not path.is_file():
        raise InputError(f"{path}: no such file. A model's path is relative to the config.")
    return f"{path}:{function}"


def _from_file(model: str, settings: dict[str, Any]) -> Any:
    """Run a user's file and its function. Its own errors are bad input, and are told with their line."""
    file, _, name = model.rpartition(":")
    home = str(Path(file).parent)
    sys.path.append(home)  # for its neighbours; last, so that none of them hides an installed module
    try:
        found = runpy.run_path(file, run_name="snd_model")
        if not callable(found.get(name)):
            functions = [key for key, value in found.items() if inspect.isfunction(value)]
            raise InputError(f"there is no function {name!r}. {suggest(name, functions)}")
        return _called(found[name], settings)
    except Exception as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        line = "".join([f", line {frame.lineno}" for frame in frames if frame.filename == file][-1:])
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{file}{line}: {cause}") from None
    finally:
        sys.path.remove(home)


def _called(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    known = inspect.signature(function).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in known.values()):
        for key in settings.keys() - known.keys():
            raise InputError(f"settings: unknown key {key!r}. {suggest(key, known)}")
    return function(**settings)


@register
class OdeTable(PlantTable):
    needs_jax: ClassVar[bool] = True

    kind: Literal["ode"]
    model: Annotated[str, AfterValidator(_model)]
    settings: dict[str, Any] = Field(default_factory=dict)
    state_scales: Figures | None = None
    parameter_scales: Figures | None = None
    stiff: bool | None = None
    tolerance: Positive | None = None
    max_steps: Annotated[int, Field(ge=1, lt=2**63)] | None = None
    dt: Positive | None = None
    process_noise: Covariance | None = None
    parameter_noise: Covariance | None = None

    def build(self) -> Plant:
        from snd_jax.plants.ode import models
        from snd_jax.plants.ode.plant import OdePlant

        if self.model in BUNDLED:
            plant = _called(getattr(models, self.model), self.settings)
        else:
            plant = _from_file(self.model, self.settings)
        if not isinstance(plant, OdePlant):
            raise InputError(f"{self.model} must return snd.plants.ode(...), not {type(plant).__name__}.")
        return plant.using(**self.model_dump(exclude={"kind", "model", "settings"}))


class TrialTable(Table):
    """[objective.filter]: try the design that is found in an extended Kalman filter."""

    truth: Figures | None = None
    parameter_sd: Figures | None = None
    state_sd: Figures = 0.0
    dt: Positive | None = None
    draws: Annotated[int, Field(ge=0)] = 50
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    def runner(self, network: Network, plant: "OdePlant", table: "GramianTable") -> Callable[..., "Learning"]:
        """By default the filter meets the largest perturbation, and takes 100 samples over the horizon."""
        from snd_jax.plants.ode.ekf import extended_kalman

        free = plant.free(table.of)
        change = arrays.numbers("sizes", table.sizes).max() * plant.parameter_scales[free]
        usual = plant.values[free] + (-change if table.directions == "minus" else change)
        truth = arrays.vector("truth", usual if self.truth is None else self.truth, len(free))
        spread = change if self.parameter_sd is None else self.parameter_sd
        dt = self.dt or table.horizon / 100
        if dt > table.horizon:
            raise InputError(f"`dt` is {dt:g}, so no sample falls within the `horizon` of {table.horizon:g}.")
        return functools.partial(
            extended_kalman,
            plant,
            variance=network.variances,
            truth={plant.parameters[index]: value for index, value in zip(free, truth, strict=True)},
            parameter_sd=arrays.vector("parameter_sd", spread, len(free), sign="positive"),
            state_sd=arrays.vector("state_sd", self.state_sd, len(plant.states), sign="non-negative"),
            dt=dt,
            steps=int(table.horizon / dt + 1e-9),
            draws=self.draws,
            seed=self.seed,
            at=network.at,
        )


@register
class GramianTable(InterestTable):
    criterion: Literal["gramian"]
    measure: Literal["trace", "norm", "log_det", "min_eigenvalue"] = "trace"
    horizon: Positive
    sizes: Figures = 0.1
    directions: Literal["both", "plus", "minus"] = "both"
    centring: Literal["nominal", "final"] = "nominal"
    linearised: bool = False
    scaled: bool = False
    full_matrix: bool = False
    state_prior: NonNegative | None = None
    filter: TrialTable | None = None

    def build(self, network: Network) -> "Criterion":
        from snd_jax.criteria.gramian.builders import gramian
        from snd_jax.plants.ode.perturbations import observability_covariance
        from snd_jax.plants.ode.plant import OdePlant

        plant, variances = network.plant_of(OdePlant, "`ode`"), network.independent_variances()
        if any(candidate.period for candidate in network.candidates):
            raise InputError("`gramian` reads its sensors continuously, so they cannot have `periods`.")
        with located("filter"):
            learning = None if self.filter is None else self.filter.runner(network, plant, self)
        matrices = observability_covariance(
            plant,
            full_matrix=self.full_matrix or self.state_prior is not None,
            **self.model_dump(include={"horizon", "of", "sizes", "directions", "centring", "linearised"}),
        )
        return gramian(
            matrices,
            variances,
            measure=self.measure,
            at=network.at,
            scaled=self.scaled,
            state_prior=self.state_prior,
            learning=learning,
        )
