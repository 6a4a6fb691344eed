"""Each example runs, gives an answer that can be checked another way, and ends in a picture."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    """`example(name)` runs that script, checks its picture, and returns its variables."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0.02
        return variables

    return run


def test_the_cheapest_upgrade_is_that_of_brute_force(example):
    found = example("cheapest_upgrade")
    streams, variance = found["streams"], np.asarray(found["variance"])
    units = set(streams["to"].dropna())
    balances = np.array([(streams["to"] == unit) * 1.0 - (streams["from"] == unit) for unit in units])
    keys, prices = streams["name"].isin(found["keys"]).to_numpy(), []
    for new in itertools.product([False, True], repeat=len(streams)):
        mask = np.array(new) | streams["installed"].to_numpy()
        information = np.diag(mask / variance + 1e-7) + 1e5 * balances.T @ balances
        sds = np.sqrt(np.diag(np.linalg.inv(information)))
        if (100 * sds / streams["flow"].to_numpy())[keys].max() <= 1.5:
            prices.append(streams["cost"].to_numpy() @ new)
    assert (found["result"].status, found["result"].cost) == ("optimal", min(prices))


def test_the_optimum_lies_between_the_relaxed_bound_and_its_rounding(example):
    bound, rounded, *_, exact = example("relaxed_against_exact")["comparison"]["rows"]
    assert bound["value"] < exact["value"] < rounded["value"] and exact["status"] == "optimal"


def test_the_sensors_move(example, capsys):
    example("moving_sensors")
    assert "total variance" in capsys.readouterr().out


def test_the_robust_design_does_better_on_other_plants(example):
    found = example("robust_design")
    first, second = np.exp(found["for_testing"].T)[:, :, None]
    times = found["times"]
    early, late, gain = np.exp(-first * times), np.exp(-second * times), first / (first - second)
    rows = np.stack(
        [
            gain * (first * times * early - second / (first - second) * (late - early)),
            gain * second * ((late - early) / (first - second) - times * late),
        ],
        axis=2,
    )
    nominal, robust = (
        -np.linalg.slogdet(rows[:, mask].mT @ rows[:, mask] / 0.01**2 + np.eye(2) / 0.8**2)[1]
        for mask in found["designs"].values()
    )
    assert found["errors"] == pytest.approx(100 * np.exp(robust / 4))
    assert robust.mean() < nominal.mean()


@pytest.mark.filterwarnings("ignore:45 of the 864 places")
def test_the_thermometers_reconstruct_a_new_snapshot(example):
    found = example("field_from_snapshots")
    field, mask = found["field"], found["result"].mask
    prior = np.cov(found["snapshots"][:-1].reshape(200, -1)[:, field.kept].T)
    left = prior - prior[:, mask] @ np.linalg.solve(prior[mask][:, mask] + 0.01 * np.eye(8), prior[mask])
    assert found["result"].value == pytest.approx(left.trace()) == (found["sd"] ** 2).sum()
    assert np.abs(found["mean"] - found["truth"]).max() < np.abs(field.nominal - found["truth"]).max() / 3


def test_the_loggers_are_those_of_brute_force(example):
    found = example("leaks_in_a_pipe_network")
    lost = np.where(found["along_pipes"] < 500, 20 + 0.3 * found["along_pipes"], 400)
    least = lost[list(itertools.combinations(range(30), 3))].min(axis=1).mean(axis=1).min()
    assert (found["result"].status, found["result"].value) == ("optimal", pytest.approx(least))
    fewer = list(itertools.combinations(range(30), int(found["fewest"].value) - 1))
    assert not (lost < 400)[fewer].any(axis=1).all(axis=1).any()
