"""With `replace`, an installed bundle is taken out only when other sensors fill one of its places."""

from pathlib import Path

import numpy as np

from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from tests.problems import every_mask


def test_a_sensor_at_each_of_two_places_fills_neither():
    data = {
        "plant": {"kind": "measurements", "rows": [[1, 0], [0, 1]]},
        "sensors": [
            {"name": "skid", "at": ["y1", "y2"], "bundle": True, "sd": 1, "cost": 9},
            {"sd": 1, "cost": 1},
        ],
        "limits": {"per_place": 2, "installed": ["skid"], "replace": True},
        "objective": {"criterion": "a"},
    }
    problem = Builder().problem(validate(data, Path(), False))
    candidates, masks = problem.model.candidates, every_mask(problem.size)
    held = 1 * masks @ np.array([[place in one.places for place in ("y1", "y2")] for one in candidates])
    is_kept = masks[:, problem.model.installed].all(axis=1)
    expected = (held <= 2).all(axis=1) & (is_kept | (held == 2).any(axis=1))
    np.testing.assert_array_equal(problem.within_limits(masks), expected)
