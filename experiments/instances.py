"""The seeded problems that the experiments share. The sites are those of `kind = "random"`."""

import numpy as np

import snd_jax as snd
from snd_jax.plants.seeded.sites import site as site

CRITERIA = {
    "a": snd.criteria.a_optimal,
    "d": snd.criteria.d_optimal,
    "e": snd.criteria.e_optimal,
    "kld": snd.criteria.kld,
}


def gaussian_rows(candidates: int, unknowns: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(candidates, unknowns))


def gaussian_problem(
    criterion: str, candidates: int, unknowns: int, count: int, seed: int = 0
) -> snd.Problem:
    return snd.Problem(CRITERIA[criterion](gaussian_rows(candidates, unknowns, seed), 1.0), count=count)
