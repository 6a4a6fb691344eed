"""One device against several, a GPU that is absent, too little memory, and single precision."""

import dataclasses
import json
import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.execution import chunks, lanes
from snd_jax.execution.devices import select_device
from snd_jax.search import driver
from snd_jax.search.enumeration import scan
from tests.execution import cases
from tests.processes import python

pytestmark = pytest.mark.usefixtures("shared_programs")
without_gpu = pytest.mark.skipif(jax.default_backend() == "gpu", reason="a GPU is present")


def test_four_devices_give_the_answers_of_one():
    ended = python("-m", "tests.execution.cases", env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"})
    assert ended.returncode == 0, ended.stderr
    answers = json.loads(ended.stdout)
    assert len(answers["devices"]) == 4
    for name in cases.CONFIGS:
        cases.assert_expected(name, answers[name])


@without_gpu
def test_an_absent_gpu_is_an_error_with_the_install_line():
    with pytest.raises(snd.InputError, match=r'finds no GPU.*pip install "\.\[cuda\]"'):
        select_device("gpu")


@without_gpu
def test_the_benchmark_takes_a_gpu_and_does_not_fall_back():
    ended = python("experiments/benchmark.py", "--device", "gpu")
    assert (ended.returncode, ended.stdout) == (2, "")
    assert "finds no GPU" in ended.stderr


def test_a_gpu_chunk_follows_the_memory_of_the_card(monkeypatch):
    def chunk(gigabytes, footprint):
        card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
        monkeypatch.setattr(jax, "local_devices", lambda: [card])
        return chunks.chunk_size(footprint)

    on_cpu = chunks.chunk_size(1000)
    monkeypatch.setattr(chunks, "on_cpu", lambda: False)
    assert chunk(16, 1000) == 4 * chunk(4, 1000) > 100 * on_cpu
    assert chunk(4, 1000) * 8 * 1000 <= 2**32 / 16
    assert chunk(4, 10**10) == 1


def small_device(monkeypatch, fails):
    """Make a screening call run out of memory if `fails(chunk, number of the call)`. Gives the chunks."""
    tried = []

    def limited(step, screen, *rest):
        tried.append(screen.chunk)
        if fails(screen.chunk, len(tried)):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes.")
        return lanes.map_lanes(step, screen, *rest)

    monkeypatch.setattr(chunks, "_halvings", 0)
    monkeypatch.setattr(scan, "map_lanes", limited)
    return tried


def test_a_search_that_runs_out_of_memory_goes_on_with_smaller_chunks(monkeypatch):
    cases.expected("enumerate")
    tried = small_device(monkeypatch, lambda chunk, call: call > 6 and chunk == tried[0])
    cases.assert_expected("enumerate", cases.answer("enumerate"))
    assert sorted(set(tried)) == [tried[0] // 2, tried[0]]


def test_no_memory_for_one_design_is_a_clear_error(monkeypatch):
    small_device(monkeypatch, lambda *_: True)
    with pytest.raises(snd.InputError, match="too little memory for even one design"):
        cases.answer("enumerate")


def test_a_real_failure_to_allocate_is_recognised(monkeypatch):
    monkeypatch.setattr(chunks, "_halvings", 0)
    greedy = snd.criteria.custom(lambda mask: jnp.sort(jnp.sin(jnp.arange(2.0**50) * mask[0]))[1], 2)
    with pytest.raises(snd.InputError, match="too little memory"):
        greedy(np.ones((1, 2)))


def test_float32_screening_finds_the_design_scores_it_in_float64_and_claims_no_proof():
    problem, settings = cases.built("enumerate")
    result = driver.run(problem, dataclasses.replace(settings, precision="float32"))
    assert (result.status, result.bound) == ("feasible", None)
    assert "screened in float32" in " ".join(result.notes)
    assert result.mask.tolist() == cases.expected("enumerate")["designs"][0]
    rows = np.array(cases.CONFIGS["enumerate"]["plant"]["rows"])[result.mask]
    assert result.value == pytest.approx(-np.linalg.slogdet(rows.T @ rows)[1], rel=1e-12)
