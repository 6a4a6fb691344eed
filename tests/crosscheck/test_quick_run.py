"""The quick run of the cross-check. The long one is experiments/crosscheck.py."""

from collections import Counter

import pytest

from tests.crosscheck.checks import faults
from tests.crosscheck.generator import families

RUNS = {f"{name}-{seeds[0]}": (name, seeds) for name, family in families().items() for seeds in family.QUICK}


@pytest.mark.parametrize(("family", "seeds"), RUNS.values(), ids=RUNS)
def test_results_cuts_and_bounds_agree_with_brute_force(family, seeds):
    done = Counter()
    found = list(faults(family, seeds, done))
    assert not found, "\n".join(found)
    assert done["optimal by enumerate"]
