"""What a sample of one variable's estimation errors says, beside what a Gaussian approximation would."""

from typing import Any

import numpy as np

from snd_jax.arrays import Floats

GAUSSIAN_95 = 1.96
CHART_POINTS = 300
# The shares at which a distribution's quantiles are kept, in place of its sample. Finer towards the tails.
OUTLINE = (1 - np.cos(np.linspace(0, np.pi, 1025))) / 2


def outlines(sample: Floats) -> Floats:
    """The quantiles at `OUTLINE` of each row. One sort is far quicker than `np.quantile` of so many."""
    ranks = np.arange(sample.shape[1])
    return np.array([np.interp(OUTLINE * ranks[-1], ranks, row) for row in np.sort(sample, axis=1)])


def interval_columns(errors: Floats, gaussian_sd: float) -> dict[str, float]:
    """Moments and the central 95 % interval; the Gaussian interval, and the share of errors inside it."""
    low, high = np.quantile(errors, [0.025, 0.975])
    half_width = GAUSSIAN_95 * gaussian_sd
    return {
        "sd": float(errors.std()),
        "mean": float(errors.mean()),
        "low_95": float(low),
        "high_95": float(high),
        "gaussian_95": half_width,
        "gaussian_coverage": float((np.abs(errors) <= half_width).mean()),
    }


def density_chart(name: str, errors: Floats, gaussian_sd: float, outline: Floats) -> dict[str, Any]:
    """Histograms of the errors and of the reference, whose quantiles are `outline`, and the Gaussian."""
    ends = [0.002, 0.998]
    span = np.concatenate([np.quantile(errors, ends), np.interp(ends, OUTLINE, outline)])
    margin = 0.05 * np.ptp(span)
    points = min(CHART_POINTS, int(np.sqrt(len(errors))))
    counts, edges = np.histogram(errors, points, (span.min() - margin, span.max() + margin))
    middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    series = {
        "this design": counts / (len(errors) * width),
        "reference": np.diff(np.interp(edges, outline, OUTLINE)) / width,
        "Gaussian approximation": np.exp(-((middles / gaussian_sd) ** 2) / 2)
        / (gaussian_sd * np.sqrt(2 * np.pi)),
    }
    return {
        "title": f"Density of the error in {name}",
        "x_label": "estimate minus true value",
        "y_label": "density",
        "x": middles.tolist(),
        "series": {label: values.tolist() for label, values in series.items()},
        "log_y": False,
    }
