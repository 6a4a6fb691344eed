"""Criteria that average over random failures: the expected accuracy, and the expected loss.

In every draw a key's figure is at least its sd with all sensors working, because elimination only takes
information away and a bias only adds to the error. So the sum over some of the draws, with the sd for the
rest, is a lower bound on the mean, and a design can be dropped part-way with the proof intact.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, dtype_of, one_mask
from snd_jax.criteria.gross_errors.details import describe
from snd_jax.criteria.gross_errors.deviations import Keyed, precision_of
from snd_jax.criteria.gross_errors.failures import Draws, MeasurementTest, Schedule
from snd_jax.criteria.gross_errors.reconciliation import Reconciliation
from snd_jax.execution.lanes import map_rows
from snd_jax.kernels.pytree import HostArray, Leaf, pytree, static

# A design runs on until it is this share above the cutoff, so that those near the best can be compared.
LEEWAY = 0.01
REMEMBERED = 500_000
# Entries of R and of G are round-off if they are this small beside the most that they could be.
UNCOUPLED = 1e-13


def _sd_plus_bias(sd: Array, bias: Array) -> Array:
    return sd + jnp.abs(bias)


def _mean_absolute_error(sd: Array, bias: Array) -> Array:
    """E|e| for e ~ N(bias, sd²), times √(π/2) so that it is the sd when there is no bias."""
    ratio = jnp.where(sd > 0, bias / sd, 0) * 0.5**0.5
    return sd * (jnp.exp(-(ratio**2)) + np.pi**0.5 * ratio * lax.erf(ratio))


@pytree
class Retrofit:
    """What turns a saving per window into the worth of an investment."""

    costs: HostArray
    installed: Bool[Leaf, " n"]
    terms: HostArray  # the window, the life in windows, and the discount rate per window

    def figures(self, mask: Bools, before: Floats, after: Floats) -> Details:
        """From the loss in each draw, with the installed sensors only and with the design."""
        cost = float(self.costs.numbers @ (mask & ~np.asarray(self.installed)))
        saving, (window, life, rate) = float(np.mean(before - after)), self.terms.numbers.tolist()
        annuity = float(-np.expm1(-life * np.log1p(rate)) / rate) if rate else life
        return {
            "loss_before": float(before.mean()),
            "loss_after": float(after.mean()),
            "new_sensor_cost": cost,
            "net_present_value": annuity * saving - cost,
            "net_present_value_standard_error": annuity * _standard_error(before - after),
            "payback_time": window * cost / saving if saving > 0 else np.inf if cost else 0.0,
        }


@pytree
class Record:
    """The draws in sds, for errors and for `explain`."""

    draws: HostArray  # those that every design meets, and then perhaps as many independent ones
    retrofit: Retrofit | None

    @property
    def biases(self) -> Floats:
        return self.draws.numbers[0]

    @property
    def fresh(self) -> Floats | None:
        return self.draws.numbers[1] if len(self.draws.bits) > 1 else None


@pytree
class Simulation:
    """What is done to the draws, apart from which they are."""

    test: MeasurementTest
    is_loss: bool = static()

    def excess(self, table: Array, variances: Array, draws: Draws) -> Float[Array, "keys draws"]:
        """How far each key's figure lies above its sd in each draw."""
        rises, biases = self.test.eliminate(table, draws)
        figure = _mean_absolute_error if self.is_loss else _sd_plus_bias
        return figure(jnp.sqrt(variances[:, None] + rises), biases) - jnp.sqrt(variances)[:, None]


