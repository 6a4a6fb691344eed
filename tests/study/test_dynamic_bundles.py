"""A bundle scores as its readings do when each is bought on its own."""

import numpy as np
import pytest

import snd_jax as snd

STATE_SPACE = (
    'kind = "state_space"\nA = [[0.9, 0.1, 0], [0, 0.8, 0.1], [0, 0, 1]]\nQ = 1\nnames = ["A", "B", "T"]'
)
CASES = {
    "kalman": (STATE_SPACE, ""),
    "gramian": ('kind = "ode"\nmodel = "batch_reactor"', "horizon = 9\nlinearised = true"),
    "sampled_kld": (
        'kind = "measurements"\nrows = [[1], [2], [1]]\nnames = ["A", "B", "T"]',
        "samples = 1024",
    ),
}


@pytest.mark.parametrize("criterion", CASES)
def test_a_bundle_is_its_readings(tmp_path, criterion):
    plant, keys = CASES[criterion]
    (tmp_path / "case.toml").write_text(
        f'[plant]\n{plant}\n[objective]\ncriterion = "{criterion}"\n{keys}\n'
        '[[sensors]]\nname = "skid"\nat = ["A", "B"]\nsd = [0.5, 0.2]\n'
        '[[sensors]]\nname = "probe"\nat = ["T"]\nsd = 1\n'
    )
    apart = snd.load_problem(tmp_path / "case.toml").objectives[0]
    bundled = snd.load_problem(tmp_path / "case.toml", {"sensors.0.bundle": True}).objectives[0]
    np.testing.assert_allclose(
        bundled([[1, 0], [0, 1], [1, 1]]), apart([[1, 1, 0], [0, 0, 1], [1, 1, 1]]), atol=1e-12
    )
