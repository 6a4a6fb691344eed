"""`snd selftest` passes as the package is, and fails when a kernel is wrong."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from snd_jax import selftest
from snd_jax.execution import compiler, lanes
from snd_jax.kernels.dense import cholesky
from snd_jax.selftest.runner import largest_error


@pytest.fixture(autouse=True)
def _unoptimised():
    """Nearly all the time here is compiling."""
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def two_checks(monkeypatch):
    """Only two checks, whose programs are traced afresh and forgotten afterwards."""
    kept = {name: selftest.CHECKS[name] for name in ("d-optimality", "matrix exponential")}
    monkeypatch.setattr(selftest, "CHECKS", kept)
    monkeypatch.setattr(lanes, "_programs", {})
    compiler.jit.cache_clear()
    yield
    compiler.jit.cache_clear()


def test_every_kernel_agrees_on_this_machine(snd, monkeypatch):
    # The searches' checks differ only in their arguments, and take half of the time, so one stands for them.
    searches = [name for name, prepare in selftest.CHECKS.items() if prepare.__module__.endswith("searches")]
    kept = {name: prepare for name, prepare in selftest.CHECKS.items() if name not in searches[1:]}
    monkeypatch.setattr(selftest, "CHECKS", kept)
    status, out, _ = snd("selftest", "--json")
    record = json.loads(out)
    assert [check for check in record["checks"] if check["status"] != "ok"] == []
    assert (status, record["passed"], record["device"]) == (0, True, jax.default_backend())
    assert [check["name"] for check in record["checks"]] == list(selftest.CHECKS)
    assert all(check["seconds"] > 0 and check["error"] <= check["tolerance"] for check in record["checks"])


def test_a_kernel_that_is_wrong_in_the_seventh_digit_fails(snd, two_checks, monkeypatch):
    monkeypatch.setattr(cholesky, "log", lambda x: jnp.log(x) * (1 + 1e-7))
    status, out, _ = snd("selftest")
    assert status == 1
    assert ["d-optimality", "mismatch"] in [line.split()[:2] for line in out.splitlines()]
    assert "Failed: d-optimality. " in out


def test_a_kernel_that_raises_is_reported_and_the_others_still_run(snd, two_checks, monkeypatch):
    def broken(_):
        raise RuntimeError("no driver")

    monkeypatch.setattr(cholesky, "log", broken)
    status, out, err = snd("selftest", "--json")
    record = json.loads(out)
    assert (status, err, record["passed"]) == (1, "", False)
    assert [check["status"] for check in record["checks"]] == ["error", "ok"]
    assert "no driver" in record["checks"][0]["message"]


@pytest.mark.parametrize(
    "found", [[1, 5], [np.inf, np.inf], [np.nan, np.inf], [1, np.nan], [1, -np.inf], [1]]
)
def test_a_wrong_infinity_a_nan_or_a_missing_value_is_a_mismatch(found):
    expected = np.array([1, np.inf])
    assert largest_error(expected, expected) == 0
    assert largest_error(np.array(found, float), expected) == np.inf


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="a GPU is present")
def test_an_absent_gpu_is_bad_input(snd):
    status, out, err = snd("selftest", "--device", "gpu")
    assert (status, out) == (2, "")
    assert "finds no GPU" in err