@pytree
class Simulated(Keyed):
    simulation: Simulation
    schedule: Schedule
    samples: Float[Leaf, ""]
    record: Record

    @property
    def traits(self) -> Traits:
        return Traits(sampled=True)

    def chunk(self, batch: int) -> int:
        return 1  # the draws are the vector

    def run(self, masks: Masks, ceilings: Values) -> tuple[Values, Bool[Array, " batch"]]:
        """A bound on each value without the prices, and whether it is the value. Stops above `ceilings`."""
        fit, turns = self.model.fit(masks), self.schedule.turns

        def design(fitted: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            table, variances, ceiling = fitted

            def block(tier: Draws, number: Array) -> Array:
                draws = Draws(tier.suspects[number], tier.biases[number])
                return self.simulation.excess(table, variances, draws).sum(axis=1)

            def value(excess: Array) -> Array:
                return self.combined((jnp.sqrt(variances) + excess / self.samples) * self.scales)

            def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
                tier, number = turns[state[0]]
                blocks = [functools.partial(block, draws) for draws in self.schedule.tiers]
                return state[0] + 1, state[1] + lax.switch(tier, blocks, number)

            def goes_on(state: tuple[Array, Array]) -> Array:
                return (state[0] < len(turns)) & estimable & (value(state[1]) <= ceiling)

            estimable, state = variances[0] < jnp.inf, (jnp.int32(0), jnp.zeros_like(variances))
            done, excess = lax.while_loop(goes_on, step, state) if len(turns) else state
            return jnp.where(estimable, value(excess), jnp.inf), done == len(turns)

        return lax.map(design, (fit.table(), fit.variances, ceilings))

    def score(self, masks: Masks) -> Values:
        return self.run(masks, jnp.full(len(masks), jnp.inf, masks.dtype))[0] + self.price(masks)

    def lower_bound(self) -> Criterion:
        return precision_of(self)

    @functools.cached_property
    def _known(self) -> dict[bytes, tuple[float, bool]]:
        """What `run` gave for each core so far."""
        return {}

    def _prices(self, masks: Bools) -> Floats:
        return np.zeros(len(masks)) if self.prices is None else masks @ jax.device_get(self.prices)

    def race(self, masks: Bools, cutoff: float) -> tuple[Floats, bool]:
        """Most designs are another's core plus sensors that do nothing for the keys, and a core runs once."""
        if not len(masks):
            return np.zeros(0), True
        if len(self._known) > REMEMBERED:
            self._known.clear()
        cores = map_rows(_cores, self.model, masks, self.model.chunk(10**6))
        keys = [row.tobytes() for row in np.packbits(cores, axis=1)]
        prices, reach = self._prices(masks), cutoff + LEEWAY * abs(cutoff)
        pending = {}
        for row, key in enumerate(keys):
            bound, is_value = self._known.get(key, (-np.inf, False))
            if not is_value and bound + prices[row] <= cutoff:
                pending[key] = row
        if pending:
            rows = list(pending.values())
            # No design with this core is cheaper than the core, so none will need it to run further.
            ceilings = (reach - self._prices(cores[rows])).astype(dtype_of(self))
            bounds, finished = map_rows(_run, self, (cores[rows], ceilings), 1)
            self._known.update(
                zip(pending, zip(bounds.tolist(), finished.tolist(), strict=True), strict=True)
            )
        bounds, finished = np.array([self._known[key] for key in keys]).T
        return np.where(finished > 0, bounds + prices, np.inf), True

    def _figures(self, mask: Bools, biases: Floats) -> Floats:
        """Each key's figure in each draw; +inf throughout if one of the keys is not estimable."""
        fit, test = self.model.layout.fit(mask), self.simulation.test
        if not np.isfinite(fit.variances).all():
            return np.full((len(biases), len(fit.variances)), np.inf)
        # A round width lets other draws share the program.
        width = min(max(1 << int(test.widths(biases).max()).bit_length(), 16), self.size)
        suspects, sizes = test.listed(biases, width)
        dtype = dtype_of(self)
        shared = self.simulation, fit.table().astype(dtype), fit.variances.astype(dtype)
        chunk = test.block(width, len(fit.variances))
        excess = map_rows(_excess, shared, Draws(suspects.T, sizes.T.astype(dtype)), chunk)
        return (np.sqrt(fit.variances) + excess) * jax.device_get(self.scales)

    def _terms(self, figures: Floats) -> Floats:
        """What each draw gives for the value without the prices: the total, or the worst key's ratio."""
        if self.prices is not None:
            return figures.sum(axis=1)
        ratios = figures / jax.device_get(self.limits)
        return ratios[:, ratios.mean(axis=0).argmax()]

    def _draw_by_draw(self, mask: Bools) -> Floats:
        return self._terms(self._figures(mask, self.record.biases))

    def standard_error(self, masks: Bools) -> Floats:
        return np.array([_standard_error(self._draw_by_draw(mask)) for mask in masks])

    def difference_error(self, masks: Bools, other: Bools) -> Floats:
        base = self._draw_by_draw(other)
        if base[0] == np.inf:
            return np.full(len(masks), np.inf)
        return np.array([_standard_error(self._draw_by_draw(mask) - base) for mask in masks])

    def explain(self, mask: ArrayLike) -> Details:
        chosen, record = one_mask(mask, self.size), self.record
        figures = self._figures(chosen, record.biases)
        means, title = figures.mean(axis=0), "loss" if self.simulation.is_loss else "accuracy"
        if means[0] == np.inf:
            return describe(self.model.layout, chosen, {})
        columns = {title: means, f"{title}_standard_error": np.array([*map(_standard_error, figures.T)])}
        extra: dict[str, Any] = {"samples": len(record.biases), "notes": []}
        if self.simulation.is_loss:
            columns["share_of_loss"] = means / (means.sum() or 1.0)
            sd = np.sqrt(self.model.layout.fit(chosen).variances)
            extra |= {
                "loss": float(means.sum()),
                "loss_without_failures": float(sd @ np.asarray(self.scales)),
            }
        if record.fresh is not None:
            terms = self._terms(self._figures(chosen, record.fresh))
            extra["value_on_fresh_draws"] = float(terms.mean() + self._prices(chosen[None])[0])
            extra["standard_error_on_fresh_draws"] = _standard_error(terms)
            extra["notes"].append(
                "A search favours designs that are lucky in its draws, so quote the value on fresh draws."
            )
        if record.retrofit is not None and (installed := np.asarray(record.retrofit.installed)).any():
            biases = record.biases if record.fresh is None else record.fresh
            before, after = (self._terms(self._figures(m, biases)) for m in (installed, chosen))
            if before[0] < np.inf:
                extra |= record.retrofit.figures(chosen, before, after)
            else:
                extra["notes"].append(
                    "The installed sensors cannot estimate every key, so there is no loss to compare with, "
                    "and no net present value or payback time."
                )
        return describe(self.model.layout, chosen, columns) | extra


def _standard_error(terms: Floats) -> float:
    if len(terms) < 2 or not np.isfinite(terms).all():
        return np.inf
    return float(terms.std(ddof=1) / np.sqrt(len(terms)))


def _run(criterion: Simulated, batch: tuple[Array, Array]) -> tuple[Values, Array]:
    return criterion.run(batch[0].astype(batch[1].dtype), batch[1])


def _excess(shared: tuple[Simulation, Array, Array], draws: Draws) -> Float[Array, "draws keys"]:
    simulation, table, variances = shared
    return simulation.excess(table, variances, Draws(draws.suspects.T, draws.biases.T)).T


def _cores(model: Reconciliation, masks: Bool[Array, "batch n"]) -> Bool[Array, "batch n"]:
    """The sensors that move a key, or are checked against one that does, and so on. The rest do nothing."""
    fit = model.fit(masks.astype(model.keys.dtype))
    lengths = jnp.sqrt((fit.adjustments**2).sum(axis=2))
    linked = jnp.abs(fit.adjustments) > UNCOUPLED * lengths[:, :, None] * lengths[:, None]
    reach = jnp.sqrt(fit.variances[:, :, None] * fit.redundancies[:, None])
    moving = (jnp.abs(fit.gains) > UNCOUPLED * reach).any(axis=1)
    checked = jnp.pad(fit.redundancies > 0, ((0, 0), (0, linked.shape[1] - model.size)), constant_values=True)
    linked &= checked[:, :, None] & checked[:, None]
    moving = jnp.pad(moving, ((0, 0), (0, linked.shape[1] - model.size)))

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        wider = state[0] | (linked & state[0][:, None]).any(axis=2)
        return wider, (wider != state[0]).any()

    return (
        masks & lax.while_loop(lambda state: state[1], widen, (moving, jnp.bool_(True)))[0][:, : model.size]
    )
