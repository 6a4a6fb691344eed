"""One model's readings gathered into channels, with the information that each option gives them. Host code.

A channel is one measured quantity at one place. The sensors of a catalogue, and copies of a sensor, differ
only in how much information they give it. Installed sensors join a channel that reads the same quantity, or
else have channels at one further place, which has no choice.
"""

from functools import cached_property

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.structure import Part
from snd_jax.estimation.models import CovarianceModel, DenseModel, FilterModel, GraphModel, Model, inverse_of
from snd_jax.estimation.updates.base import Channels
from snd_jax.estimation.updates.covariance import CovarianceChannels
from snd_jax.estimation.updates.dense import DenseChannels
from snd_jax.estimation.updates.kalman import FilterChannels
from snd_jax.problem.space import Space


class ChannelTable:
    """The channels are in the order of their places."""

    def __init__(self, space: Space, part: Part, model: Model) -> None:
        """`model` is the part's, or has the same readings in another form."""
        self.space, self.model, self.lost, problem = space, model, part.lost, space.problem
        places = len(space.index)
        of_candidate = np.append(np.where(problem.installed, places, -1), -1)
        of_candidate[space.members] = space.index[:, None]
        of_candidate[-1] = -1
        self._readings = readings = np.flatnonzero(of_candidate[part.owners] >= 0)
        self._owners, at = part.owners[readings], of_candidate[part.owners[readings]]
        is_alone = np.bincount(at, minlength=1).max() <= 1 and at.max(initial=0) < places
        labels = np.zeros(len(readings), np.int64)
        if not is_alone:
            assert model.directions is not None
            labels = model.directions.labels[readings]
            first_place = np.full(labels.max() + 1, places)
            np.minimum.at(first_place, labels, at)
            at = np.where(at == places, first_place[labels], at)
        keys = at * (labels.max(initial=0) + 1) + labels
        _, first, self._channel = np.unique(keys, return_index=True, return_inverse=True)
        self.readings: Ints = readings[first]
        """One reading of each channel, in whose units its information is counted."""
        self.place: Ints = at[first]
        self.first: Ints = np.append(0, np.bincount(self.place, minlength=places + 1).cumsum())
        """The first channel of each place."""
        self.is_simple = np.array_equal(self.first[:-1], np.arange(places + 1))
        """Whether place i has channel i and no other."""
        self.channels, amounts, self._units = self._opened(is_alone)
        self._amounts = np.minimum(amounts, self.channels.most_information[self._channel])
        self.information = self._by_option()
        """(losses + 1, options, channels): with every sensor, without the best one, and so on."""
        self.sensor = self._lost_together(part)
        """The first of the channels that are lost together with each."""

    def _opened(self, is_alone: bool) -> tuple[Channels, Floats, Floats | float]:
        """The channels, each reading's information, and the square of its size in its channel's units."""
        model, readings = self.model, self._readings
        if isinstance(model, FilterModel):
            return FilterChannels(model, self.readings), model.information[readings], 1.0  # type: ignore[return-value]
        if isinstance(model, DenseModel):
            units = (
                1.0
                if is_alone
                else (model.leading[readings] / model.leading[self.readings][self._channel]) ** 2
            )
            return self.of_dense(model), units * inverse_of(model.variance[readings]), units
        if isinstance(model, CovarianceModel):
            return CovarianceChannels(model, self.readings), inverse_of(model.variance[readings]), 1.0
        assert isinstance(model, GraphModel)
        from snd_jax.estimation.updates.graph import GraphChannels  # it loads Numba

        return GraphChannels(model, self.readings), inverse_of(model.variance[readings]), 1.0

    def of_dense(self, model: DenseModel) -> DenseChannels:
        """These channels in a dense model that has the same readings."""
        is_all = np.array_equal(self.readings, np.arange(len(model.rows)))
        rows = model.rows if is_all else model.rows[self.readings]
        return DenseChannels(rows, model.variance[self.readings], model.prior, model.keys)

    def _taken(self, option: int) -> np.ndarray:
        """Which readings are taken if every place has this option."""
        bought = np.append(self.space.problem.installed, False)
        bought[self.space.members[option]] = True
        return bought[self._owners]

    def _by_option(self) -> Floats:
        table = np.zeros((self.lost + 1, len(self.space.valid), len(self.readings)))
        order = np.lexsort((-self._amounts, self._channel)) if self.lost else slice(None)
        channel, amounts = self._channel[order], self._amounts[order]
        for option in range(table.shape[1]):
            taken = self._taken(option)[order]
            kept, better = channel[taken], 0
            if self.lost:
                better = np.arange(len(kept)) - np.searchsorted(kept, kept)
            for losses in range(self.lost + 1):
                table[losses, option] = np.bincount(kept, amounts[taken] * (better >= losses), table.shape[2])
        return table

    def _lost_together(self, part: Part) -> Ints:
        labels = np.arange(len(self.readings))
        while part.lost and part.lost_together is not None:
            sensors, before = part.lost_together[self._readings], labels.copy()
            least = np.full(sensors.max(initial=0) + 1, len(labels))
            np.minimum.at(least, sensors, labels[self._channel])
            np.minimum.at(labels, self._channel, least[sensors])
            if np.array_equal(labels, before):
                break
        return labels

    def totals(self, by_reading: Floats) -> tuple[Floats, float]:
        """A figure for each of the model's readings, summed over each option, and over the installed ones."""
        size = self.space.problem.size
        by_candidate = np.bincount(self._owners, by_reading[self._readings], size).astype(np.float64)
        return self.space.totals(by_candidate), float(by_candidate @ self.space.problem.installed)

    def log_information(self, size: int) -> Floats:
        """−log variance for each of the model's `size` readings, with the stand-in for an exact one."""
        logarithms = np.zeros(size)
        logarithms[self._readings] = np.log(self._amounts / self._units)
        return logarithms

    def under(self, choices: Ints) -> Floats:
        """The information of each channel under a design."""
        return self.space.picked(
            self.information[0], choices if self.is_simple else np.append(choices, 0)[self.place]
        )

    @cached_property
    def best(self) -> Floats:
        """The most information that any option gives each channel."""
        return self.information[0].max(axis=0)

    @cached_property
    def _starts(self) -> tuple[Ints, Ints]:
        places = np.flatnonzero(np.diff(self.first)[:-1])
        return places, self.first[places]

    def by_place(self, figures: np.ndarray, combine: np.ufunc = np.add, empty: float = 0.0) -> np.ndarray:
        """Figures for the channels, along the last axis, combined over each place that has a choice."""
        offered = figures[..., : self.first[-2]]
        if self.is_simple:
            return offered
        combined = np.full((*figures.shape[:-1], len(self.space.index)), empty, figures.dtype)
        if offered.size:
            combined[..., self._starts[0]] = combine.reduceat(offered, self._starts[1], axis=-1)
        return combined
