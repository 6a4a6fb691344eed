"""Every compiled step of every search lowers for CUDA, and no search moves data without saying so."""

import dataclasses

import jax
import numpy as np
import pytest

import snd_jax as snd
from snd_jax.execution import compiler, lanes
from snd_jax.search import driver
from snd_jax.search.heuristics import evolution
from tests.contract import assert_lowers_for_cuda
from tests.execution import cases
from tests.processes import shared_programs as shared_programs

pytestmark = pytest.mark.usefixtures("shared_programs")


@pytest.fixture
def steps(monkeypatch):
    """The steps that are compiled from now on, by name and shape, with their arguments."""
    seen, program = {}, lanes._program

    def record(name, step, arguments):
        leaves, structure = jax.tree.flatten(arguments)
        seen[name, structure, tuple(np.shape(leaf) for leaf in leaves)] = step, arguments

    def recording(step, shared, part, *rest):
        record(getattr(shared, "kernel", step).__name__, step, (shared, part))
        return program(step, shared, part, *rest)

    def recorded(step):
        return lambda *arguments: record(step.__name__, step, arguments) or compiler.jit(step)(*arguments)

    monkeypatch.setattr(lanes, "_program", recording)
    monkeypatch.setattr(evolution, "jit", recorded)
    return seen


def front():
    """Small, but with enough designs to be screened on the device."""
    rng = np.random.default_rng(0)
    t, costs = snd.criteria.t_optimal(rng.normal(size=(15, 2)), 1.0), rng.integers(1, 9, 15)
    return snd.Problem([t, snd.criteria.cost(costs)], costs=costs, budget=costs.sum() - 5)


def case(name):
    return lambda: cases.built(name)[0]


@pytest.mark.parametrize(
    ("method", "problem", "wanted"),
    [
        pytest.param("enumerate", case("enumerate"), {"screen_step"}, id="subtrees"),
        pytest.param("enumerate", front, {"screen_step"}, id="designs"),
        pytest.param("exact", case("exact"), {"visit", "best_exchange"}, id="exact"),
        pytest.param("relax", case("exact"), {"adam_steps", "visit", "best_exchange"}, id="relax"),
        pytest.param("greedy", case("enumerate"), {"_score_each"}, id="greedy"),
        pytest.param("genetic", case("sampled"), {"offspring", "select"}, id="genetic"),
        pytest.param("nsga2", front, {"generations"}, id="nsga2"),
    ],
)
def test_a_search_lowers_for_cuda_and_makes_no_implicit_transfer(steps, method, problem, wanted):
    settings = dataclasses.replace(cases.built("exact")[1], method=method, population=8, generations=3)
    built, before = problem(), jax.config.jax_transfer_guard
    steps.clear()
    jax.config.update("jax_transfer_guard", "disallow")  # the context manager would miss the lanes' threads
    try:
        assert driver.run(built, settings).mask is not None
    finally:
        jax.config.update("jax_transfer_guard", before)
    assert wanted <= {name for name, *_ in steps}
    for step, arguments in steps.values():
        assert_lowers_for_cuda(step, *arguments)


def test_whole_generations_of_genetic_lower_for_cuda(monkeypatch):
    class LoweredError(Exception):
        pass

    def lowered(*arguments):
        assert_lowers_for_cuda(evolution.generations, *arguments)
        raise LoweredError

    monkeypatch.setattr(evolution, "jit", lambda _: lowered)
    with pytest.raises(LoweredError):
        snd.solve(cases.built("enumerate")[0], "genetic", population=8)
