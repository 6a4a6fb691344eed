"""What a run's record says of a field: the uncertainty that is left, and the error on held-out snapshots."""

from typing import Any

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.estimation.models import CovarianceModel, DenseModel
from snd_jax.plants.candidates import Network
from snd_jax.plants.spatial import snapshots
from snd_jax.plants.spatial.field import Field, kriging
from snd_jax.problem import Problem

# With more readings than this, the posterior would take longer than the search.
MOST_READINGS = 2000


def _readings(problem: Problem) -> tuple[Field, Ints, Ints, Floats] | None:
    """The field, and for each reading its candidate, its place and its noise."""
    model = problem.model
    if isinstance(model, Network) and isinstance(model.plant, Field):
        return model.plant, model.owners, model.readings.at, model.readings.variances
    if isinstance(model, Field):
        for part in (part for criterion in problem.criteria for part in criterion.structure().parts):
            if isinstance(part.model, CovarianceModel | DenseModel) and len(part.owners) == len(model.places):
                return model, part.owners, np.arange(len(model.places)), part.model.variance
    return None


def _held_out(field: Field, at: Ints, noise: Floats, allowed: Bools) -> dict[str, Any] | None:
    """The root mean square errors of reconstructing samples that the modes were not fitted to."""
    if field.snapshots is None or not len(at):
        return None
    (earlier, later), mean, modes = field.snapshots.split(), field.nominal, field.modes
    if not len(later) or not np.ptp(earlier, axis=0).any():
        return None
    if not field.snapshots.held_out:
        mean, modes, _ = snapshots.decomposed(earlier, len(modes.variances))

    def error(places: Ints, variances: Floats) -> float:
        weights = kriging(modes.rows(places), places, variances, modes.diagonal)[0]
        return float(np.sqrt(np.mean((later - mean - (later - mean)[:, places] @ weights) ** 2)))

    # With fewer sensors than modes, QR may use all the modes or one for each sensor. The better counts.
    count = len(set(at.tolist()))
    by_qr = [
        np.flatnonzero(snapshots.pivoted_qr(shapes, count, allowed))
        for shapes in (field.rows, field.rows[:, :count])
    ]
    return {
        "samples": len(later),
        "used_for_design": not field.snapshots.held_out,
        "error": error(at, noise),
        "error_of_pivoted_qr": min(error(each, np.full(len(each), np.median(noise))) for each in by_qr),
        "error_with_no_sensor": error(at[:0], noise[:0]),
    }


def field_record(problem: Problem, mask: Bools, installed: Bools) -> dict[str, Any]:
    """The entry `field` of a run's record; empty for any other plant."""
    if (found := _readings(problem)) is None:
        return {}
    field, owners, at, noise = found
    taken, is_old = np.append(mask, False)[owners], np.append(installed, False)[owners]
    if taken.sum() > MOST_READINGS:
        return {}
    record: dict[str, Any] = {"sensors": at[taken & ~is_old], "installed": at[taken & is_old]}
    record["sd"] = np.sqrt(field.posterior(at[taken], noise[taken])[1])
    if field.positions is not None:
        record["positions"] = field.positions
    allowed = np.bincount(at, np.append(~problem.forbidden, False)[owners], len(field.places)) > 0
    if held_out := _held_out(field, at[taken], noise[taken], allowed):
        record["held_out"] = held_out
    return {"field": record}
