"""The report's plots over time."""

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.readers.histories.history import History
from snd_jax.reconciliation.history.review import Review
from snd_jax.report.charts.panels import AMBER, BLUE, GREY, INK, Panel, Series
from snd_jax.report.phrases import shortened

MOST_POINTS, MOST_BINS, MOST_TICKS = 400, 60, 5
# Steps between ticks: NumPy's unit, the multiples of it to try, and how to write a tick.
_STEPS = (
    ("m", (1, 5, 15, 30), "%H:%M"),
    ("h", (1, 3, 6), "%H:%M"),
    ("h", (12,), "%d %b %H:%M"),
    ("D", (1, 2, 4, 7, 14), "%d %b"),
    ("M", (1, 2, 3, 6), "%b %Y"),
    ("Y", (1, 2, 5, 10, 100), "%Y"),
)


def _along(history: History, rows: Ints) -> Floats:
    return (rows + 1 if history.times is None else history.times[rows]).astype(np.float64)


def _panel(history: History, title: str, label: str, series: list[Series], rows: Ints) -> Panel:
    """With round dates or times along x."""
    if history.times is None:
        return Panel(title, "row", label, series, whole_x=True)
    first, last = history.times[rows[0]], history.times[rows[-1]]
    for unit, multiples, style in _STEPS:
        low, high = (int(time.astype(f"datetime64[{unit}]").astype(np.int64)) for time in (first, last))
        if step := next((step for step in multiples if (high - low) / step <= MOST_TICKS), None):
            times = (
                np.arange(low - low % step, high + 1, step)
                .astype(f"datetime64[{unit}]")
                .astype("datetime64[ms]")
            )
            ticks = {
                float(time.astype(np.int64)): f"{time.item():{style}}".removeprefix("0" * ("d" in style))
                for time in times[times >= first]
            }
            break
    return Panel(title, f"from {first.item():%Y-%m-%d}", label, series, x_ticks=ticks)


def _sample(low: int, high: int) -> Ints:
    return np.arange(low, high, -(-(high - low) // MOST_POINTS))


def of_meter(
    review: Review, meter: int, unit: str | None, around: tuple[int, int] | None = None
) -> list[Panel]:
    """A meter's readings beside the reconciled values, and their difference, in all rows or `around` some."""
    history, count = review.history, len(review.history.values)
    start, end = around or (0, count)
    margin = max(2 * (end - start), 24)
    rows = _sample(max(start - margin, 0), min(end + margin, count))
    own, x, read = review.model.meters[meter], _along(history, rows), history.values[rows, meter]
    values, name = review.cleaned.values[own.place][rows], shortened(own.name, 40)
    both = [Series(x, values, "reconciled", BLUE), Series(x, read, "reading", AMBER, None, "dot")]
    counts = history.weights[rows, meter]
    band = np.full(2, 2 * np.sqrt(review.model.variance[meter] / max(np.median(counts), 1)))
    difference = [Series(x, read - values, "reading", AMBER, None, "dot")]
    difference += [Series(x[[0, -1]], sign * band, "± 2 stated sds", INK, "dashed") for sign in (1, -1)]
    return [
        _panel(history, name, unit or "value", both, rows),
        _panel(history, f"{name}: reading minus reconciled", unit or "difference", difference, rows),
    ]


def of_tests(review: Review, significance: float) -> Panel:
    """The share of rows that fail the global test, over time."""
    count = len(review.history.values)
    starts = np.arange(0, count, -(-count // MOST_BINS))
    x, series = _along(review.history, starts), []
    for rows, name, colour in (
        (review.as_read, "as read", AMBER),
        (review.cleaned, "allowing for the findings", BLUE),
    ):
        tested = rows.converged & (rows.degrees_of_freedom > 0)
        failed, total = (
            np.add.reduceat(flags.astype(np.float64), starts) for flags in (tested & ~rows.passed, tested)
        )
        series.append(Series(x, 100 * failed / np.where(total > 0, total, np.nan), name, colour))
    series = series[: 2 if review.findings else 1]
    series.append(Series(x[[0, -1]], np.full(2, 100 * significance), "with sound meters", GREY, "dashed"))
    return _panel(review.history, "Rows that fail the global test", "%", series, starts)
