"""Which requirements the cuts on variances can take, and why not. Quick to import."""

import numpy as np

from snd_jax.arrays import Floats, Ints
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.structure import Part
from snd_jax.estimation.models import DenseModel
from snd_jax.problem import Requirement

# A dense model is factored once, which takes too long past this many readings times unknowns squared.
MOST_WORK = 2e11
# A disturbance for every key of a sum takes too long past this many keys times readings times unknowns.
MOST_SUM_WORK = 1e8


def why_not_variances(criterion: Criterion) -> str | None:
    """Why the criterion is not made of sums or maxima of variances, if it is not."""
    structure = criterion.structure()
    if reason := structure.why_unmeasured:
        return reason
    is_plain = all(part.prices is None and not part.offset for part in structure.parts)
    if not is_plain or any(part.measure not in ("sum", "max", "max_sd") for part in structure.parts):
        return "it is not a sum or the worst of some variances"
    return None


def why_not_on_graph(criterion: Criterion) -> str | None:
    """Why the criterion is not made of the variances of a flowsheet's streams, if it is not."""
    if (reason := why_not_variances(criterion)) or all(part.graph for part in criterion.structure().parts):
        return reason
    return "its plant is not a flowsheet of flows alone, with independent noise and no prior"


def why_not_dense(criterion: Criterion) -> str | None:
    """Why the criterion is not made of variances in dense models that can be factored, if it is not."""
    if reason := why_not_variances(criterion):
        return reason
    for part in criterion.structure().parts:
        if (model := part.dense) is None:
            return "its model is not a steady-state one, or is too large to write out as a matrix"
        if _work(model) > MOST_WORK:
            return f"its model of {model.rows.shape[1]:,} unknowns is too large to factor"
    return None


def _work(model: DenseModel) -> float:
    return float(len(model.rows) + len(model.prior)) * model.rows.shape[1] ** 2


def is_served(requirement: Requirement) -> bool:
    """Whether the cuts on the graph or those from disturbances take in all that the requirement asks."""
    criterion = requirement.criterion
    if requirement.ceiling <= 0 or not (structure := criterion.structure()).is_worst:
        return False
    if why_not_on_graph(criterion) is None:
        return True
    return why_not_dense(criterion) is None and all(
        part.measure != "sum" or takes_whole_sum(part) for part in structure.parts
    )


def takes_whole_sum(part: Part) -> bool:
    """Whether it is quick enough to seek a disturbance for every key of a dense model at once."""
    assert part.dense is not None
    (keys, unknowns), readings = part.dense.keys.shape, len(part.dense.rows)
    return keys * (readings + keys) * unknowns <= MOST_SUM_WORK


def why_not_positive(ceiling: float) -> str | None:
    return None if ceiling > 0 else "its limit is not positive"


def limit_on_variances(part: Part, ceiling: float) -> float:
    """The most that the part's sum or maximum of weighted variances can be, if the value is within `ceiling`.

    That holds for a sum over scenarios too, since no other part is negative.
    """
    limit = min(ceiling / part.factor, 1e300)
    return min(limit, 1e150) ** 2 if part.measure == "max_sd" else limit


def sensors_of(part: Part) -> Ints:
    """A number from 0 for each reading. Those with one number are bought together and lost together."""
    together = np.arange(len(part.owners)) if part.lost_together is None else part.lost_together
    return np.unique(np.stack([together, part.owners]), axis=1, return_inverse=True)[1].ravel()


def stream_limits(part: Part, limit: float) -> Floats:
    """The most variance that each key stream can have if its weighted variance is at most `limit`.

    No estimable stream has a variance over the sum of all. That is the limit of a stream with no weight.
    """
    assert part.graph is not None
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum(
            limit / np.asarray(part.weights, np.float64), 2 * part.graph.variance.sum() + 1e-300
        )
