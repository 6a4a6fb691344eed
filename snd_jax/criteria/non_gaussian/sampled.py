"""The divergence between whole distributions of estimation errors, for noise that is not Gaussian."""

import dataclasses
import functools
import itertools
import json
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array
from numpy.typing import ArrayLike

from snd_jax import arrays
from snd_jax.arrays import Bools, Floats
from snd_jax.criteria.base import Criterion, Details, Masks, Traits, Values, one_mask, values_of
from snd_jax.criteria.non_gaussian.divergence import GROUPS, Divergence, Reference, Windowed, binned, windows
from snd_jax.criteria.non_gaussian.estimator import (
    MOST_ASSIGNMENTS,
    SOME_STARTS,
    Estimates,
    Estimator,
    estimator,
    with_draws,
)
from snd_jax.criteria.non_gaussian.intervals import density_chart, interval_columns, outlines
from snd_jax.criteria.steady import builders
from snd_jax.criteria.steady.covariance import Covariance
from snd_jax.criteria.steady.graph.meters import packed_text
from snd_jax.criteria.structure import Structure
from snd_jax.errors import InputError, InputWarning, listed, located
from snd_jax.execution.lanes import aligned_empty, lane_count, map_lanes
from snd_jax.kernels.dense.echelon import independent_rows
from snd_jax.kernels.pytree import Leaf, on_device, pytree, static_names
from snd_jax.plants.measurement import Rows, as_model, dense_arguments, require_variance
from snd_jax.plants.noise.distributions import JointMixture, can_sample, draw, noise_models

SAMPLES_IN_ONE_DIMENSION = 2**17
SAMPLES_IN_SEVERAL = 2**15
LEAST_SAMPLES = 1024
MOST_DRAWS = 2**28  # candidates × samples, at four bytes each
TRUSTED_DIMENSION = 5
# The details warn once the tail rule decides this much of the reference's mass.
NOTABLE_TAIL = 1e-3
REMEMBERED = 50_000  # designs, at a kilobyte each

# A race gives every design 1 / PILOT_SHARE of the draws first. It is not run for less work than
# RACE_WORK, counted as draws × readings × starts, since dropping a design costs the proof.
PILOT_SHARE = 16
RACE_WORK = 2**28
# A design is dropped if it is still behind when this many standard errors are taken off its lag, and a
# share of the lag as well, for the bias of few draws.
RACE_ERRORS = 4.0
RACE_BIAS = 0.25


