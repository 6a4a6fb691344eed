"""A problem is criteria, prices and constraints. A search turns it into a result."""

from snd_jax.problem.problem import FINITE, Problem, Requirement, tolerance
from snd_jax.problem.result import Front, Result, Status

__all__ = ["FINITE", "Front", "Problem", "Requirement", "Result", "Status", "tolerance"]
