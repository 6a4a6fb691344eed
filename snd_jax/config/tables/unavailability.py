"""The criterion `unavailability`."""

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from snd_jax.config.tables.base import InterestTable, Meaning, Names, register
from snd_jax.errors import InputError
from snd_jax.plants.candidates import Network
from snd_jax.plants.measurement import model_of

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion


@register
class UnavailabilityTable(InterestTable):
    """The largest chance, over `of`, that a variable cannot be estimated because sensors are down."""

    takes_bundles: ClassVar[bool] = True  # a bundle goes down as a whole

    meaning = Meaning(definition="The chance that a variable cannot be estimated, because sensors are down.")

    criterion: Literal["unavailability"]
    of: Names | None = None
    """The variables of interest; default: every variable."""
    failure_probability: Annotated[float, Field(ge=0, le=1)] | None = None
    """The chance that a sensor is down, for the sensor types that do not give it."""
    samples: Annotated[int, Field(ge=64)] = 2048
    """The failure patterns examined for each design, where the value cannot be exact for all designs."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of the patterns that are drawn."""

    def build(self, network: Network) -> "Criterion":
        model, chances = model_of(network.readings), []
        for index, candidate in enumerate(network.candidates):
            if len({reading.failure_probability for reading in candidate.bundle}) > 1:
                raise InputError(
                    f"the bundle {network.label(index)!r} goes down as a whole, so its `failure_probability` "
                    "must be one number."
                )
            chance = candidate.failure_probability
            if (chance := self.failure_probability if chance is None else chance) is None:
                raise InputError(
                    f"the sensor {network.label(index)!r} has no `failure_probability`. Set it here for all "
                    "sensors, or under [[sensors]] for each type."
                )
            chances.append(chance)
        from snd_jax.criteria import unavailability

        return unavailability(
            model, chances, of=self.of, owners=network.owners, samples=self.samples, seed=self.seed
        )
