"""The margins for round-off that proofs rest on. Each moves an inequality to its safe side.

A margin is a share of the size of the terms that were added up, not of their sum, which may have cancelled.
"""

from typing import Any

import numpy as np

# Values this close, relatively, are equal: they tie, or meet a limit.
VALUE = 1e-9
# A criterion's values are accurate to this share. A design further than that below a bound refutes the bound.
ACCURACY = 1e-6
# Prices of 1.1 and 2.2 fit a budget of 3.3, although their floating-point sum does not.
LIMIT = 1e-12
# The error of adding up numbers that were given, such as a constraint's row.
ROW = 1e-14
# The error of adding up computed terms, such as those of a dual bound.
SUM = 1e-12
# The error of a cut's coefficients, which come from a factorisation or an elimination.
CUT = 1e-9
# The error of a criterion's gradient.
GRADIENT = 1e-7
# The error of values from rank-one updates, by the number of bytes in a float.
UPDATES = {4: 1e-3, 8: 1e-7}
# HiGHS's absolute tolerance on a whole-number objective is 1e-6. Its bounds are lowered by twice that.
SOLVER = 2e-6
# HiGHS takes an entry below 1e-9 for zero. Entries below this share of a row's largest are counted as met.
SMALLEST_ENTRY = 1e-8


def lowered(value: Any, share: float, terms: Any = None) -> Any:
    """A number that is surely at most `value`, whose error is `share` of `terms` (by default, of itself)."""
    return value - share * np.abs(value if terms is None else terms)


def raised(value: Any, share: float, terms: Any = None) -> Any:
    """A number that is surely at least `value`, whose error is `share` of `terms` (by default, of itself)."""
    return value + share * np.abs(value if terms is None else terms)
