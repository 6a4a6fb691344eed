"""A weighted sum, or the worst, of a filter's variances, as a criterion."""

import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, dtype_of, one_mask
from snd_jax.criteria.kalman import host, steady_state
from snd_jax.criteria.kalman.blocks import variance_rows
from snd_jax.criteria.kalman.horizon import over_horizon
from snd_jax.criteria.kalman.model import Filter, Model, Variances
from snd_jax.criteria.steady.measures import shares
from snd_jax.criteria.structure import Structure, of_model
from snd_jax.estimation.models import FilterModel
from snd_jax.execution.chunks import map_chunks, on_cpu
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.modes.visibility import UNDECIDED
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static, static_names

SEARCH_CHUNK = 32
CHART_POINTS = 400
CHART_STEPS = 2000
CHART_SERIES = 20
# `explain` adds the periodic steady state to a horizon's figures if no block's cycle is longer than this.
EXPLAINED_CYCLE = 20_000


@pytree
class FilteredVariance(Criterion):
    filter: Any  # a `Filter`; with `linearised` and `interior` if the criterion is differentiable
    weights: Float[Leaf, " q"]
    best: Bool[Leaf, " n"]  # the design with the best candidate at each place
    exact: Bool[Leaf, " n"] | None  # the candidates with no noise, if there are any
    names: tuple[str, ...] = static_names()
    worst: bool = static()
    horizon: int | None = static()
    multirate: bool = static()
    declared: Traits = static()

    @property
    def size(self) -> int:
        return len(self.best)

    @property
    def traits(self) -> Traits:
        return self.declared

    def chunk(self, batch: int) -> int:
        chunk = self.filter.chunk(batch)
        # A search's own arithmetic wants wider chunks than the steady state does, which takes them in parts.
        wider = on_cpu() and isinstance(self.filter, steady_state.Steady)
        return max(chunk, min(4 * chunk, SEARCH_CHUNK)) if wider else chunk

    @property
    def _factors(self) -> Any:
        """The factor on each variance. `multirate` adds up its steps, where the filter gives means."""
        return self.weights[:, None] * ((self.horizon or 1) if self.multirate else 1)

    def _pieces(self, variances: Variances) -> Variances:
        # Keeping +inf out of the product keeps NaN out of its derivative.
        finite = jnp.isfinite(variances)
        pieces = self._factors * jnp.where(finite, variances, 0)
        return jnp.where(finite | (self._factors == 0), pieces, jnp.inf)

    def score(self, masks: Masks) -> Values:
        def values(chunk: Masks) -> Values:
            pieces = self._pieces(self.filter.variances(chunk))
            return pieces.max(axis=0) if self.worst else pieces.sum(axis=0)

        return map_chunks(values, masks, self.filter.chunk(len(masks)))

    def _plane(self, weights: Masks, soft: bool) -> tuple[Values, Masks]:
        def tangent(chunk: Masks) -> tuple[Values, Masks]:
            variances, pull_back = self.filter.linearised(chunk)
            pieces = self._pieces(variances)
            finite = jnp.isfinite(pieces).all(axis=0)
            mixture = jnp.ones_like(pieces)
            if self.worst:
                mixture = shares(jnp.where(finite & pieces.any(axis=0), pieces, 1), soft)
            gradients = jnp.where(finite[:, None], pull_back(mixture * self._factors), 0)
            return jnp.where(finite, (mixture * pieces).sum(axis=0), jnp.inf), gradients

        # Tables allow a far wider chunk than the filter behind them.
        return map_chunks(tangent, weights, getattr(self.filter, "whole", self.filter).chunk(len(weights)))

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        if not self.traits.differentiable:
            return self.score(weights), jnp.full_like(weights, jnp.nan)
        inside = self.filter.interior(weights)
        if inside is None:
            return self._plane(weights, soft=False)
        values = self.score(weights)
        return values, jnp.where(values[:, None] < jnp.inf, self._plane(inside, soft=False)[1], 0)

    def cut(self, weights: Masks) -> tuple[Values, Masks]:
        inside = self.filter.interior(weights)
        if inside is None:
            return self._plane(weights, soft=True)
        values, gradients = self._plane(inside, soft=True)
        return values + (gradients * (weights - inside)).sum(axis=1), gradients

    def _relaxed(self, model: Model) -> Criterion:
        """This criterion on another model. A periodic steady state becomes a long horizon."""
        solver: Filter
        if self.horizon is not None:
            solver = over_horizon(model, self.horizon, getattr(self.filter, "whole", self.filter).average)
        elif self.multirate:
            solver = over_horizon(model, 10 * max(int(model.periods.max()), 20), average=True)
        else:
            solver = steady_state.steady(model, np.asarray(self.weights) > 0)
        traits = Traits(differentiable=True, convex=True, monotone=True)
        return dataclasses.replace(
            self, filter=on_device(solver, dtype_of(self)), exact=None, declared=traits
        )

    def lower_bound(self) -> Criterion | None:
        """With exact candidates, the convex criterion in which they always read."""
        if self.exact is None or (self.multirate and self.horizon is None):
            return None
        model, exact = self.filter.model.on_host(), np.asarray(self.exact)
        always = model.always + np.bincount(model.row, model.gain * exact, len(model.rows))
        return self._relaxed(dataclasses.replace(model, always=always, gain=model.gain * ~exact))

    def surrogate(self) -> Criterion | None:
        if self.traits.differentiable:
            return self
        model = self.filter.model.on_host()
        return self._relaxed(host.softened(model) if model.exact else model)

    def structure(self) -> Structure:
        if not self.traits.monotone:
            return Structure(self.size)
        model = self.filter.model.on_host()
        readings = model.row, model.periods[model.clock], model.gain
        stated = FilterModel(
            model.A, model.Q, model.P0, model.rows, model.always, *readings, model.of, self.horizon
        )
        weights = np.asarray(self._factors, np.float64)[:, 0]
        return of_model(
            stated,
            self.size,
            measure="max" if self.worst else "sum",
            weights=weights,
            kernel="a Kalman filter",
        )

    def why_unproved(self, masks: Bools) -> str | None:
        test = getattr(self.filter, "whole", self.filter).detectability
        return UNDECIDED if test is not None and test.visibility.undecided else None

    def relative_to(self, limits: Floats) -> Criterion:
        ratios = np.asarray(self.weights) / arrays.vector("at_most", limits, len(self.names), sign="positive")
        return dataclasses.replace(self, weights=on_device(ratios, dtype_of(self)), worst=True)

    def _scored(self, solver: Filter, masks: Bools) -> Floats:
        solver = on_device(solver, dtype_of(self))
        return map_rows(variance_rows, solver, masks, solver.chunk(len(masks))).astype(float)

    def _periodic_means(self, model: Model, mask: Bools, longest: int) -> Floats | None:
        """The periodic steady state, block by block, since each has a far shorter cycle than the whole."""
        blocks = [(block, mask[members]) for block, members in host.independent_blocks(model)]
        if any(steady_state.cycle_length(*pair) > longest for pair in blocks):
            return None
        return np.sum(
            [self._scored(steady_state.periodic(block, None), part[None])[0] for block, part in blocks], 0
        )

    def explain(self, mask: ArrayLike) -> Details:
        """Each variance; the performance 100 / (1 + Σ weight × |variance − best variance|); a chart."""
        chosen, model = one_mask(mask, self.size), self.filter.model.on_host()
        solver = self.filter
        if (test := getattr(solver, "detectability", None)) is not None:
            solver = dataclasses.replace(solver, detectability=dataclasses.replace(test, partial=True))
        variances, best = self._scored(solver, np.stack([chosen, np.asarray(self.best)]))
        weights = np.asarray(self.weights, float)
        columns = {"sd": np.sqrt(variances), "variance": variances, "best_variance": best}
        details: Details = {"of": list(self.names)}
        details["not_estimable"] = list(itertools.compress(self.names, variances == np.inf))
        counted = weights > 0
        if not self.multirate and not self.worst and np.isfinite(best[counted]).all():
            shortfall = weights[counted] @ np.abs(variances[counted] - best[counted])
            details["performance_percent"] = float(100 / (1 + shortfall))
        if self.multirate:
            details["cycle_steps"] = steady_state.cycle_length(model, chosen)
            details["notes"] = [f"Variances are means over {'the horizon' if self.horizon else 'a cycle'}."]
            means = self._periodic_means(model, chosen, EXPLAINED_CYCLE) if self.horizon else variances
            if means is not None:
                columns["periodic_variance"] = means
                details["periodic_mean"] = float(weights[counted] @ means[counted])
        details["variables"] = [
            {"name": name} | {key: float(column[index]) for key, column in columns.items()}
            for index, name in enumerate(self.names)
        ]
        return details | {"charts": [self._chart(model, chosen)]}

    def _chart(self, model: Model, mask: Bools) -> Details:
        steps, longest = self.horizon or 100, int(model.periods[model.clock[mask]].max(initial=1))
        if longest > 1:
            # Skipping steps would alias the periods, so the chart ends early instead.
            steps = min(self.horizon or CHART_STEPS, max(100, 5 * longest))
        steps, of = min(steps, CHART_STEPS), model.of[:CHART_SERIES]
        stride = 1 if longest > 1 else -(-steps // CHART_POINTS)
        with np.errstate(all="ignore"):
            drawn = itertools.islice(host.history(model, mask), 0, steps, stride)
            series = np.array([(of @ filtered * of).sum(axis=1) for _, filtered in drawn])
        series = series[np.isfinite(series).all(axis=1).cumprod() > 0]
        return {
            "title": "Variances over time",
            "x_label": "step",
            "y_label": "filtered variance",
            "x": list(range(1, steps + 1, stride))[: len(series)],
            "series": dict(zip(self.names, series.T.tolist(), strict=False)),
            "log_y": bool((series > 0).all()),
        }
