"""A problem is criteria, prices and constraints. A search turns it into a result."""

from snd_jax.problem.problem import FINITE, Problem, Requirement, prices_of, tolerance
from snd_jax.problem.result import Front, Result, Status
from snd_jax.problem.rows import Constraint

__all__ = [
    "FINITE",
    "Constraint",
    "Front",
    "Problem",
    "Requirement",
    "Result",
    "Status",
    "prices_of",
    "tolerance",
]
