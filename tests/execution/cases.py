"""Three problems that every way of running must agree on. As a script, it prints their answers."""

import functools
import json
import sys
from pathlib import Path

import numpy as np
import tomli_w

from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.execution.devices import describe, keep_compiled_programs, select_device
from snd_jax.search import driver

MIXTURE = {"weights": [0.8, 0.2], "means": [0.2, -0.8], "sds": [0.3, 0.4]}


def _config(size, unknowns, method, limits, noise=None, **objective):
    rng = np.random.default_rng(size)
    rows, costs = rng.normal(size=(size, unknowns)).round(3), rng.integers(1, 10, size)
    return {
        "plant": {"kind": "measurements", "rows": rows.tolist()},
        "sensors": [{"name": "meter", "cost": costs.tolist(), **(noise or {"variance": 1})}],
        "objective": {"criterion": "d"} | objective,
        "limits": limits,
        "search": {"method": method},
    }


CONFIGS = {
    "enumerate": _config(26, 4, "enumerate", {"budget": 70}),
    "exact": _config(54, 13, "exact", {"count": 19}),
    "sampled": _config(
        7, 1, "enumerate", {"count": 3}, {"mixture": MIXTURE}, criterion="sampled_kld", samples=2048
    ),
}


def write(folder, name, **changes):
    """The config as a file."""
    (folder / f"{name}.toml").write_text(tomli_w.dumps(CONFIGS[name] | changes))
    return str(folder / f"{name}.toml")


@functools.cache
def built(name):
    """The problem and its settings."""
    config = validate(CONFIGS[name], Path(), allow_code=False)
    return Builder().problem(config), config.settings


def answer(name, **how):
    """What must not depend on where the search ran."""
    result = driver.run(*built(name), **how)
    return {
        "status": result.status,
        "designs": np.vstack([result.mask, result.ties]).tolist(),
        "figures": [result.value, result.bound, result.standard_error or 0],
        "runners_up": result.runners_up.tolist() if name == "enumerate" else None,
        "evaluated": result.evaluated if name != "exact" else None,
    }


@functools.cache
def expected(name):
    """The answer on one device, undisturbed."""
    return answer(name)


def assert_expected(name, found):
    assert found["status"] == "optimal"
    np.testing.assert_allclose(found["figures"], expected(name)["figures"], rtol=1e-10)
    assert found | {"figures": None} == expected(name) | {"figures": None}


if __name__ == "__main__":
    select_device("cpu")
    keep_compiled_programs()
    json.dump({name: answer(name) for name in CONFIGS} | describe(), sys.stdout)
