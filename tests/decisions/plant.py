"""A small flowsheet, and its least-squares estimates in plain NumPy."""

import numpy as np

STREAMS = [
    {"name": "feed", "to": "A", "flow": 100},
    {"name": "top", "from": "A", "flow": 30},
    {"name": "mid", "from": "A", "to": "B", "flow": 70},
    {"name": "side", "from": "B", "flow": 45},
    {"name": "bottom", "from": "B", "flow": 25},
]
# Each flow in terms of those of top, side and bottom.
ROWS = {"feed": [1, 1, 1], "top": [1, 0, 0], "mid": [0, 1, 1], "side": [0, 1, 0], "bottom": [0, 0, 1]}
ROWS = {name: np.array(row, float) for name, row in ROWS.items()}


def config(sensors, objective, **more):
    return {
        "plant": {"kind": "flowsheet", "streams": STREAMS},
        "sensors": sensors,
        "objective": objective,
    } | more


def gains(readings, key):
    """The weight of each (place, sd) reading, at unit noise, in the key's estimate. None if it has none."""
    rows = np.array([ROWS[place] / sd for place, sd in readings]).reshape(-1, 3)
    found = ROWS[key] @ np.linalg.pinv(rows)
    return found if np.allclose(found @ rows, ROWS[key]) else None


def variance(readings, key):
    found = gains(readings, key)
    return np.inf if found is None else found @ found
