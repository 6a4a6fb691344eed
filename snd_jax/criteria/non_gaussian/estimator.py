"""The maximum-likelihood estimate of the unknowns for every noise draw of a design.

The likelihood has many peaks. Each assignment of the readings to the components of their noise gives a
weighted least-squares start; the starts of highest likelihood are then climbed to their peaks. The true
value is zero, which loses nothing: a shift of the truth shifts the estimate alike.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.non_gaussian import likelihood
from snd_jax.criteria.non_gaussian.likelihood import Family, Mixtures, Residuals, Switches, over_rows
from snd_jax.estimation.dense.information import Information
from snd_jax.execution.chunks import chunk_size
from snd_jax.execution.lanes import aligned_empty
from snd_jax.kernels.dense import lapack
from snd_jax.kernels.pytree import Leaf, pytree, static
from snd_jax.plants.noise.distributions import Foreign, Mixture, Model, draw

Points = Float[Array, "p draws"]

# Every assignment is tried up to this many. Past it there are SOME_STARTS, drawn once.
MOST_ASSIGNMENTS = 256
SOME_STARTS = 96
# The starts are dealt into pools, and the best of each is climbed. Assignments that differ in one reading
# of two components fall into different pools when there are three.
POOLS = 3
# A drawn start trusts a few readings, and leaves the others this share of their weight.
DISTRUST = 1e-3
MOST_ROUNDS = 60
# After LEAST_ROUNDS, a block no longer waits for a climb this far below its draw's best in log likelihood.
LEAST_ROUNDS = 5
HOPELESS = 1.0
MOST_CONJUGATE_STEPS = 8
# Steps and distances are in sds of the design's least-squares estimate.
SETTLED = 1e-4
SAME_PEAK = 1e-2
# Gaps between the means of two components, in units of the sum of their sds. Past the first, the start of
# highest likelihood is on the highest peak. Past the second, the largest terms alone say which start that is.
DISTINCT, SEPARATED = 2.5, 3.0
# A start is a peak already if every reading's component leads the next by this much in log likelihood.
CLEAR_LEAD = 25.0


class Estimates(NamedTuple):
    errors: Float[Array, "q draws"]
    disputed: Float[Array, ""]  # the share of draws whose highest peak only one pool reached


class _Climb(NamedTuple):
    point: Points
    value: Float[Array, " draws"]  # the log likelihood
    step: Points
    stretch: Float[Array, " draws"]


@pytree
class Estimator:
    """Readings are the candidates and the rows of the prior, grouped by family."""

    information: Information
    of: Float[Leaf, "q q"]
    rows: Float[Leaf, "readings p"]
    owners: Int[Leaf, " readings"]
    families: tuple[Family, ...]
    components: Int[Leaf, " readings"]
    means: Float[Leaf, "components readings"]
    precisions: Float[Leaf, "components readings"]
    picks: Int[Leaf, "starts readings"]  # the components of the drawn starts
    ranks: Int[Leaf, "starts readings"]  # and the order in which each trusts the readings
    draws: Float[Leaf, "readings draws"] | None  # float32 whatever the rest: rounding a draw does no harm
    sizes: tuple[int, ...] = static()  # of the families
    pools: int = static()
    separated: bool = static()  # whether all noise is Gaussian, or a mixture whose components barely overlap
    count: int = static()  # of the draws

    def assignments(self, masks: Bools) -> Floats:
        """How many ways there are to assign each design's readings to components. On the host."""
        on = np.pad(masks, ((0, 0), (0, 1)), constant_values=True)[:, np.asarray(self.owners)]
        return np.exp2(np.minimum(on @ np.log2(np.asarray(self.components)), 1000)).round()

    def observable(self, mask: Bool[Array, " n"]) -> Bool[Array, ""]:
        return self.information.estimable(mask[None].astype(self.rows.dtype))[0]

    def estimate(
        self, mask: Bool[Array, " n"], used: Int[Array, ""] | int, since: Int[Array, ""] | int = 0
    ) -> Estimates:
        """The error of each variable of interest, for at least the draws from `since` up to `used`.

        The design must be observable.
        """
        assert self.draws is not None
        draws, dtype, skip = self.draws, self.rows.dtype, self.information.skip
        on = jnp.append(mask, True)[self.owners, None]
        # Coordinates in which the least-squares estimate has unit covariance; what is not seen drops out.
        root = self.information.stacked_factor(mask[None].astype(dtype)).whole[0]
        rows = jnp.where(on, lapack.divide_rows(self.rows, root), 0)
        seen = (rows**2).sum(axis=0) > 0.5
        rows *= seen
        back = lapack.divide_rows(self.of, root[skip:, skip:])
        starts = self._starts(rows, on[:, 0], seen)
        block = min(chunk_size(8 * self.pools * len(rows), least=256), self.count)

        def fill(index: Array, found: Estimates) -> Estimates:
            first = jnp.minimum(index * block, self.count - block)
            readings = lax.dynamic_slice_in_dim(draws, first, block, axis=1).astype(dtype)
            point, disputed = self._highest(rows, on, readings, *starts)
            number = first + jnp.arange(block)
            fresh = (number >= jnp.maximum(index * block, since)) & (number < used)
            return Estimates(
                lax.dynamic_update_slice_in_dim(found.errors, _times(back, point[skip:]), first, axis=1),
                found.disputed + (disputed & fresh).sum(dtype=dtype) / used,
            )

        empty = Estimates(jnp.zeros((len(back), self.count), dtype), jnp.zeros((), dtype))
        # With no redundancy every residual sits at its noise's mode, whatever the draw. The estimate is then
        # that of least squares plus a constant, which the first block gives.
        is_linear = (on.sum() == seen.sum()) & (starts[2] != SOME_STARTS)
        found = lax.fori_loop(
            jnp.where(is_linear, 0, since // block), jnp.where(is_linear, 1, -(-used // block)), fill, empty
        )

        def shifted(first: Array) -> Array:
            gains = back @ rows.T[skip:]
            return _times(gains, draws.astype(dtype)) + (first - gains @ draws[:, :1].astype(dtype))

        errors = lax.cond(is_linear, lambda: shifted(found.errors[:, :1]), lambda: found.errors)
        return found._replace(errors=errors)

    def _starts(self, rows: Array, on: Array, seen: Array) -> tuple[Array, Array, Array]:
        """Each start as gain @ readings − offset, and how many starts there are."""
        number, reading = jnp.arange(len(self.picks))[:, None], jnp.arange(len(rows))
        radix = jnp.where(on, self.components, 1)
        strides = jnp.minimum(jnp.cumprod(radix.astype(rows.dtype)), 2**20).astype(radix.dtype)
        every = strides[-1] <= MOST_ASSIGNMENTS
        picks = jnp.where(every, number // (strides // radix) % radix, self.picks)
        place = jnp.take_along_axis(jnp.cumsum(on[self.ranks], axis=1), jnp.argsort(self.ranks), axis=1)
        trusted = every | (place <= seen.sum() + number % 2) | (self.components == 1)
        means = jnp.where(trusted, self.means[picks, reading], 0)
        weighted = rows.T * jnp.where(trusted, self.precisions[picks, reading], DISTRUST)[:, None]
        normal = weighted @ rows + jnp.diag(~seen).astype(rows.dtype)
        gains = lapack.solve(normal, weighted)
        # One drawn start is the truth itself, near which the highest peak most often lies.
        gains = jnp.where(every | (number[..., None] > 0), gains, 0)
        return gains, gains @ means[..., None], jnp.where(every, strides[-1], SOME_STARTS)

    def _highest(
        self, rows: Array, on: Switches, readings: Residuals, gains: Array, offsets: Array, count: Array
    ) -> tuple[Points, Bool[Array, " draws"]]:
        """The highest peak for each draw of a block, and whether it was reached only once."""
        block, repeated = readings.shape[1], jnp.tile(readings, self.pools)
        judge = self
        if self.separated:
            judge = dataclasses.replace(self, families=tuple(map(likelihood.rough, self.families)))

        def values_at(turn: Array) -> Array:
            numbers = [(turn * self.pools + pool) % count for pool in range(self.pools)]
            point = jnp.hstack([_times(gains[number], readings) - offsets[number] for number in numbers])
            return judge._log_likelihood(repeated - _times(rows, point), on)

        def keep_best(turn: Array, best: Array, best_turn: Array, latest: Array) -> tuple[Array, Array]:
            better = _is_higher(latest, best)
            return jnp.where(better, latest, best), jnp.where(better, turn, best_turn)

        def deal(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # Likelihoods are compared one turn late. Otherwise the compiler computes them once for each use.
            return *keep_best(turn.astype(rows.dtype) - 1, *state), values_at(turn)

        turns, none = -(-count // self.pools), jnp.full(self.pools * block, -jnp.inf, rows.dtype)
        dealt = lax.fori_loop(0, turns, deal, (none, jnp.zeros_like(none), none))
        value, turn = keep_best(turns.astype(rows.dtype) - 1, *dealt)
        number = turn.astype(jnp.int32) * self.pools + np.repeat(np.arange(self.pools, dtype=np.int32), block)
        number = number if self.pools == 1 else number % count
        picked = (
            jnp.concatenate([gains, offsets], axis=2)
            .at[number]
            .get(mode="promise_in_bounds")
            .transpose(2, 1, 0)
        )
        start = over_rows(lax.add, picked[:-1] * repeated[:, None], 0) - picked[-1], value
        if self.separated:
            parts = zip(
                self.families,
                self._by_family(readings - _times(rows, start[0])),
                self._by_family(on),
                strict=True,
            )
            leads = [cast(Mixtures, family).margin(part, switches).min() for family, part, switches in parts]
            clear = jnp.stack(leads).min() > CLEAR_LEAD
            top = lax.cond(clear, lambda: start[0], lambda: self._climbed(rows, on, readings, *start)[0])
            return top, jnp.zeros(block, bool)
        points, values = self._climbed(rows, on, repeated, *start)
        peaks = list(zip(jnp.split(points, self.pools, axis=1), jnp.split(values, self.pools), strict=True))
        top = functools.reduce(_higher, peaks)[0]
        reached = sum((_dot(point - top, point - top) < SAME_PEAK**2).astype(int) for point, _ in peaks)
        return top, jnp.asarray(reached < min(self.pools, 2))

    def _by_family(self, array: Array) -> list[Array]:
        return jnp.split(array, list(itertools.accumulate(self.sizes[:-1])))

    def _log_likelihood(self, residuals: Residuals, on: Switches) -> Float[Array, " draws"]:
        parts = zip(self.families, self._by_family(residuals), self._by_family(on), strict=True)
        return jnp.asarray(sum(family.log_likelihood(part, switches) for family, part, switches in parts))

    def _step(self, rows: Array, residuals: Residuals) -> Points:
        """One step of reweighted least squares, solved by conjugate gradients for all draws at once."""
        parts = zip(self.families, self._by_family(residuals), strict=True)
        pulls, weights = map(jnp.vstack, zip(*(family.pulls(part) for family, part in parts), strict=True))
        tiny = jnp.finfo(rows.dtype).tiny

        def improve(_: Array, state: tuple[Points, Points, Points]) -> tuple[Points, Points, Points]:
            step, rest, direction = state
            image, size = _times(rows.T, weights * _times(rows, direction)), _dot(rest, rest)
            length = size / jnp.maximum(_dot(direction, image), tiny)
            rest = rest - length * image
            return step + length * direction, rest, rest + _dot(rest, rest) / (size + tiny) * direction

        gradient = _times(rows.T, pulls)
        if len(gradient) == 1:
            return gradient / _times(rows.T**2, weights)
        steps = min(len(gradient), MOST_CONJUGATE_STEPS)
        return lax.fori_loop(0, steps, improve, (jnp.zeros_like(gradient), gradient, gradient))[0]

    def _climbed(
        self, rows: Array, on: Switches, readings: Residuals, point: Points, value: Array
    ) -> tuple[Points, Array]:
        """The peaks above `point`. Steps are stretched by the secant rule, and never go downhill."""
        settled = max(SETTLED, 10 * float(jnp.finfo(rows.dtype).eps) ** 0.5)

        def advance(state: tuple[Array, _Climb]) -> tuple[Array, _Climb]:
            rounds, old = state
            point = old.point + old.stretch * old.step
            residuals = readings - _times(rows, point)
            value, step = self._log_likelihood(residuals, on), self._step(rows, residuals)
            size = _dot(old.step, old.step)
            growth = size / jnp.maximum(size - _dot(old.step, step), size / 4)
            new = _Climb(point, value, step, jnp.where(size > 0, jnp.clip(old.stretch * growth, 1, 1e6), 1))
            better = (rounds == 0) | ((value >= old.value) & moving(old))
            shorter = old._replace(stretch=old.stretch / 4)
            return rounds + 1, jax.tree.map(functools.partial(jnp.where, better), new, shorter)

        def moving(climb: _Climb) -> Array:
            return climb.stretch**2 * _dot(climb.step, climb.step) > settled**2

        def unfinished(state: tuple[Array, _Climb]) -> Array:
            rounds, climb = state
            values = climb.value.reshape(self.pools, -1)
            hopeful = (values > values.max(axis=0) - HOPELESS).ravel() | (rounds < LEAST_ROUNDS)
            return (rounds == 0) | ((rounds < MOST_ROUNDS) & (moving(climb) & hopeful).any())

        # The first round takes a step of zero, which finds the first real one without a second trace.
        start = _Climb(point, value, jnp.zeros_like(point), jnp.ones_like(value))
        top = lax.while_loop(unfinished, advance, (jnp.int32(0), start))[1]
        return top.point, top.value


def _times(matrix: Array, vectors: Array) -> Array:
    """`matrix @ vectors`. A short sum is written out, so that it fuses with its neighbours."""
    if len(vectors) > 2 and matrix.size > 9:
        return matrix @ vectors
    return jnp.asarray(sum(matrix[:, k : k + 1] * vectors[k] for k in range(len(vectors))))


def _dot(first: Points, second: Points) -> Float[Array, " draws"]:
    return over_rows(lax.add, first * second, 0)


def _is_higher(new: Array, held: Array) -> Array:
    """Whether a log likelihood is higher. A tie keeps the old one, so round-off never decides it."""
    return new > held + 1e3 * jnp.finfo(new.dtype).eps * (1 + jnp.abs(new))


def _higher(held: tuple[Points, Array], new: tuple[Points, Array]) -> tuple[Points, Array]:
    better = _is_higher(new[1], held[1])
    return jnp.where(better, new[0], held[0]), jnp.where(better, new[1], held[1])


def _separation(model: Model, outline: Mixture) -> float:
    """The least gap between two components, over the sum of their sds; 0 if the noise is not a mixture."""
    gaps = np.abs(outline.means - outline.means[:, None]) / (outline.sds + outline.sds[:, None])
    least = float(gaps[np.triu_indices(len(gaps), 1)].min(initial=np.inf))
    return least if isinstance(model, Mixture) or len(gaps) == 1 else 0.0


def estimator(information: Information, of: Floats, models: Sequence[Model], count: int) -> Estimator:
    """The estimator, as yet without draws, for `information` built from the models' variances."""
    owners = np.asarray(information.owners)
    noises = [_with_prior(models)[owner] for owner in owners]
    order = sorted(range(len(noises)), key=lambda row: (_kind(noises[row]), owners[row]))
    noises = [noises[row] for row in order]
    groups = [list(group) for _, group in itertools.groupby(noises, _kind)]
    outlines = list(map(functools.cache(likelihood.outline), noises))
    components = np.array([len(outline.weights) for outline in outlines])
    _, means, sds = likelihood.stacked(outlines)

    assignments = math.prod(components.tolist())
    separation = min(map(_separation, noises, outlines)) if assignments <= MOST_ASSIGNMENTS else 0.0
    starts, rng = min(assignments, MOST_ASSIGNMENTS), np.random.default_rng(0)
    return Estimator(
        information,
        of,
        np.asarray(information.rows)[order],
        owners[order],
        tuple(map(likelihood.family, groups)),
        components,
        means,
        sds**-2,
        np.column_stack(
            [rng.choice(len(outline.weights), starts, p=outline.weights) for outline in outlines]
        ),
        rng.permuted(np.tile(np.arange(len(noises)), (starts, 1)), axis=1),
        None,
        sizes=tuple(map(len, groups)),
        pools=1 if separation > DISTINCT else POOLS,
        separated=separation > SEPARATED and all(isinstance(model, Mixture) for model in noises),
        count=count,
    )


def _with_prior(models: Sequence[Model]) -> list[Model]:
    """A row of the prior is one more reading, with unit Gaussian noise."""
    return [*models, Mixture(1.0, 0.0, 1.0)]


def _kind(model: Model) -> tuple[str, bool]:
    """Gaussians are a family of their own, which needs no exponentials."""
    return type(model).__name__, isinstance(model, Mixture) and len(model.weights) > 1


def with_draws(blank: Estimator, models: Sequence[Model], seed: tuple[int, int]) -> Estimator:
    """`blank` with fresh draws in standard units. A candidate's depend only on the seed and its number."""
    owners: Ints = np.asarray(blank.owners)
    draws, every = aligned_empty((len(owners), blank.count), np.dtype(np.float32)), _with_prior(models)

    def fill(row: int) -> None:
        owner = owners[row]
        model, rng = every[owner], np.random.default_rng([*seed, owner, (owners[:row] == owner).sum()])
        for piece in np.array_split(draws[row], -(-blank.count // 2**18)):
            if isinstance(model, Mixture):  # it can be drawn in standard units at once
                piece[:] = likelihood.outline(model).sample(rng, len(piece))
            else:
                errors = draw(model, rng, len(piece))
                errors -= model.mean
                np.divide(errors, np.sqrt(model.variance), out=piece, casting="same_kind")

    # A user's model may not be safe to call from several threads.
    threads = 1 if any(isinstance(model, Foreign) for model in models) else min(len(owners), 16)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, range(len(owners))))
    with jax.ensure_compile_time_eval():
        return dataclasses.replace(blank, draws=jax.device_put(draws))
