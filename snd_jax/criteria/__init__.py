"""Criteria: maps from masks `(..., n)` to values `(...)`. Lower is better; +inf cannot estimate."""

from typing import TYPE_CHECKING

from snd_jax.lazy import export_lazily

if TYPE_CHECKING:
    from snd_jax.criteria.availability.builder import unavailability as unavailability
    from snd_jax.criteria.base import Criterion as Criterion
    from snd_jax.criteria.base import Traits as Traits
    from snd_jax.criteria.bundles import bundled as bundled
    from snd_jax.criteria.events.criteria import coverage as coverage
    from snd_jax.criteria.events.criteria import impact as impact
    from snd_jax.criteria.events.criteria import isolation as isolation
    from snd_jax.criteria.fields.builders import entropy as entropy
    from snd_jax.criteria.fields.builders import mutual_information as mutual_information
    from snd_jax.criteria.gramian.builders import gramian as gramian
    from snd_jax.criteria.gross_errors.classical import detectability as detectability
    from snd_jax.criteria.gross_errors.classical import precision as precision
    from snd_jax.criteria.gross_errors.classical import residual_precision as residual_precision
    from snd_jax.criteria.gross_errors.classical import resilience as resilience
    from snd_jax.criteria.gross_errors.value import accuracy as accuracy
    from snd_jax.criteria.gross_errors.value import loss as loss
    from snd_jax.criteria.gross_errors.value import loss_plus_cost as loss_plus_cost
    from snd_jax.criteria.information.gain import information_gain as information_gain
    from snd_jax.criteria.kalman.builders import kalman as kalman
    from snd_jax.criteria.kalman.builders import multirate as multirate
    from snd_jax.criteria.kalman.observability import observability as observability
    from snd_jax.criteria.linear import cost as cost
    from snd_jax.criteria.linear import count as count
    from snd_jax.criteria.non_gaussian.sampled import sampled_kld as sampled_kld
    from snd_jax.criteria.scenarios import mean as mean
    from snd_jax.criteria.scenarios import worst as worst
    from snd_jax.criteria.scheduling.criterion import schedule as schedule
    from snd_jax.criteria.steady.builders import a_optimal as a_optimal
    from snd_jax.criteria.steady.builders import d_optimal as d_optimal
    from snd_jax.criteria.steady.builders import e_optimal as e_optimal
    from snd_jax.criteria.steady.builders import g_optimal as g_optimal
    from snd_jax.criteria.steady.builders import kld as kld
    from snd_jax.criteria.steady.builders import t_optimal as t_optimal
    from snd_jax.criteria.structure import Structure as Structure
    from snd_jax.criteria.wrapped import custom as custom
    from snd_jax.kernels.pytree import pytree as pytree
    from snd_jax.kernels.pytree import static as static

# A family of criteria is imported when it is first used, which shortens the start of every run.
export_lazily(
    __name__,
    {
        "unavailability": ".availability.builder",
        "Criterion": ".base",
        "Traits": ".base",
        "bundled": ".bundles",
        "coverage": ".events.criteria",
        "impact": ".events.criteria",
        "isolation": ".events.criteria",
        "entropy": ".fields.builders",
        "mutual_information": ".fields.builders",
        "gramian": ".gramian.builders",
        "detectability": ".gross_errors.classical",
        "precision": ".gross_errors.classical",
        "residual_precision": ".gross_errors.classical",
        "resilience": ".gross_errors.classical",
        "accuracy": ".gross_errors.value",
        "loss": ".gross_errors.value",
        "loss_plus_cost": ".gross_errors.value",
        "information_gain": ".information.gain",
        "kalman": ".kalman.builders",
        "multirate": ".kalman.builders",
        "observability": ".kalman.observability",
        "cost": ".linear",
        "count": ".linear",
        "sampled_kld": ".non_gaussian.sampled",
        "mean": ".scenarios",
        "worst": ".scenarios",
        "schedule": ".scheduling.criterion",
        "a_optimal": ".steady.builders",
        "d_optimal": ".steady.builders",
        "e_optimal": ".steady.builders",
        "g_optimal": ".steady.builders",
        "kld": ".steady.builders",
        "t_optimal": ".steady.builders",
        "Structure": ".structure",
        "custom": ".wrapped",
        "pytree": "..kernels.pytree",
        "static": "..kernels.pytree",
    },
)
