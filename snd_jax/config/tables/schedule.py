"""The criterion `schedule`."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from snd_jax.config.tables.base import Meaning, register
from snd_jax.config.tables.dynamic import FilterTable
from snd_jax.plants.candidates import Network
from snd_jax.plants.repeated import Stepped

if TYPE_CHECKING:
    from snd_jax.criteria.base import Criterion


@register
class ScheduleTable(FilterTable):
    """The sum of the filtered variances over steps 1 to `horizon`, where each candidate is one sensor's
    reading at one step. See [schedules](kalman.md#schedules)."""

    meaning = Meaning("summed variance", "variance", in_time=True)
    criterion: Literal["schedule"]
    horizon: Annotated[int, Field(ge=1)] = 20
    """The number of steps."""

    def sampling_horizon(self) -> int:
        return 1  # a candidate is one sample

    def build(self, network: Network) -> "Criterion":
        from snd_jax.criteria.scheduling.criterion import schedule

        count, noise = len(network.candidates) // self.horizon, network.covariance
        first = Network(
            network.plant, network.candidates[:count], None if noise is None else noise[:count, :count]
        )
        plant = network.plant_of(Stepped, "`state_space`, `flowsheet` or `ode`").once
        names = ["".join(first.label(index).rsplit("@1", 1)) for index in range(count)]
        return schedule(sensors=names, **self.arguments(first, plant.dynamics()))  # type: ignore[attr-defined]
