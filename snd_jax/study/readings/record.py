"""The contents of reconciliation.json. docs/reconciliation.md lists its keys."""

from collections import Counter
from typing import Any

import numpy as np

from snd_jax import __version__
from snd_jax.arrays import Bools, Floats
from snd_jax.errors import listed
from snd_jax.reconciliation.history.noise import LEAST_ROWS
from snd_jax.reconciliation.history.review import Finding, Review
from snd_jax.study.readings.case import Case
from snd_jax.study.store import plain

FORMAT = 1

ASSUMPTIONS = (
    "The plant is at steady state in each row: what a unit holds does not change. If it does, average over a "
    "longer period with --every.",
    "The balances are right and complete. A stream that they lack looks like a leak or a faulty meter.",
    "Noise is Gaussian and independent from one row to the next, so a mean of n readings has 1/√n of the sd. "
    "A percentage of noise refers to the nominal value.",
    "Few meters are faulty at once. A bias that keeps every balance, such as the same percentage on all "
    "meters, cannot be seen.",
)


def record(case: Case, review: Review, file: str, every: str | None, significance: float) -> dict[str, Any]:
    history, as_read, cleaned = review.history, review.as_read, review.cleaned
    count = len(history.values)
    # What still goes on comes first, and within that what distorts the values most.
    order = ("bias", "imbalance", "frozen", "noisy")
    findings = sorted(review.findings, key=lambda f: (f.end < count, order.index(f.kind), f.chance, f.start))
    found = {
        "format": FORMAT,
        "version": __version__,
        "title": case.config.title or case.study.name,
        "readings": {"file": file, "rows": count, "every": every} | _span(review, 0, count - 1),
        "significance": significance,
        "findings": [_finding(case, review, finding) for finding in findings],
        "global_test": {
            key: {"tested": tested.sum(), "failed": (tested & ~rows.passed).sum()}
            for key, rows in (("as_read", as_read), ("without_findings", cleaned))
            for tested in [rows.converged & ((rows.degrees_of_freedom > 0) | ~rows.passed)]
        },
        "not_converged": (~cleaned.converged).sum(),
        "unchecked": as_read.unchecked,
        "unobservable": cleaned.unobservable,
        "negative": [
            {"place": place, "rows": len(rows), "least": cleaned.values[place][rows].min()}
            for place, rows in cleaned.negative.items()
        ],
        "meters": _meters(case, review),
        "variables": [
            {"name": name, "unit": case.instruments.unit_of(name), "rows": known.sum()}
            | {"mean": _mean(values, known), "sd": _mean(cleaned.sd[name] ** 2, known) ** 0.5}
            for name, values in cleaned.values.items()
            for known in [~np.isnan(values)]
        ],
        "notes": [*history.notes, *_notes(case, review)],
        "assumptions": ASSUMPTIONS,
        "config": case.config.resolved(),
    }
    return dict(plain(found))


def _mean(values: Floats, among: Bools) -> float:
    return float(values[among].mean()) if among.any() else np.nan


def _span(review: Review, first: int, last: int) -> dict[str, str | None]:
    if review.history.times is None:
        return {"start": None, "end": None}
    return dict(zip(("start", "end"), review.history.iso(np.array([first, last])), strict=True))


def _finding(case: Case, review: Review, finding: Finding) -> dict[str, Any]:
    meters = [review.model.meters[index] for index in finding.meters]
    found: dict[str, Any] = {"kind": finding.kind, "meters": [meter.name for meter in meters]}
    found |= _span(review, finding.start, finding.end - 1) | {"rows": [finding.start + 1, finding.end]}
    found |= {"ongoing": finding.end == len(review.history.values), "p_value": finding.chance}
    if finding.starts and review.history.times is not None:
        found["start_between"] = review.history.iso(np.array(finding.starts))
    found["unit"] = case.instruments.unit_of(meters[0].place) if meters else case.instruments.flow_unit
    return found | finding.figures


def _meters(case: Case, review: Review) -> list[dict[str, Any]]:
    model, history, cleaned = review.model, review.history, review.cleaned
    nominal, found = dict(zip(model.plant.places, model.plant.nominal.tolist(), strict=True)), []
    suspected = Counter(name for row in cleaned.biases for name in row)
    for index, meter in enumerate(model.meters):
        read, values = history.values[:, index], cleaned.values[meter.place]
        present, sd, ratio = ~np.isnan(read), model.variance[index] ** 0.5, review.ratios[index]
        usual = abs(_mean(read, present) if np.isnan(nominal[meter.place]) else nominal[meter.place])
        percent, both = float(f"{100 * sd / usual:.12g}") if usual else np.nan, present & ~np.isnan(values)
        found.append(
            {
                "tag": meter.name,
                "place": meter.place,
                "unit": case.instruments.unit_of(meter.place),
                "stated_percent": percent,
                "estimated_percent": percent * ratio**0.5,
                "estimated_percent_standard_error": percent * review.errors[index] / (2 * ratio**0.5),
                "stated_sd": sd,
                "estimated_sd": sd * ratio**0.5,
                "missing": (~present).sum(),
                "left_out": review.left_out[:, index].sum(),
                "suspected": suspected[meter.name],
                "mean_read": _mean(read, both if both.any() else present),
                "mean_reconciled": _mean(values, both),
            }
        )
    return found


def _notes(case: Case, review: Review) -> list[str]:
    notes, history = [], review.history
    installed = case.network.readings.installed if case.network else None
    read = {
        name
        for name, column in zip(history.names, history.values.T, strict=True)
        if not np.isnan(column).all()
    }
    if unread := [
        name
        for name, meter in case.instruments.meters.items()
        if name not in read
        and installed is not None
        and meter.reading is not None
        and installed[meter.reading]
    ]:
        notes.append(f"There are no readings of {listed(unread)}.")
    unchecked = np.mean(review.as_read.converged & (review.as_read.degrees_of_freedom == 0))
    if unchecked > 0.5 and history.counts is None and np.isnan(history.values).mean() > 0.5:
        notes.append(
            "Most rows have too few readings for any check. If the meters are logged at different times, "
            "average them with --every, as in --every 1h."
        )
    if len(history.values) < LEAST_ROWS:
        notes.append(f"It takes at least {LEAST_ROWS} rows to estimate a meter's noise.")
    if case.config.scenarios:
        notes.append("The config's scenarios play no part.")
    return notes
