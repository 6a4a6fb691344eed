"""The time limit and Ctrl-C hold while a step is stuck, and such a run still has a design."""

import signal
import sys
import threading
import types

import numpy as np
import pytest

import snd_jax as snd
from snd_jax.search import fallback, registry, tuning

ROWS = np.random.default_rng(0).normal(size=(12, 3))


@pytest.fixture
def stuck(monkeypatch):
    """Registers the method `stuck`, which runs `before(task)` and then hangs until the test is over."""
    release = threading.Event()

    def register(before):
        def search(task):
            before(task)
            release.wait(300)
            task.pool.raise_bound(np.inf)  # which would be a false proof, if anyone were still listening
            yield None

        module = types.SimpleNamespace(search=search, why_not_applicable=lambda problem: None)
        monkeypatch.setitem(sys.modules, "snd_jax.search.methods.stuck", module)
        monkeypatch.setitem(registry.METHODS, "stuck", "methods.stuck")
        monkeypatch.setattr(tuning, "GRACE_SECONDS", 0.0)
        monkeypatch.setattr(tuning, "LONGEST_WAIT", 600.0)
        return release

    yield register
    release.set()


def test_a_stuck_search_with_no_design_ends_with_the_greedy_one(stuck):
    problem = snd.Problem(snd.criteria.d_optimal(ROWS, 1.0), count=4)
    greedy = snd.solve(problem, "greedy")
    release = stuck(lambda task: None)
    result = snd.solve(problem, "stuck", time_limit=0.01)
    assert not release.is_set()
    assert (result.status, result.stopped, result.value) == ("feasible", "time_limit", greedy.value)
    assert fallback.BY_GREEDY in result.notes


def test_ctrl_c_returns_what_a_stuck_search_has_found(stuck, request):
    found = np.arange(12) < 4
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def before(task):
        task.pool.add(found[None])
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    stuck(before)
    result = snd.solve(snd.Problem(snd.criteria.d_optimal(ROWS, 1.0), count=4), "stuck")
    assert (result.status, result.stopped, result.chosen) == ("feasible", "interrupt", [0, 1, 2, 3])


def test_a_search_that_finds_nothing_gets_the_fullest_design(stuck):
    a = snd.criteria.a_optimal(ROWS, 1.0)
    problem = snd.Problem(snd.criteria.count(12), require=[snd.Requirement(a, float(a(np.ones(12))))])
    stuck(lambda task: None)
    sys.modules["snd_jax.search.methods.stuck"].search = lambda task: iter(())
    result = snd.solve(problem, "stuck")
    assert (result.status, result.value) == ("feasible", 12) and fallback.FULLEST in result.notes
