"""Sensor network design in JAX: which sensors to buy and where, with a proof or an honest gap.

Importing the package loads nothing heavy and changes no JAX setting.
"""

from typing import TYPE_CHECKING

from snd_jax.errors import InputError, InputWarning
from snd_jax.lazy import exports

if TYPE_CHECKING:
    from snd_jax import criteria, plants
    from snd_jax.api import compare, run
    from snd_jax.criteria.base import evaluate
    from snd_jax.problem import Problem, Requirement, Result
    from snd_jax.reconciling import reconcile
    from snd_jax.report import plots
    from snd_jax.search.driver import solve
    from snd_jax.study.cases import load_problem
    from snd_jax.study.store import load_result

__version__ = "0.3.0"

__all__ = [
    "InputError",
    "InputWarning",
    "Problem",
    "Requirement",
    "Result",
    "compare",
    "criteria",
    "evaluate",
    "load_problem",
    "load_result",
    "plants",
    "plots",
    "reconcile",
    "run",
    "solve",
]

__getattr__ = exports(
    __name__,
    {
        "criteria": ".criteria",
        "plants": ".plants",
        "plots": ".report.plots",
        "evaluate": ".criteria.base",
        "Problem": ".problem",
        "Requirement": ".problem",
        "Result": ".problem",
        "solve": ".search.driver",
        "run": ".api",
        "compare": ".api",
        "reconcile": ".reconciling",
        "load_problem": ".study.cases",
        "load_result": ".study.store",
    },
)


def __dir__() -> list[str]:
    """With the names that are not loaded yet, so that editors and notebooks complete them."""
    return sorted({*globals(), *__all__})
