"""Which problems have a linear form, and the parts of their criteria."""

from typing import NamedTuple

from snd_jax.arrays import Ints
from snd_jax.criteria.base import Criterion
from snd_jax.criteria.events.models import EventModel
from snd_jax.problem import Problem


class Term(NamedTuple):
    """One scenario of a criterion of events."""

    model: EventModel
    owners: Ints  # the candidate that takes each reading
    factor: float


def terms_of(criterion: Criterion) -> tuple[list[Term], bool]:
    """The scenarios, and whether the value is their worst and not their sum. Empty unless all are events."""
    structure = criterion.structure()
    found = [
        Term(part.model, part.owners, part.factor)
        for part in structure.parts
        if isinstance(part.model, EventModel) and part.factor > 0
    ]
    is_whole = not structure.reason and len(found) == sum(part.factor > 0 for part in structure.parts)
    return found if is_whole else [], structure.is_worst and len(found) > 1


def why_no_linear_form(problem: Problem) -> str | None:
    curved = [criterion for criterion in problem.criteria if not criterion.traits.linear]
    if not curved or not all(terms_of(criterion)[0] for criterion in curved):
        return "it needs `impact`, `coverage` or `isolation`, with no other criterion but a cost or a count."
    return None
