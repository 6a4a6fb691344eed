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
    Meaning,
    Names,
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

BUNDLED = ("column", "reactor", "batch_reactor")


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
    if not any(argument.kind is argument.VAR_KEYWORD for argument in known.values()):
        for key in settings.keys() - known.keys():
            raise InputError(f"settings: unknown key {key!r}. {suggest(key, known)}")
    return function(**settings)


@register
class OdeTable(PlantTable):
    """Differential equations, whose outputs are the places. See [nonlinear plants](nonlinear-plants.md)."""

    needs_jax: ClassVar[bool] = True

    kind: Literal["ode"]
    model: Annotated[str, AfterValidator(_model)]
    """`"column"`, `"reactor"`, `"batch_reactor"`, or `"file.py:function"`, which needs `--allow-code`."""
    settings: dict[str, Any] = Field(default_factory=dict)
    """A table of the model's arguments. `column` takes `parameters`; `reactor` takes `nodes`,
    `inlet_pressure`, `capacity` and `wall_follows`."""
    initial: Figures | None = None
    """The state at time 0, to design along the transient from there; default: as the model says, which is
    its steady state if it gives a `guess`."""
    state_scales: Figures | None = None
    """What perturbations of the states are multiples of; default: the values at the start, or 1 where
    those are 0."""
    parameter_scales: Figures | None = None
    """What perturbations of the parameters are multiples of; default: the nominal values, or 1 where those
    are 0."""
    stiff: bool | None = None
    """Whether to integrate implicitly; default: as the model says, or else `false`."""
    tolerance: Positive | None = None
    """The integrator's relative error in one step; default: as the model says, or else 1e-8."""
    max_steps: Annotated[int, Field(ge=1, lt=2**63)] | None = None
    """The most steps of one integration; default: as the model says, or else 200,000."""
    dt: Positive | None = None
    """For the Kalman criteria, which use the linearised plant: the length of one step."""
    process_noise: Covariance | None = None
    """For the Kalman criteria: the noise on the states."""
    parameter_noise: Covariance | None = None
    """For the Kalman criteria: the intensity of the parameters' random walk."""
    times: Figures | None = None
    """[Sampling times](information-gain.md#sampling-times). Each sensor at each time is then a candidate,
    for `information_gain` or for a steady-state criterion of the parameters."""
    parameter_sd: Figures | None = None
    """With `times`: the prior's standard deviation about each nominal parameter; 0 if it is known."""
    lognormal: bool = False
    """`true` draws each parameter from the lognormal with that mean and sd, which keeps its sign."""

    def build(self) -> Plant:
        from snd_jax.plants.ode import models
        from snd_jax.plants.ode.plant import OdePlant

        if self.model in BUNDLED:
            plant = _called(getattr(models, self.model), self.settings)
        else:
            plant = _from_file(self.model, self.settings)
        if not isinstance(plant, OdePlant):
            raise InputError(f"{self.model} must return snd.plants.ode(...), not {type(plant).__name__}.")
        sampling = {"times", "parameter_sd", "lognormal"}
        plant = plant.using(**self.model_dump(exclude={"kind", "model", "settings", *sampling}))
        if self.times is None and (self.parameter_sd is not None or self.lognormal):
            raise InputError("`parameter_sd` and `lognormal` go with `times`. Give the sampling times too.")
        return plant if self.times is None else plant.sampled(**self.model_dump(include=sampling))


class TrialTable(Table):
    """[objective.filter]: try the design that is found in an extended Kalman filter."""

    truth: Figures | None = None
    """The true parameters in the trial; default: the largest perturbation."""
    parameter_sd: Figures | None = None
    """The filter's prior standard deviation of each parameter; default: the largest perturbation."""
    state_sd: Figures = 0.0
    """The filter's prior standard deviation of each state."""
    dt: Positive | None = None
    """The sampling interval; default: a hundredth of the horizon."""
    draws: Annotated[int, Field(ge=0)] = 50
    """The number of noisy trials."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The seed of their noise."""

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
    """Minus a measure of what the sensors of an `ode` plant tell about its parameters. See [nonlinear
    plants](nonlinear-plants.md)."""

    meaning = Meaning("−observability")

    criterion: Literal["gramian"]
    of: Names | None = None
    """The parameters of interest; default: all."""
    measure: Literal["trace", "norm", "log_det", "min_eigenvalue"] = "trace"
    """How the observability matrix becomes one number."""
    horizon: Positive
    """How long each response is followed, in the model's time."""
    sizes: Figures = 0.1
    """The perturbations, as multiples of the scales."""
    directions: Literal["both", "plus", "minus"] = "both"
    """The signs of the perturbations."""
    centring: Literal["nominal", "final"] = "nominal"
    """Whether a response is measured from the nominal reading or from its final one."""
    linearised: bool = False
    """Use the linearised plant, or its sensitivities along a transient."""
    scaled: bool = False
    """Measure in scaled parameters, not in their own units."""
    full_matrix: bool = False
    """Perturb the states too."""
    state_prior: NonNegative | None = None
    """Takes the initial state as unknown: the sampling interval over the prior variance of a scaled state;
    default: a known state."""
    filter: TrialTable | None = None
    """A table that tries the design in an extended Kalman filter."""

    def build(self, network: Network) -> "Criterion":
        from snd_jax.criteria.gramian.builders import gramian
        from snd_jax.plants.ode.perturbations import observability_covariance
        from snd_jax.plants.ode.plant import OdePlant

        wanted = "`ode`, with no `times`. With them, use `d`, `a` or `information_gain`"
        plant, variances = network.plant_of(OdePlant, wanted), network.independent_variances()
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
