import json

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.config.build import Builder
from snd_jax.config.model import validate
from snd_jax.plants import Mixture

# Table 1 of Prakash and Bhushan: divergence, 95 % interval, Gaussian half-width and its coverage.
TABLE_1 = {
    "x1": (0.6053, -5.72, 0.472, 4.8528, 0.7514),
    "x2": (0.7328, -10.68, 0.755, 9.0228, 0.7068),
    "x3": (0.4921, -5.135, 0.68, 3.9724, 0.8003),
    "x1,x2": (0.0772, -0.53, 0.535, 4.2739, 1),
    "x1,x3": (0.1060, -5.14, 0.46, 3.0739, 0.9197),
    "x2,x3": (0.0464, -0.52, 0.52, 3.6356, 1),
    "x1,x2,x3": (0, -0.395, 0.395, 2.9097, 1),
}


def test_three_streams_gives_table_1():
    problem = snd.load_problem("three-streams")
    for design, printed in TABLE_1.items():
        criterion, mask = problem.objectives[0], problem.model.parse(design)
        (row,) = criterion.explain(mask)["variables"]
        ours = [
            float(criterion(mask)),
            *map(row.get, ("low_95", "high_95", "gaussian_95", "gaussian_coverage")),
        ]
        assert (np.abs(np.subtract(ours, printed)) < [0.005, 0.03, 0.03, 1e-4, 0.01]).all()


def test_ammonia_mixture_has_the_variances_of_the_paper():
    ours, paper = (
        snd.load_problem(case, {"objective.criterion": "a"}) for case in ("ammonia-mixture", "ammonia")
    )
    np.testing.assert_allclose(ours.model.variances, paper.model.variances, atol=1e-5)


def config(sensor, folder, **objective):
    plant = {"kind": "measurements", "rows": [[1], [1]]}
    data = {"plant": plant, "sensors": [sensor], "objective": {"criterion": "a"} | objective}
    return validate(data, folder, False)


@pytest.mark.parametrize(
    ("sensor", "variances"),
    [
        ({"mixture": {"weights": [0.5, 0.5], "means": [1, 3], "sds": 2}}, [5, 5]),
        ({"mixture": [{"weights": [0.5, 0.5], "sds": [1, 3]}, {"weights": 1, "sds": 2}]}, [5, 4]),
        ({"student_t": {"dof": [3, 4], "scale": 2}}, [12, 8]),
        ({"student_t": {"dof": 5, "sd": [1, 2]}}, [1, 4]),
        ({"laplace": {"scale": [1, 2]}}, [2, 8]),
        ({"laplace": {"sd": 3}}, [9, 9]),
    ],
)
def test_gaussian_criteria_see_the_variance(sensor, variances, tmp_path):
    np.testing.assert_allclose(Builder().network(config(sensor, tmp_path)).variances, variances)


def test_recorded_errors_are_fitted_and_stored_with_the_config(tmp_path):
    errors = Mixture([0.8, 0.2], [1, -4], 0.3).sample(np.random.default_rng(0), 500)
    log = tmp_path / "log.csv"
    log.write_text("hour,FT101\n" + "".join(f"{hour},{error:.4f}\n" for hour, error in enumerate(errors)))
    stored = json.dumps(config({"recorded": "log.csv:FT101"}, tmp_path).resolved())
    log.unlink()
    model = Builder().network(validate(json.loads(stored), tmp_path, False)).candidates[0].noise
    np.testing.assert_allclose(model.means, [1, -4], atol=0.1)


def test_references_of_each_kind_agree(tmp_path):
    np.save(tmp_path / "wanted.npy", np.random.default_rng(0).normal(0.5, 0.8, 16384))
    exact = (0.64 + 0.25 - 1 - np.log(0.64)) / 2
    for reference in (
        {"sd": 0.8, "mean": 0.5},
        {"mixture": {"weights": [0.3, 0.7], "means": 0.5, "sds": [0.8, 0.8]}},
        {"samples": "wanted.npy"},
    ):
        own = config({"sd": 1}, tmp_path, criterion="sampled_kld", samples=16384, reference=reference)
        assert Builder().problem(own).objectives[0]([1, 0]) == pytest.approx(exact, abs=0.025)


@pytest.mark.parametrize(
    ("sensor", "objective", "message"),
    [
        ({"mixture": {"weights": [1], "sd": 1}}, {}, "unknown key 'sd'. Did you mean 'sds'"),
        ({"mixture": [{"weights": 1, "sds": 1}] * 3}, {}, "3 entries. Give one, or one per place: 2"),
        (
            {"mixture": [{"weights": 1, "sds": 1}, {"weights": 2, "sds": 1}]},
            {},
            "at 'y2': `weights` must sum",
        ),
        ({"laplace": {"sd": 1}, "sd": 1}, {}, "exactly one of `sd`, `laplace`"),
        ({"laplace": {}}, {}, "exactly one of `sd` and `scale`"),
        ({"student_t": {"dof": 2, "sd": 1}}, {}, "must be above 2"),
        ({"recorded": "absent.csv"}, {}, "absent.csv"),
        ({"covariance": [[1, 0.5], [0.5, 1]]}, {"criterion": "sampled_kld"}, "needs independent noise"),
        ({"sd": 1}, {"criterion": "sampled_kld", "reference": {"sd": 1, "samples": [1]}}, "exactly one of"),
    ],
)
def test_mistakes_are_named(sensor, objective, message, tmp_path):
    with pytest.raises(snd.InputError, match=message):
        Builder().problem(config(sensor, tmp_path, **objective))
