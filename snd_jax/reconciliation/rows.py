"""Reconcile each row of readings by itself, and test it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.readings.elimination import eliminate
from snd_jax.readers.histories.times import Times
from snd_jax.reconciliation.model import MeteredPlant

# Rows go through in parts of about this many figures, which bounds the working memory.
PART = 2**21


@dataclass(frozen=True, eq=False, repr=False)
class Reconciliation:
    """What `snd.reconcile` returns. Each array and list has one entry for each row of readings."""

    values: dict[str, Floats]
    """The reconciled value of each variable, place and quantity; NaN where it is not observable."""
    sd: dict[str, Floats]
    """The standard deviation of each of those."""
    statistic: Floats
    """That of the global test, before anything is eliminated. Without a fault it is χ²."""
    degrees_of_freedom: Ints
    """The number of independent checks among the row's readings."""
    passed: Bools
    """Whether the row passes the global test. One with no checks does, and one that is not solved fails."""
    suspects: list[list[tuple[str, ...]]]
    """In order of elimination. Each is a tuple of the meters that no test can tell apart."""
    biases: list[dict[str, float]]
    """For each meter among the suspects, its reading minus the true value, if it is the one at fault."""
    converged: Bools
    """Whether the row's nonlinear equations were solved. If not, its values are NaN."""
    unchecked: tuple[str, ...]
    """The meters that no balance checks in any row, so that a fault in them cannot be seen."""
    negative: dict[str, Ints]
    """For each flow that came out negative although its nominal value is not, the rows in which it did."""
    times: Times | None = None
    """The time of each row, if the readings have times."""

    @cached_property
    def unobservable(self) -> tuple[str, ...]:
        """The variables that the readings of no row determine."""
        return tuple(name for name, values in self.values.items() if np.isnan(values).all())

    def __repr__(self) -> str:
        counts = {
            "pass the global test": int(self.passed.sum()),
            "have suspects": sum(map(bool, self.suspects)),
            "did not converge": int((~self.converged).sum()),
        }
        figures = "".join(f"; {count:,} {what}" for what, count in counts.items() if count)
        return f"<Reconciliation: {len(self.passed):,} × {len(self.values):,} values{figures}>"


def passes(statistic: Floats, freedom: Ints, significance: float) -> Bools:
    """The global test. With no freedom, only exact readings that contradict each other can fail it."""
    levels, level = np.unique(np.maximum(freedom, 1), return_inverse=True)
    return statistic <= chdtri(levels, significance)[level]


def reconcile_rows(
    model: MeteredPlant,
    readings: Floats,
    weights: Floats,
    significance: float,
    eliminating: bool,
    flows: frozenset[str],
    times: Times | None = None,
) -> Reconciliation:
    """`readings` and `weights` have the columns of `model`. `flows` are the places with a direction."""
    count, names = len(readings), [meter.name for meter in model.meters]
    values, sd = (np.empty((len(model.variables), count)) for _ in range(2))
    statistic, freedom, converged = np.empty(count), np.empty(count, np.int64), np.empty(count, bool)
    suspects: list[list[tuple[str, ...]]] = [[] for _ in range(count)]
    biases: list[dict[str, float]] = [{} for _ in range(count)]
    checked, step = np.zeros(len(names), bool), max(PART // (len(values) + readings.shape[1]), 1)
    for start in range(0, count, step):
        part = slice(start, start + step)
        fits = model.fit(readings[part], weights[part])
        statistic[part], freedom[part] = fits.statistic, fits.freedom
        checked |= (fits.information[:, : len(names)] > 0).any(axis=0)
        if eliminating:
            found = eliminate(model.fit, readings[part], weights[part], model.variance, fits, significance)
            for row, groups in found.items():
                for group in groups:
                    suspects[start + row].append(tuple(names[meter] for meter in group.meters))
                    biases[start + row] = (
                        dict(zip(suspects[start + row][-1], group.biases, strict=True)) | biases[start + row]
                    )
        values[:, part], sd[:, part], converged[part] = (
            fits.values.T,
            np.sqrt(fits.variances.T),
            fits.converged,
        )
    by_name, nominal = dict(zip(model.variables, values, strict=True)), model.plant.nominal.tolist()
    least = -1e-9 * np.fmax.reduce(np.abs(values[:, :: max(count // 8, 1)]), axis=None, initial=0.0)
    forward = [
        p for p, usual in zip(model.plant.places, nominal, strict=True) if p in flows and not usual < 0
    ]
    return Reconciliation(
        values=by_name,
        sd=dict(zip(model.variables, sd, strict=True)),
        statistic=statistic,
        degrees_of_freedom=freedom,
        passed=passes(statistic, freedom, significance),
        suspects=suspects,
        biases=biases,
        converged=converged,
        unchecked=tuple(name for name, flag in zip(names, checked, strict=True) if not flag),
        negative={place: rows for place in forward if len(rows := np.flatnonzero(by_name[place] < least))},
        times=times,
    )
