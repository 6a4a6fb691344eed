"""Input that is valid, but that the criteria of a config do not take into account."""

from collections import defaultdict
from collections.abc import Iterable

from snd_jax.config.model import Config
from snd_jax.config.tables.base import meaning_of
from snd_jax.errors import listed
from snd_jax.plants.candidates import Network

# A mean error of this many standard deviations adds a quarter to the mean squared error.
NOTICEABLE_BIAS = 0.5
MOST_WARNINGS = 5


def uncounted_biases(config: Config, networks: Iterable[Network]) -> list[str]:
    """A sentence for each sensor type whose mean error is far from zero, if a criterion ignores that."""
    names = dict.fromkeys(table.criterion for table in config.objective + config.require)
    blind = [f"`{name}`" for name in names if not (meaning_of(name).is_price or meaning_of(name).counts_bias)]
    biased = defaultdict[str, dict[str, tuple[float, float]]](dict)
    for network in networks if blind else ():
        for reading in network.readings.candidates:
            mean = getattr(reading.noise, "mean", 0.0)
            if mean and (sds := abs(mean) / reading.variance**0.5) >= NOTICEABLE_BIAS:
                biased[reading.sensor][reading.place] = sds, mean
    notes = []
    for sensor, places in list(biased.items())[:MOST_WARNINGS]:
        sds, mean = max(places.values())
        notes.append(
            f"The errors of the sensor {sensor!r} at {listed(places, 4)} have a mean of "
            f"{'up to ' * (len(set(places.values())) > 1)}{mean:+.3g}, "
            f"which is {sds:.{int(sds < 9.5)}f} sds from zero. "
            f"That bias is not counted by {listed(blind)}, so the estimates are worse than they are shown, "
            "unless the sensor is recalibrated. The criterion `sampled_kld` counts it."
        )
    return notes
