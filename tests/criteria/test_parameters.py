"""The `gramian` criterion against NumPy on the summed matrices."""

import dataclasses
import itertools

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.criteria import gramian
from snd_jax.plants.ode.perturbations import ObservabilityCovariance
from tests.contract import check_criterion

MEASURES = {
    "trace": np.sum,
    "norm": np.max,
    "log_det": lambda values: np.log(values).sum() if values[0] > 1e-9 else -np.inf,
    "min_eigenvalue": lambda values: values[0] if values[0] > 1e-9 else -np.inf,
}
MASKS = np.array(list(itertools.product([False, True], repeat=6)))
VARIANCE = np.linspace(0.5, 2, 6)
ROOTS = np.random.default_rng(0).normal(size=(6, 2, 6))
ROOTS[0, :, 0] = ROOTS[1, 1] = 0
SOURCE = ObservabilityCovariance(
    ROOTS.mT @ ROOTS, None, np.array([1, 2, 3, 0.5, 2, 1.5]), 3, ("a", "b", "c"), tuple("uvwxyz")
)


def complement(mask, prior):
    W = np.tensordot(mask / VARIANCE, SOURCE.matrices, 1)
    block = W[3:, 3:]
    if prior is not None:
        block = block - W[3:, :3] @ np.linalg.pinv(W[:3, :3] + prior * np.eye(3), 1e-12) @ W[:3, 3:]
    return block / np.outer(SOURCE.scales[3:], SOURCE.scales[3:])


@pytest.mark.parametrize("prior", [None, 0.0, 0.3])
@pytest.mark.parametrize("measure", MEASURES)
def test_every_design(measure, prior):
    criterion = gramian(SOURCE, VARIANCE, measure=measure, state_prior=prior)
    wanted = [-MEASURES[measure](np.linalg.eigvalsh(complement(mask, prior))) for mask in MASKS]
    np.testing.assert_allclose(criterion(MASKS), wanted, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("measure", "prior"),
    [("trace", 0.3), ("norm", None), ("norm", 0.0), ("log_det", 0.3), ("min_eigenvalue", None)],
)
def test_contract(measure, prior):
    criterion = gramian(SOURCE, VARIANCE, measure=measure, state_prior=prior)
    assert criterion.traits.convex == (measure != "norm")
    check_criterion(criterion)


def test_units_and_order():
    order, units = np.array([3, 0, 5, 1, 4, 2]), np.array([1, 1, 1, 1e-7, 1e3, 1e9])
    other = dataclasses.replace(SOURCE, matrices=SOURCE.matrices * 1e-12, scales=SOURCE.scales * units)
    for prior in (None, 0.3):
        before = gramian(SOURCE, VARIANCE, measure="log_det", state_prior=prior)
        after = gramian(other, VARIANCE[order] * 1e-12, at=order, measure="log_det", state_prior=prior)
        np.testing.assert_allclose(after(MASKS[:, order]), before(MASKS) + 2 * np.log(1e5), rtol=1e-8)


@pytest.mark.parametrize("scaled", [False, True])
def test_explain(scaled):
    criterion = gramian(SOURCE, VARIANCE, measure="norm", state_prior=0.3, scaled=scaled)
    details = criterion.explain(MASKS[-2])
    wanted = np.sqrt(np.diag(np.linalg.inv(complement(MASKS[-2], 0.3))))
    np.testing.assert_allclose([row["sd"] for row in details["variables"]], wanted)
    np.testing.assert_allclose(details["charts"][0]["series"]["as given"], -criterion(np.eye(6)))
    alone = criterion.explain(np.eye(6)[1])
    assert (alone["rank"], alone["parameter_rank"], alone["not_estimable"]) == (1, 1, ["a", "b", "c"])


def test_bad_input():
    for arguments, message in [
        ({"matrices": SOURCE, "measure": "logdet"}, "Did you mean 'log_det'"),
        ({"matrices": SOURCE, "at": [0, 6]}, "`at`"),
        ({"matrices": SOURCE.matrices, "state_prior": 1}, "full_matrix"),
        ({"matrices": -SOURCE.matrices}, r"matrices\[0\]"),
        ({"matrices": np.eye(3)}, "one square matrix per place"),
    ]:
        with pytest.raises(snd.InputError, match=message):
            gramian(**arguments)
