"""The criteria of docs/gross-errors.md: the classical requirements, `accuracy` and the losses."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from snd_jax.arrays import Floats
from snd_jax.config.tables.base import Figures, InterestTable, Meaning, Names, NonNegative, Positive, register
from snd_jax.errors import InputError
from snd_jax.plants.candidates import Network
from snd_jax.plants.measurement import key_arguments, model_of

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion

Chance = Annotated[float, Field(gt=0, lt=1)]
AtLeastOne = Annotated[int, Field(ge=1)]


def _nominal(network: Network, names: Any, key: str, remedy: str) -> Floats:
    """The size of each named variable's nominal value, of which `key` is a percentage."""
    known = dict(zip(network.plant.places, network.plant.nominal, strict=True))
    for name in names:
        if not abs(known.get(name, 0.0)) > 0:
            raise InputError(
                f"{key} is in percent of the nominal value, which is missing or 0 for {name!r}. "
                f"Give it a `flow` or `nominal`, or {remedy}."
            )
    return np.abs([known[name] for name in names])


class KeyTable(InterestTable):
    """A criterion of key variables, which default to all."""

    of: Names | None = None
    """The key variables; default: every variable."""

    def arguments(self, network: Network, *keys: str) -> dict[str, Any]:
        """What every gross-error criterion takes, and those of this table's `keys` that are set."""
        model = model_of(network)
        names = model.of_interest(self.of, independent=False)
        arguments = {"rows": model, "variance": network.independent_variances(), "of": names}
        if getattr(self, "percent", False):
            remedy = "set `percent = false` to work in its own units"
            arguments["nominal"] = _nominal(network, names, f"`{self.criterion}`", remedy)
        return arguments | self.model_dump(include=set(keys), exclude_none=True)


@register
class PrecisionTable(KeyTable):
    """The largest standard deviation of a key variable's estimate."""

    meaning = Meaning(unit="sd", definition="The standard deviation of each estimate.", is_sd=True)

    criterion: Literal["precision"]
    percent: bool = True
    """Figures are in percent of the nominal value; `false` gives them in each variable's unit."""

    def build(self, network: Network) -> "Criterion":
        arguments = self.arguments(network)
        from snd_jax.criteria import precision

        return precision(**arguments)


@register
class ResidualPrecisionTable(KeyTable):
    """The precision that is left after the worst loss of `order` sensors."""

    takes_bundles: ClassVar[bool] = True  # a bundle is lost as a whole

    meaning = Meaning(
        unit="sd",
        definition="The standard deviation of each estimate after the worst loss of sensors.",
        is_sd=True,
    )

    criterion: Literal["residual_precision"]
    percent: bool = True
    """Figures are in percent of the nominal value; `false` gives them in each variable's unit."""
    order: AtLeastOne = 1
    """The number of sensors that may be lost at once."""

    def build(self, network: Network) -> "Criterion":
        arguments = self.arguments(network.readings)
        from snd_jax.criteria import precision, residual_precision

        def of_readings(order: int) -> "Criterion":
            return residual_precision(**arguments, order=order) if order else precision(**arguments)

        if network.readings is network:
            return of_readings(self.order)
        from snd_jax.criteria.gross_errors.lost_bundles import after_losing_bundles

        return after_losing_bundles(of_readings, network.owners, self.order)


@register
class GlobalTestTable(KeyTable):
    """The least bias that the global test finds, or the largest error from a bias that it misses."""

    meaning: ClassVar = {
        "detectability": Meaning(
            definition="The smallest bias that is detected, in standard deviations of the sensor.",
            infinite="unbounded",
        ),
        "resilience": Meaning(
            definition="How far an undetected bias moves each estimate, in its standard deviations.",
            infinite="unbounded",
        ),
    }

    criterion: Literal["detectability", "resilience"]
    significance: Chance | None = None
    """The chance of a false alarm in the test for gross errors; default: 0.05."""
    power: Chance | None = None
    """The chance with which the test must find a bias; default: 0.5."""

    def build(self, network: Network) -> "Criterion":
        arguments = self.arguments(network, "significance", "power")
        from snd_jax.criteria import detectability, resilience

        return (detectability if self.criterion == "detectability" else resilience)(**arguments)


