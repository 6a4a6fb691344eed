"""The `ode` plant and the `gramian` criterion from configs."""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp
from scipy.linalg import solve_discrete_are

import snd_jax as snd
from snd_jax.study.cases import load_study

EXAMPLE = Path(__file__).parents[2] / "examples" / "stirred_tank.toml"


def test_the_column_picks_stage_six():
    problem = snd.load_problem("column")
    result = snd.solve(problem)
    assert result.mask.tolist() == problem.model.parse("stage6").tolist()
    assert (result.status, round(result.value, 4)) == ("optimal", -47.3754)
    (chart,) = problem.objectives[0].explain(result.mask)["charts"]
    assert chart["x"][5] == 6
    assert {name: round(each[5], 4) for name, each in chart["series"].items()} == {
        "nonlinear": 47.3754,
        "linearised": 55.6604,
    }


@pytest.mark.parametrize(
    ("case", "settings", "place"),
    [
        (
            "column",
            {"objective.sizes": 0.15, "objective.directions": "plus", "objective.full_matrix": False},
            "stage8",
        ),
        ("reactor", {}, "T1"),
        ("reactor", {"objective.centring": "final"}, "T22"),
        ("reactor", {"plant.settings.inlet_pressure": 0.0175}, "T22"),
    ],
)
def test_the_settings_that_the_configs_mention(case, settings, place):
    problem = snd.load_problem(case, settings)
    assert problem.model.label(int(problem.objectives[0](np.eye(problem.size)).argmin())) == place


def test_three_sensors_for_two_parameters():
    pair = ["alpha", "feed_composition"]
    settings = {
        "plant.settings.parameters": pair,
        "objective.measure": "log_det",
        "objective.full_matrix": False,
    }
    result = snd.solve(snd.load_problem("column", settings | {"limits.count": 3}), method="exact")
    blocks = snd.plants.observability_covariance(snd.plants.column(pair), 100).matrices
    triples = np.array(list(itertools.combinations(range(32), 3)))
    values = -np.linalg.slogdet(blocks[triples].sum(axis=1) / np.outer([1.6, 0.5], [1.6, 0.5]))[1]
    assert np.flatnonzero(result.mask).tolist() == triples[values.argmin()].tolist()
    assert (result.status, result.value) == ("optimal", pytest.approx(values.min(), rel=1e-10))


def test_a_kalman_criterion_on_the_linearised_column():
    settings = {"plant.process_noise": 1e-3, "objective": {"criterion": "kalman"}}
    problem = snd.load_problem("column", settings)
    model = problem.model.plant.dynamics()
    X = solve_discrete_are(model.A.T, model.C[7:8].T, model.Q, np.eye(1))
    wanted = np.trace(X) - X[7] @ X[7] / (X[7, 7] + 1)
    assert problem.objectives[0](problem.model.parse("stage8")) == pytest.approx(wanted, rel=1e-8)


def test_the_example_and_its_filter_run_again_from_a_result(tmp_path):
    stored = {"format": 1, "config": load_study(EXAMPLE, allow_code=True).resolved(), "runs": []}
    (tmp_path / "result.json").write_text(json.dumps(stored))
    with pytest.raises(snd.InputError, match="--allow-code"):
        snd.load_problem(tmp_path / "result.json")
    problem = snd.load_problem(tmp_path / "result.json", allow_code=True)
    details = problem.objectives[0].explain(problem.model.parse("B,temperature,jacket"))
    assert len(details["charts"]) == 3
    for row in details["variables"]:
        assert row["filter_error"] == pytest.approx(row["sd"], rel=0.4)


def own_model(folder, source, **plant):
    (folder / "model.py").write_text(source)
    (folder / "own.toml").write_text('[[sensors]]\nsd = 1\n[objective]\ncriterion = "gramian"\nhorizon = 1\n')
    return folder / "own.toml", {"plant": {"kind": "ode", "model": "model.py:build"} | plant}


def test_no_code_runs_without_the_flag(tmp_path):
    config = own_model(tmp_path, "open(__file__ + '.ran', 'w').close()\n")
    with pytest.raises(snd.InputError, match="--allow-code"):
        snd.load_problem(*config)
    assert not (tmp_path / "model.py.ran").exists()
    with pytest.raises(snd.InputError, match="no function 'build'"):
        snd.load_problem(*config, allow_code=True)
    assert (tmp_path / "model.py.ran").exists()


@pytest.mark.parametrize(
    ("source", "plant", "message"),
    [
        ("def build():\n    return 1 / 0", {}, "model.py, line 2: ZeroDivisionError"),
        ("def build(:", {}, "SyntaxError.*line 1"),
        ("def build():\n    return 1", {}, "must return snd.plants.ode"),
        ("def build(size=1):\n    pass", {"settings": {"sise": 2}}, "Did you mean 'size'"),
        ("", {"model": "other.py:build"}, "no such file"),
        ("", {"model": "colum"}, "Did you mean 'column'"),
        (
            "import snd_jax\ndef f(x, p, u):\n    return x if x[0] else -x\n"
            "def build():\n    return snd_jax.plants.ode(f, guess=[1])",
            {},
            "line 3: .*jnp.where",
        ),
    ],
)
def test_errors_in_a_users_model(tmp_path, source, plant, message):
    with pytest.raises(snd.InputError, match=message):
        snd.load_problem(*own_model(tmp_path, source, **plant), allow_code=True)


def test_the_batch_reactor_picks_the_best_instruments_by_scipys_runs():
    problem = snd.load_problem("batch-reactor")
    plant, times = problem.model.plant, np.linspace(0, 90, 1801)
    rates = jax.jit(plant.f)

    def run(values):
        solved = solve_ivp(
            lambda _, x: rates(x, values, plant.inputs), (0, 90), plant.initial, rtol=1e-10, t_eval=times
        )
        return solved.y / np.sqrt(problem.model.variances)[:, None]

    changes, nominal = 0.1 * np.diag(plant.values), run(plant.values)
    responses = np.array(
        [
            [(run(plant.values + sign * change) - nominal) / change.sum() for change in changes]
            for sign in (1, -1)
        ]
    )
    matrices = simpson(np.einsum("sikt,sjkt->kijt", responses, responses) / 2, x=times)
    designs = [mask for mask in itertools.product([0, 1], repeat=5) if 0 < mask @ problem.costs <= 20000]
    best = min(-np.linalg.slogdet(np.tensordot(mask, matrices, 1))[1] for mask in designs)
    assert snd.solve(problem).value == pytest.approx(best, abs=1e-3)