@pytree
class SampledDivergence(Criterion):
    gaussian: Covariance  # `kld` with each noise replaced by a Gaussian of its variance
    estimator: Estimator
    reference: Reference
    outline: Leaf  # quantiles of each variable under the reference, for the charts
    text: Leaf  # the candidates' names, if they have any
    sensors: tuple[str, ...] = static_names()  # each candidate and its noise, in words

    @property
    def size(self) -> int:
        return self.gaussian.size

    @property
    def traits(self) -> Traits:
        return Traits(sampled=True, logarithmic=True)

    def chunk(self, batch: int) -> int:
        return 1  # the draws of one design fill the machine

    def score(self, masks: Masks) -> Values:
        def value(mask: Array) -> Array:
            return self.reference.divergence(self.estimator.estimate(mask, self.estimator.count).errors).value

        def one(mask: Array) -> Array:
            return lax.cond(
                self.estimator.observable(mask), value, lambda _: jnp.array(jnp.inf, masks.dtype), mask
            )

        return lax.map(one, masks > 0.5)

    def gradient(self, weights: Masks) -> tuple[Values, Masks]:
        raise InputError(
            "`sampled_kld` has no gradient. Differentiate its `surrogate()`, the Gaussian `kld`."
        )

    def structure(self) -> Structure:
        names = json.loads(np.asarray(self.text).tobytes())
        return Structure(self.size, names and tuple(names), reason="it is estimated by Monte Carlo")

    def surrogate(self) -> Criterion:
        return self.gaussian

    def why_unproved(self, masks: Bools) -> str | None:
        return self.gaussian.why_unproved(masks)

    def cheapest(self, prices: Floats) -> Bools | None:
        return self.gaussian.cheapest(prices)

    def errors(self, mask: ArrayLike) -> Floats:
        """The estimate minus the truth under one design: a row per draw, a column per variable."""
        chosen = one_mask(mask, self.size)
        if missing := self.gaussian.explain(chosen)["not_estimable"]:
            raise InputError(f"This design cannot estimate {listed(missing)}.")
        return _estimated(self.estimator, chosen).errors.T  # type: ignore[return-value]

    def _sampled(self, masks: Bools, count: int) -> tuple[Floats, Floats]:
        """Values and effects from the first `count` draws; +inf and NaN for a design that cannot estimate."""
        values, effects = np.full(len(masks), np.inf), np.full((len(masks), 2 * GROUPS), np.nan)
        observable = np.flatnonzero(values_of(self.gaussian, masks) < np.inf)

        def divergence(estimates: Estimates) -> Divergence:
            """On the lane that made the estimates, so that no core waits, and few errors are held at once."""
            return map_lanes(_divergence, self.reference, [np.asarray(estimates.errors)[:, :count]])[0]

        # The designs with most readings take longest, and so go first.
        rows = observable[np.argsort(-masks[observable].sum(axis=1), kind="stable")]
        parts = [(mask, np.int32(count), np.int32(0)) for mask in masks[rows]]
        for row, found in zip(
            rows, map_lanes(_estimate, self.estimator, parts, divergence) if parts else (), strict=True
        ):
            values[row], effects[row] = found.value, np.pad(found.effects, (0, 2 * GROUPS))[: 2 * GROUPS]
        return values, effects

    @functools.cached_property
    def _known(self) -> dict[bytes, tuple[float, Floats]]:
        """The value and effects of each design so far, since a search asks for the errors afterwards."""
        return {}

    def _assessed(self, masks: Bools) -> tuple[Floats, Floats]:
        """Values and effects from all the draws."""
        known, keys = self._known, [row.tobytes() for row in np.packbits(masks, axis=1)]
        if len(known) > REMEMBERED:
            known.clear()
        new = {key: row for row, key in enumerate(keys) if key not in known}
        values, effects = self._sampled(masks[list(new.values())], self.estimator.count)
        known.update(zip(new, zip(values.tolist(), effects, strict=True), strict=True))
        effects = np.reshape([known[key][1] for key in keys], (-1, 2 * GROUPS))
        return np.array([known[key][0] for key in keys]), effects

    def staged(self, masks: Floats | Bools) -> Floats:
        return self._assessed(masks > 0.5)[0]

    def standard_error(self, masks: Bools) -> Floats:
        return _length(self._assessed(np.asarray(masks, bool))[1])

    def difference_error(self, masks: Bools, other: Bools) -> Floats:
        effects = self._assessed(np.vstack([masks, other]).astype(bool))[1]
        return _length(effects[:-1] - effects[-1])

    def race(self, masks: Bools, cutoff: float) -> tuple[Floats, bool]:
        solver, masks = self.estimator, np.asarray(masks, bool)
        pilot = max(solver.count // (PILOT_SHARE * GROUPS) * GROUPS, 2 * LEAST_SAMPLES)
        assignments = solver.assignments(masks[values_of(self.gaussian, masks) < np.inf])
        # Climbing and the density cost about as much as eight starts.
        starts = np.where(assignments > MOST_ASSIGNMENTS, SOME_STARTS, assignments) + 8
        if (
            len(starts) < 4
            or solver.count < 4 * pilot
            or starts.sum() * solver.count * len(solver.rows) <= RACE_WORK
        ):
            return values_of(self, masks), True

        rough, effects = self._sampled(masks, pilot)
        leader, values = int(rough.argmin()), np.full(len(masks), np.inf)
        values[leader] = values_of(self, masks[[leader]])[0]
        lag = (1 - RACE_BIAS) * (rough - rough[leader]) - RACE_ERRORS * _length(effects - effects[leader])
        waiting = [row for row in np.argsort(lag) if row != leader and rough[row] < np.inf]
        while waiting and values[leader] + lag[waiting[0]] <= min(cutoff, values.min()):
            heat, waiting = waiting[: lane_count()], waiting[lane_count() :]
            values[heat] = values_of(self, masks[heat])
        return values, not waiting

    def explain(self, mask: ArrayLike) -> Details:
        chosen = one_mask(mask, self.size)
        gaussian, names = self.gaussian.explain(chosen), self.gaussian.names
        details: Details = {
            "of": list(names),
            "not_estimable": gaussian["not_estimable"],
            "noise": [text for text, on in zip(self.sensors, chosen, strict=True) if on],
            "draws": self.estimator.count,
        }
        notes = [_too_many(len(names))] if len(names) > TRUSTED_DIMENSION else []
        if values_of(self.gaussian, chosen[None])[0] == np.inf:
            notes.append("Nothing was sampled: `sd` is that of least squares.")
            return details | {"variables": gaussian["variables"], "notes": notes}

        errors, disputed = _estimated(self.estimator, chosen)
        found = map_lanes(_divergence, self.reference, [errors])[0]
        details |= {
            "standard_error": float(np.linalg.norm(found.effects)),
            "tail_mass": round(float(found.tail_mass), 12),  # less is round-off
        }
        if found.tail_mass > NOTABLE_TAIL:
            notes.append(
                f"This design has almost no draws where {found.tail_mass:.1%} of the reference lies. The "
                "tail rule decides that part, so the true divergence may be much larger. Try more `samples`."
            )
        if self.estimator.assignments(chosen[None])[0] > MOST_ASSIGNMENTS:
            details["starts_disagree"] = float(disputed)
            notes.append(
                "There are too many assignments of readings to noise components to try them all, so the "
                f"estimates come from {SOME_STARTS} starts in three pools. In {disputed:.1%} of the draws "
                "only one pool reached the highest peak found, and there may be a higher one."
            )
        rows = list(
            zip(names, np.asarray(errors), gaussian["variables"], np.asarray(self.outline), strict=True)
        )
        return details | {
            "variables": [
                {"name": name} | interval_columns(draws, fit["sd"]) for name, draws, fit, _ in rows
            ],
            "charts": [density_chart(name, draws, fit["sd"], outline) for name, draws, fit, outline in rows],
            "notes": notes,
        }


def _estimate(solver: Estimator, part: tuple[Array, Array, Array]) -> Estimates:
    return solver.estimate(*part)


def _estimated(solver: Estimator, mask: Bools) -> Estimates:
    """One design, with each lane taking a part of the draws."""
    edges = np.linspace(0, solver.count, lane_count() + 1).astype(np.int32)
    spans = list(itertools.pairwise(edges))
    errors = aligned_empty((len(solver.of), solver.count), solver.rows.dtype)
    disputed = 0.0
    for (since, used), found in zip(
        spans, map_lanes(_estimate, solver, [(mask, *span[::-1]) for span in spans]), strict=True
    ):
        errors[:, since:used] = found.errors[:, since:used]
        disputed += found.disputed * used / solver.count
    return Estimates(errors, disputed)  # type: ignore[arg-type]


def _divergence(reference: Reference, sample: Array) -> Divergence:
    return reference.divergence(sample)


def _binned(_: None, sample: Array) -> Reference:
    return binned(sample)


def _length(effects: Floats) -> Floats:
    """Standard errors. That a design cannot estimate is certain."""
    return np.nan_to_num(np.linalg.norm(effects, axis=1))


def _too_many(dimension: int) -> str:
    return (
        f"The sampled divergence of {dimension} variables should not be trusted: past {TRUSTED_DIMENSION}, "
        "the density estimate misses part of what is not Gaussian. Name fewer variables in `of`."
    )


def _whole(name: str, value: Any, least: int) -> int:
    number = arrays.numbers(name, value)
    if number.ndim or isinstance(value, bool) or number % 1 or number < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _checked_sample(name: str, given: Any, size: int) -> Floats:
    """Draws of the reference as (variables, draws)."""
    sample = arrays.numbers(name, given)
    sample = arrays.matrix(name, sample[:, None] if sample.ndim == 1 else sample)
    if sample.shape[1] != size:
        raise InputError(f"`{name}` has {sample.shape[1]} variables (columns), but `of` has {size}.")
    if len(sample) < LEAST_SAMPLES:
        raise InputError(f"`{name}` has {len(sample)} draws (rows), but a density needs {LEAST_SAMPLES}.")
    leading = sample[: 4 * LEAST_SAMPLES]
    repeated = np.unique(leading, axis=0, return_counts=True)[1].max() > len(leading) / (size + 2)
    if repeated or len(independent_rows(leading - leading[0])) < size:
        raise InputError(
            f"`{name}` has no density: one value keeps recurring, or a variable follows from the others."
        )
    return sample.T


def _compiled(sample: Any, points: Any, dtype: DTypeLike | None) -> Reference:
    """The reference from draws that build its density and, in several dimensions, others to evaluate at."""
    sample = np.asarray(sample[:, : sample.shape[1] // GROUPS * GROUPS], dtype or np.float64)
    if len(sample) == 1:
        return on_device(map_lanes(_binned, None, [sample])[0], dtype)
    points = np.asarray(points[:, : points.shape[1] // GROUPS * GROUPS], np.float64)
    frame = on_device(windows(points, sample.shape[1]), dtype)
    return on_device(
        dataclasses.replace(frame, moments=map_lanes(Windowed.windowed, frame, [sample])[0]), dtype
    )


def sampled_kld(
    rows: Rows,
    noise: Any = None,
    *,
    of: ArrayLike | Sequence[str] | None = None,
    prior: ArrayLike | None = None,
    samples: int | None = None,
    seed: int = 0,
    reference: Any = None,
    shift: ArrayLike | None = None,
    reference_samples: ArrayLike | None = None,
    reference_mask: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    sensors: Sequence[str] | None = None,
    dtype: DTypeLike | None = None,
) -> SampledDivergence:
    """∫ f log(f / g), where g is the density of a design's maximum-likelihood errors and f is a reference.

    The value is a Monte Carlo estimate from draws that every design shares, for independent noise and masks
    of zeros and ones. Source: Prakash and Bhushan; docs/non-gaussian-noise.md gives the method and its bias.

    Args:
        rows: what each candidate reads, `(n, p)`; or a steady-state plant, with a candidate at each place.
        noise: one entry, or one per candidate: a variance, a model from `snd.plants`, a SciPy distribution,
            or any object with `sample(rng, count)` and `log_density(errors)` in NumPy. Default: the
            variances of the plant's meters.
        of: independent combinations of interest, one per row or, with a plant, by name; default: the
            identity.
        prior: a Gaussian information matrix `(p, p)` that holds with no sensor at all.
        samples: draws per design, rounded up to a multiple of 64; default 131072 for one variable of
            interest, and 32768 for several.
        seed: fixes the draws.
        reference: the wanted errors: a Gaussian's covariance, with mean `shift`; or anything that can
            sample them, such as a `Mixture` or a `JointMixture`.
        reference_samples: or draws of the wanted errors, one per row.
        reference_mask: or the design whose errors are wanted; default: every candidate.
        names: what `explain` calls the rows of `of`.
        sensors: what it calls the candidates.
        dtype: float64 unless "float32" is named.

    >>> from snd_jax.plants import Mixture
    >>> two_modes = Mixture([0.7, 0.3], [3, -7], 0.5)
    >>> criterion = sampled_kld([[1.0], [1.0]], [two_modes, 0.25], samples=20_000)
    >>> values = criterion([[1, 0], [0, 1], [1, 1]])
    >>> [round(float(value), 1) for value in values]
    [0.5, 0.1, 0.0]
    """
    if (plant := as_model(rows)) is not None:
        if plant.covariance is not None:
            raise InputError("`sampled_kld` needs independent noise, but a sensor has a `covariance`.")
        noise = require_variance(plant) if noise is None else noise
        sensors = plant.candidate_names if sensors is None else sensors
    elif noise is None:
        raise InputError("Give `noise`: one variance or noise model, or one for each candidate.")
    given = dense_arguments(rows, 1.0, {"of": of, "prior": prior, "names": names}, independent=True)
    readings, combinations = arrays.matrix("rows", given["rows"]), given["of"]
    models = noise_models(noise, len(readings))
    size = readings.shape[1] if combinations is None else len(arrays.matrix("of", combinations))
    default = SAMPLES_IN_ONE_DIMENSION if size == 1 else SAMPLES_IN_SEVERAL
    count = -(-_whole("samples", default if samples is None else samples, LEAST_SAMPLES) // GROUPS) * GROUPS
    seed = _whole("seed", seed, 0)
    if count * max(len(models), 2 * size) > MOST_DRAWS:
        most = MOST_DRAWS // max(len(models), 2 * size)
        raise InputError(f"`samples` is {count}, but the draws are kept in memory. Use at most {most}.")
    labels = [f"y{number + 1}" for number in range(len(models))] if sensors is None else sensors
    if len(labels) != len(models):
        raise InputError(f"`sensors` has {len(labels)} names for {len(models)} candidates.")
    if sum(option is not None for option in (reference, reference_samples, reference_mask)) > 1:
        raise InputError("Give only one of `reference`, `reference_samples` and `reference_mask`.")
    if shift is not None and (reference is None or can_sample(reference)):
        raise InputError("`shift` is the mean of a Gaussian `reference`, so it needs a covariance there.")

    wanted, rng = None, np.random.default_rng([seed, 2])
    if reference is not None:
        if not can_sample(reference):
            mean = arrays.vector("shift", 0.0 if shift is None else shift, size)
            spread = arrays.covariance("reference", reference, size, definite=True)
            reference = JointMixture(1.0, [mean], [spread])
        wanted = _checked_sample("reference", draw(reference, rng, count * min(size, 2)), size)
    elif reference_samples is not None:
        # Shuffled, since a record may be sorted or drift, and is about to be cut into groups.
        wanted = rng.permutation(_checked_sample("reference_samples", reference_samples, size), axis=1)
    with located("reference_mask"):
        fullest = one_mask(np.ones(len(models)) if reference_mask is None else reference_mask, len(models))
    target: dict[str, Any] = {"reference_mask": fullest}
    if wanted is not None:
        target = {"reference": np.cov(wanted), "shift": wanted.mean(axis=1)}
    variances = np.array([model.variance for model in models])
    target |= {"of": combinations, "prior": given["prior"], "names": given.get("names")}
    gaussian = builders.kld(readings, variances, dtype=dtype, **target)
    assert isinstance(gaussian, Covariance)
    if size > TRUSTED_DIMENSION:
        warnings.warn(_too_many(size), InputWarning, stacklevel=2)

    blank = on_device(estimator(gaussian.information, np.asarray(gaussian.of), models, count), dtype)
    sample: Any
    points: Any
    if wanted is None:
        points = None if size == 1 else _estimated(with_draws(blank, models, (seed, 1)), fullest).errors
    solver = with_draws(blank, models, (seed, 0))
    if wanted is None:
        sample = _estimated(solver, fullest).errors
    else:
        sample, points = (wanted, None) if size == 1 else np.array_split(wanted, 2, axis=1)
    with ThreadPoolExecutor(1) as beside:
        quantiles = beside.submit(outlines, sample[:, : 2**20])
        density = _compiled(sample, points, dtype)
    outline = on_device(quantiles.result(), dtype)
    described = tuple(f"{label}: {model!r}" for label, model in zip(labels, models, strict=True))
    text = on_device(packed_text(None if sensors is None else list(map(str, sensors))), dtype)
    criterion = SampledDivergence(gaussian, solver, density, outline, text, described)
    if wanted is None:  # the reference design has the reference's very draws
        criterion._known[np.packbits(fullest).tobytes()] = 0.0, np.zeros(2 * GROUPS)
    return criterion
