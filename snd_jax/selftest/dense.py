"""Checks of the dense steady-state kernels."""

import dataclasses
import functools
import os
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

from snd_jax import criteria
from snd_jax.arrays import Floats
from snd_jax.criteria.base import Criterion, Masks
from snd_jax.criteria.steady import fused
from snd_jax.execution import trials
from snd_jax.execution.chunks import on_cpu
from snd_jax.execution.lanes import map_rows
from snd_jax.selftest.plain import MEASURES, divergence_from, gains, measured
from snd_jax.selftest.runner import DISTINCT, Case, UnavailableError, check, random_masks, scoring

CANDIDATES, UNKNOWNS = 12, 5


def small_rows(rng: Generator) -> Floats:
    """Small whole numbers, so that a design is either singular or well conditioned."""
    return rng.integers(-2, 3, (CANDIDATES, UNKNOWNS)).astype(float)


def _optimality(letter: str, rng: Generator) -> Case:
    rows = small_rows(rng)
    return scoring(rng, getattr(criteria, f"{letter}_optimal")(rows, 1.0), measured(MEASURES[letter], rows))


for _letter in MEASURES:
    check(f"{_letter}-optimality")(functools.partial(_optimality, _letter))


@check("Gaussian divergence")
def _divergence(rng: Generator) -> Case:
    rows = small_rows(rng)
    measure = divergence_from(np.linalg.inv(rows.T @ rows))
    return scoring(rng, criteria.kld(rows, 1.0), measured(measure, rows))


@check("fused kernel")
def _fused(rng: Generator) -> Case:
    """By name, since the other checks would pass on the plain form. A CPU interprets it."""
    rows = small_rows(rng)
    criterion: Any = criteria.a_optimal(rows, 1.0)
    form, masks = fused.fused_form(criterion.information, criterion.measure), random_masks(rng, CANDIDATES)
    assert form is not None
    if os.environ.get(trials.SWITCH):
        raise UnavailableError(f"{trials.SWITCH} is set.")
    kernel = functools.partial(
        fused.fused_values, dataclasses.replace(form, flags_ill_conditioned=False), interpret=on_cpu()
    )
    try:
        compiled = jax.jit(kernel).lower(masks).compile()
    except Exception as error:  # a back end that is missing or broken can raise anything
        raise UnavailableError(f"it {trials.cause_of(error)}, so the plain form is used.") from None
    return Case(lambda: compiled(masks), list(map(measured(np.trace, rows), masks)), DISTINCT)


@check("variables of interest")
def _of_interest(rng: Generator) -> Case:
    rows = small_rows(rng)
    return scoring(rng, criteria.a_optimal(rows, 1.0, of=rows[:2]), measured(np.trace, rows, rows[:2]))


@check("library Cholesky")
def _many_unknowns(rng: Generator) -> Case:
    rows = rng.normal(size=(96, 40))
    plain = measured(MEASURES["d"], rows)
    return scoring(rng, criteria.d_optimal(rows, 1.0), plain, batch=256, least_share=0.7)


@check("widely spread variances")
def _spread(rng: Generator) -> Case:
    rows, sds = small_rows(rng), np.logspace(-2.5, 2.5, CANDIDATES)
    plain = measured(np.trace, rows / sds[:, None])
    return scoring(rng, criteria.a_optimal(rows, sds**2), plain, tolerance=1e-6)


@check("pivoted second pass")
def _nearly_alike(rng: Generator) -> Case:
    """Some designs rely on the small difference between two readings, which the fast pass cannot resolve."""
    rows = small_rows(rng)[:7]
    rows[1] = rows[0] + 1e-6 * rng.normal(size=UNKNOWNS)
    plain = measured(np.trace, rows)
    return scoring(rng, criteria.a_optimal(rows, 1.0), plain, least_share=0.6, tolerance=1e-6)


@check("float32 products")
def _single_precision(rng: Generator) -> Case:
    """TF32 keeps 10 bits of each factor, and would be off by about 1e-4 here."""
    rows = rng.normal(size=(64, 3))
    criterion = criteria.e_optimal(rows, 1.0, dtype="float32")
    return scoring(rng, criterion, measured(MEASURES["e"], rows), tolerance=1e-5)


def gradient_rows(criterion: Criterion, weights: Masks) -> Masks:
    return criterion.gradient(weights)[1]


@check("gradient")
def _gradient(rng: Generator) -> Case:
    """The derivative of trace F⁻¹ along a candidate with the row r is −‖F⁻¹ r‖²."""
    rows, weights = small_rows(rng), rng.uniform(0.1, 1, (DISTINCT, CANDIDATES))
    expected = [-(np.linalg.solve(rows.T * point @ rows, rows.T) ** 2).sum(axis=0) for point in weights]
    criterion = criteria.a_optimal(rows, 1.0)
    return Case(lambda: map_rows(gradient_rows, criterion, weights, 32), expected, DISTINCT)


@check("sampled divergence")
def _sampled(rng: Generator) -> Case:
    """With Gaussian noise it estimates the closed form, so the tolerance is that of sampling."""
    rows = rng.normal(size=(6, 2))
    masks = np.tri(3, 6, 2, bool)
    estimators = [gains(rows, mask) for mask in masks]
    measure = divergence_from(np.linalg.inv(rows.T @ rows))
    expected = [measure(estimator @ estimator.T) for estimator in estimators if estimator is not None]
    # Built for each run, since it remembers the designs that it has scored.
    return Case(
        lambda: criteria.sampled_kld(rows, np.ones(6), samples=2**14)(masks), expected, len(masks), 0.03
    )
