"""What a design would be worth had each of its new sensors not been bought.

The sensor that a purchase replaces would then have stayed. Small problems are scored directly, and large ones
by updating one fit of each scenario.
"""

from typing import NamedTuple

import numpy as np

from snd_jax.arrays import Bools, Floats, Ints
from snd_jax.criteria.base import Criterion, values_of
from snd_jax.criteria.structure import Part
from snd_jax.estimation.influence import after_change, influence
from snd_jax.estimation.models import DenseModel, GraphModel
from snd_jax.plants.candidates import Network
from snd_jax.problem import Problem, prices_of
from snd_jax.study.explanations.budget import BLOCK, padded

# In multiplications: what scoring may take without further thought, and what either way may take at most.
LITTLE_WORK, MOST_WORK = 1e9, 4e10
# With more parts than this, compiling for another batch size takes longer than the updates.
FEW_PARTS = 8
# The masks that are scored directly have at most this many entries between them.
MOST_ENTRIES = 10_000_000


class Omissions(NamedTuple):
    """The new sensors of a design, each with the installed ones that would stay without it."""

    mask: Bools
    bought: Ints
    staying: list[list[int]]

    def design(self, number: int) -> Bools:
        mask = self.mask.copy()
        mask[self.bought[number]], mask[self.staying[number]] = False, True
        return mask


def omissions(problem: Problem, mask: Bools, installed: Bools) -> Omissions:
    bought, network = np.flatnonzero(mask & ~installed), problem.model
    staying: list[list[int]] = [[] for _ in bought]
    if isinstance(network, Network) and (replaced := np.flatnonzero(installed & ~mask).tolist()):
        held, candidates = network.held(mask), network.candidates
        replaced.sort(key=lambda old: candidates[old].variance)
        for new, stay in zip(bought.tolist(), staying, strict=True):
            freed = set(candidates[new].places)
            for old in (old for old in replaced if not freed.isdisjoint(candidates[old].places)):
                places = candidates[old].places
                if all(at in freed or held[network.position[at]] < network.per_place for at in places):
                    stay.append(old)
                    freed -= set(places)
    return Omissions(mask, bought, staying)


def _work(part: Part, taken: int) -> tuple[float, float]:
    """About how many multiplications it takes to score a design, and to fit one and update the fit."""
    model, keys = part.model, len(getattr(part.model, "keys", ()))
    losses = float(taken) ** part.lost
    if isinstance(model, GraphModel):
        return 500 * model.graph.size * losses, 200 * model.graph.size * (taken + keys)
    unknowns = model.rows.shape[1] if isinstance(model, DenseModel) else taken
    scoring = (len(part.owners) + keys + unknowns) * unknowns**2 / 2 + 10 * keys * losses
    return scoring, 4 * (taken + keys + unknowns) * unknowns * max(unknowns, taken)


def _updated(part: Part, changes: Omissions) -> Floats | None:
    """The part's measure after each change; for a log determinant, its rise. None if it has no update."""
    taken = np.flatnonzero(np.append(changes.mask, False)[part.owners])
    addable = np.flatnonzero(np.isin(part.owners, [old for stay in changes.staying for old in stay]))
    readings, fit = np.append(taken, addable), influence(part.model, taken, addable)
    if fit is None or fit.has_exact or (part.measure == "log_det" and not fit.has_all_unknowns):
        return None
    owners, pairs = part.owners[readings], zip(changes.bought.tolist(), changes.staying, strict=True)
    moved = padded(
        [np.flatnonzero(np.isin(owners, [new, *stay]) if stay else owners == new) for new, stay in pairs], -1
    )
    is_real, signs = moved >= 0, np.where(moved >= len(taken), 1.0, -1.0)
    hat = np.zeros((*moved.shape, moved.shape[1]))
    for start in range(0, len(moved), BLOCK):
        block = moved[start : start + BLOCK]
        rows = fit.hat(block.ravel()).reshape(*block.shape, len(readings))
        hat[start : start + BLOCK] = np.take_along_axis(rows, block[:, None], axis=2)
    hat *= is_real[:, :, None] & is_real[:, None]
    if part.measure == "log_det":
        prices = 0 if part.prices is None else (signs * is_real * part.prices[readings[moved]]).sum(axis=1)
        return part.factor * (after_change(np.zeros(0), hat[..., :0], hat, signs)[1] + prices)
    found = []
    for start in range(0, len(part.weights), BLOCK):
        variances, gains = fit.of_keys(keys := np.arange(len(part.weights))[start : start + BLOCK])
        after, _ = after_change(variances, gains.T[moved] * is_real[..., None], hat, signs)
        weighted = np.where(after < np.inf, part.weights[keys], 1) * after
        found.append(weighted.sum(axis=1) if part.measure == "sum" else weighted.max(axis=1))
    measure = np.sum(found, axis=0) if part.measure == "sum" else np.max(found, axis=0)
    return part.factor * (np.sqrt(measure) if part.measure == "max_sd" else measure)


def values_without(criterion: Criterion, changes: Omissions, value: float) -> Floats | None:
    """The criterion of the design without each new sensor, given its `value`. None if that takes too long."""
    count, taken = len(changes.bought), int(changes.mask.sum())
    if criterion.traits.linear:
        prices = prices_of(criterion)
        return value - prices[changes.bought] + np.array([prices[stay].sum() for stay in changes.staying])
    structure = criterion.structure()
    scoring, fitting = np.sum([(0, 0), *(_work(part, taken) for part in structure.parts)], axis=0)
    is_scorable = count * scoring <= MOST_WORK and count * criterion.size <= MOST_ENTRIES
    measures = {part.measure for part in structure.parts}
    is_additive = measures == {"log_det"} and (len(structure.parts) == 1 or not structure.is_worst)
    has_updates = bool(measures) and (is_additive or measures <= {"sum", "max", "max_sd"})
    has_updates &= value < np.inf and fitting <= MOST_WORK and not any(part.lost for part in structure.parts)
    is_small = is_scorable and count * scoring <= LITTLE_WORK and len(structure.parts) <= FEW_PARTS
    if has_updates and count and not is_small:
        parts = [found for part in structure.parts if (found := _updated(part, changes)) is not None]
        if len(parts) == len(structure.parts):
            return (np.max if structure.is_worst else np.sum)(parts, axis=0) + value * is_additive
    if not is_scorable:
        return None
    return values_of(criterion, np.array([changes.design(number) for number in range(count)]))
