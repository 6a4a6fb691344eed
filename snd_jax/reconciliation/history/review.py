"""A whole history: its findings, each meter's real noise, and its rows reconciled without the faults."""

import dataclasses
import itertools
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.special import bdtrc

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.errors import InputWarning
from snd_jax.readers.histories.history import History
from snd_jax.reconciliation.history import noise
from snd_jax.reconciliation.history.biases import Bias, find_biases
from snd_jax.reconciliation.history.frozen import frozen_spells
from snd_jax.reconciliation.history.scans import SHORT
from snd_jax.reconciliation.model import MeteredPlant
from snd_jax.reconciliation.rows import Reconciliation, passes, reconcile_rows

# A meter is noisy from this many times its stated sd on.
NOISY = 1.5
# How `significance`, the chance of any finding in a sound history, is shared among the kinds.
SHARES = {"bias": 0.5, "frozen": 0.1, "noisy": 0.3, "imbalance": 0.1}
MOST_SPELLS = 4  # of one meter's bias that are findings of their own
MOST_METERS = 5000  # whose history is examined, which takes a dense matrix


@dataclass(frozen=True)
class Finding:
    kind: Literal["bias", "frozen", "noisy", "imbalance"]
    meters: tuple[int, ...]  # those that it could be, the likeliest first
    start: int  # its first row
    end: int  # the row past its last
    chance: float  # that a sound history shows as much
    figures: dict[str, Any] = field(default_factory=dict)
    starts: tuple[int, int] | None = None  # the earliest and the latest plausible first row


@dataclass(frozen=True, eq=False)
class Review:
    model: MeteredPlant
    history: History  # the means, if it was averaged
    findings: list[Finding]
    ratios: Floats  # of each meter's real variance to the stated one; NaN where the data cannot tell
    errors: Floats  # the standard errors of those
    as_read: Reconciliation  # of every reading, at the stated precisions
    cleaned: Reconciliation  # without the faults that were found
    left_out: Bools  # the readings that are frozen or have a bias


def review(
    model: MeteredPlant,
    raw: History,
    period: np.timedelta64 | None,
    significance: float,
    flows: frozenset[str],
) -> Review:
    """Find the frozen meters, then the noise, then the biases, and last the noise again without those."""
    history = raw if period is None else raw.averaged(period)
    findings, thawed = _frozen(model, raw, history, significance * SHARES["frozen"])
    usable = thawed if period is None else thawed.averaged(period)
    readings, weights = model.padded(usable.values, 0.0), model.padded(usable.weights, 1.0)
    as_read = reconcile_rows(
        model,
        model.padded(history.values, 0.0),
        model.padded(history.weights, 1.0),
        significance,
        False,
        flows,
    )

    estimate, faulty = noise.NoiseEstimate(model, readings), np.zeros(weights.shape, bool)
    ratios = estimate.ratios
    if len(model.meters) > MOST_METERS:
        message = f"Past {MOST_METERS:,} meters each row is tested, but no bias or noise is sought over time."
        warnings.warn(message, InputWarning, stacklevel=2)
    elif as_read.degrees_of_freedom.any():
        calm = weights * ~noise.spikes(model.fit(readings, weights))[:, None]
        if is_long := len(readings) >= noise.LEAST_ROWS:
            estimate.find_changes(calm, significance * SHARES["noisy"])
        averaged = float(np.median(usable.weights[usable.weights > 0])) if usable.weights.any() else 1.0
        working = estimate.scaled(calm, np.maximum(estimate.ratios, 1.0))
        biases, faulty = find_biases(model, readings, working, averaged, significance * SHARES["bias"])
        for _, spells in itertools.groupby(biases, lambda bias: bias.columns[0]):
            findings += _of_spells(model, list(spells))
        if is_long:
            estimate.update(calm * ~faulty, differenced=False)
            excesses, ratios = estimate.excesses(NOISY**2, significance * SHARES["noisy"])
            findings += [
                Finding("noisy", e.meters, e.start, e.end, e.chance, {"times_stated": e.ratio**0.5})
                for e in excesses
            ]
    working = estimate.scaled(weights * ~faulty, ratios)
    cleaned = reconcile_rows(model, readings, working, significance, True, flows, history.times)
    findings += _unexplained(model, readings, working, cleaned, significance)
    left_out = (history.weights > 0) & (working[:, : len(model.meters)] == 0)
    return Review(model, history, findings, *estimate.of_meters(), as_read, cleaned, left_out)