class FailureTable(KeyTable):
    """How sensors fail. A figure under [[sensors]] overrides the one here."""

    failure_probability: Annotated[float, Field(ge=0, le=1)] | None = None
    """The chance that a sensor is biased, for the sensor types that do not give it."""
    bias_sd: NonNegative | None = None
    """The standard deviation of a failed sensor's bias, in the reading's unit."""
    bias_in_sds: NonNegative | None = None
    """In place of `bias_sd`: the bias's standard deviation as a multiple of the noise's."""
    box: NonNegative | None = None
    """An operator repairs any bias larger than this, in the reading's unit."""
    box_percent: NonNegative | None = None
    """In place of `box`: that size in percent of the nominal value."""
    elimination: Literal["faulty", "blind"] = "faulty"
    """Whether the test removes only sensors that have failed, or whichever it blames."""
    significance: Chance | None = None
    """The chance of a false alarm in the test for gross errors; default: 0.05."""
    samples: Annotated[int, Field(ge=2)] | None = None
    """The number of Monte Carlo draws; default: 4,096."""
    seed: Annotated[int, Field(ge=0)] | None = None
    """The seed of the draws; default: 0."""

    def detection(self, network: Network, *keys: str) -> dict[str, Any]:
        """The arguments that say which biases are caught."""
        arguments = self.arguments(network, "box", "elimination", "significance", *keys)
        arguments = key_arguments(arguments.pop("rows"), arguments.pop("variance"), arguments)
        if self.box_percent is not None:
            if self.box is not None:
                raise InputError("give `box` or `box_percent`, not both.")
            sizes = _nominal(network, arguments["places"], "`box_percent`", "use `box`")
            arguments["box"] = self.box_percent / 100 * sizes
        return arguments

    def failures(self, network: Network) -> dict[str, Any]:
        """The arguments that say which biases occur."""
        if self.bias_sd is not None and self.bias_in_sds is not None:
            raise InputError("give `bias_sd` or `bias_in_sds`, not both.")
        chances, spreads = [], []
        for index, candidate in enumerate(network.candidates):
            usual = self.bias_sd if self.bias_in_sds is None else self.bias_in_sds * candidate.variance**0.5
            chance = candidate.failure_probability
            chances.append(self.failure_probability if chance is None else chance)
            spreads.append(usual if candidate.bias_sd is None else candidate.bias_sd)
            if chances[-1] is None or (spreads[-1] is None and chances[-1] > 0):
                key = "`failure_probability`" if chances[-1] is None else "`bias_sd` or `bias_in_sds`"
                raise InputError(
                    f"the sensor {network.label(index)!r} has no {key}. Set it here for all sensors, "
                    "or under [[sensors]] for each type."
                )
        drawn = {"failure_probability": chances, "bias_sd": [spread or 0.0 for spread in spreads]}
        return drawn | self.model_dump(include={"samples", "seed"}, exclude_none=True)


@register
class AccuracyTable(FailureTable):
    """The error of the key variables' estimates, with the biases that go undetected."""

    meaning = Meaning(
        unit="sd", definition="The standard deviation of each estimate, plus the bias that may go undetected."
    )

    criterion: Literal["accuracy"]
    percent: bool = True
    """Figures are in percent of the nominal value; `false` gives them in each variable's unit."""
    worst_case: bool = False
    """Take the largest single undetected bias, with no Monte Carlo draws."""

    def build(self, network: Network) -> "Criterion":
        arguments = self.detection(network, "worst_case") | (
            {} if self.worst_case else self.failures(network)
        )
        from snd_jax.criteria import accuracy

        return accuracy(**arguments)


@register
class LossTable(FailureTable):
    """The money lost through wrong estimates, alone or with the price of the sensors."""

    meaning: ClassVar = {
        "loss": Meaning("expected loss", "currency"),
        "loss_plus_cost": Meaning("expected loss plus cost", "currency"),
    }

    criterion: Literal["loss", "loss_plus_cost"]
    prices: Figures
    """The worth of one unit of each key variable for one unit of time."""
    window: Positive = 1.0
    """The time over which the loss is counted."""
    life: AtLeastOne = 1
    """For a retrofit: the number of windows that new sensors serve."""
    discount_rate: NonNegative = 0.0
    """For a retrofit: the interest per window."""

    def build(self, network: Network) -> "Criterion":
        arguments = self.detection(network, "prices", "window", "life", "discount_rate")
        arguments |= self.failures(network) | {"costs": network.costs, "installed": network.installed}
        from snd_jax.criteria import loss, loss_plus_cost

        return (loss if self.criterion == "loss" else loss_plus_cost)(**arguments)