def _frozen(
    model: MeteredPlant, raw: History, history: History, chance: float
) -> tuple[list[Finding], History]:
    """The frozen spells of `raw`, in the rows of `history`, and `raw` without them."""
    findings, values = [], raw.values.copy()
    rows: Ints = np.arange(len(values))
    if raw.times is not None and history.times is not None and history is not raw:
        rows = np.searchsorted(history.times, raw.times, "right") - 1
    for meter in np.flatnonzero(model.variance > 0).tolist():
        for start, end, p in frozen_spells(raw.values[:, meter], chance / len(model.meters)):
            figures = {
                "value": raw.values[start, meter],
                "readings": int((~np.isnan(values[start:end, meter])).sum()),
            }
            if raw.times is not None:
                figures |= dict(zip(("start", "end"), raw.iso(np.array([start, end - 1])), strict=True))
            span = int(rows[start]), int(rows[end - 1]) + 1
            findings.append(Finding("frozen", (meter,), *span, p * len(model.meters), figures))
            values[start:end, meter] = np.nan
    return findings, History(raw.names, values, raw.times, raw.zone, raw.notes)


def _of_spells(model: MeteredPlant, spells: list[Bias]) -> list[Finding]:
    """Many spells make one finding. If they swing both ways, something fills and empties."""
    if len(spells) <= MOST_SPELLS:
        return [_of_bias(model, bias) for bias in spells]
    found = _of_bias(model, min(spells, key=lambda bias: (bias.chance, bias.start - bias.end)))
    found = dataclasses.replace(found, start=spells[0].start, end=spells[-1].end, starts=spells[0].starts)
    if 0.25 < np.mean([bias.sizes[0] > 0 for bias in spells]) < 0.75:
        figures = {"units": found.figures["units"], "failed": sum(bias.end - bias.start for bias in spells)}
        return [dataclasses.replace(found, kind="imbalance", figures=figures)]
    return [dataclasses.replace(found, figures=found.figures | {"spells": len(spells)})]


def _of_bias(model: MeteredPlant, bias: Bias) -> Finding:
    count, span = len(model.meters), (bias.start, bias.end, bias.chance)
    units = [model.leaks[column - count] for column in bias.columns if column >= count]
    if bias.columns[0] >= count:
        sheet: Any = model.plant
        around = {stream.name for stream in sheet.streams if {stream.source, stream.target} & set(units)}
        meters = [column for column in bias.columns if column < count]
        meters += [i for i, meter in enumerate(model.meters) if meter.place in around and i not in meters]
        figures = {"units": units, "loss": -bias.sizes[0], "standard_error": bias.error}
        return Finding("imbalance", tuple(meters), *span, figures, bias.starts)
    meters = [column for column in bias.columns if column < count]
    size, true = (dict(zip(bias.columns, figure, strict=True)) for figure in (bias.sizes, bias.true_values))
    # A bias is no share of a flow that is next to nothing.
    scale = {i: 100 / abs(true[i]) if true[i] ** 2 > model.variance[i] else np.nan for i in meters}
    percents = [size[i] * scale[i] for i in meters]
    figures = {
        "percent": percents[0],
        "percent_standard_error": bias.error * scale[meters[0]],
        "percents": percents,
    }
    figures |= {"bias": bias.sizes[0], "standard_error": bias.error, "units": units}
    return Finding("bias", tuple(meters), *span, figures, bias.starts)


def _unexplained(
    model: MeteredPlant, readings: Floats, weights: Floats, cleaned: Reconciliation, significance: float
) -> list[Finding]:
    """An imbalance, if many rows would still fail the global test were every meter on the verge of noisy."""
    tested = cleaned.converged & (cleaned.degrees_of_freedom > 0)
    failed = np.flatnonzero(
        tested & ~passes(cleaned.statistic / NOISY**2, cleaned.degrees_of_freedom, significance)
    )
    if tested.sum() < SHORT or 4 * len(failed) < tested.sum():
        return []
    chance = float(bdtrc(len(failed) - 1, int(tested.sum()), significance))
    if chance >= significance * SHARES["imbalance"]:
        return []
    sizes = np.abs(model.fit(readings[failed], weights[failed]).standardised()).mean(axis=0)[
        : len(model.meters)
    ]
    meters = np.argsort(-sizes, kind="stable")[: (sizes >= 0.7 * sizes.max()).sum()]
    figures = {"units": [], "failed": len(failed)}
    return [
        Finding("imbalance", tuple(meters.tolist()), int(failed[0]), int(failed[-1]) + 1, chance, figures)
    ]
