"""Settings for the tests and the docstrings' examples."""

import gc
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 50_000  # of the 65,530 that a process may have
_tests = itertools.count()

# These spend their time compiling programs that then run for a moment, so they skip the optimiser. The
# kernels, the steady criteria, the cases and the command line are tested as they ship.
UNOPTIMISED = (
    "snd_jax/",
    "tests/campaigns/",
    "tests/criteria/gross_errors/",
    "tests/criteria/non_gaussian/test_sampled.py::test_contract",
    "tests/criteria/steady/test_criteria.py::test_the_contract",
    "tests/criteria/steady/test_traced_plants",
    "tests/criteria/test_kalman",
    "tests/criteria/test_multirate",
    "tests/criteria/test_on_graph.py::test_the_shared_suite",
    "tests/criteria/test_parameters",
    "tests/criteria/test_unavailability",
    "tests/crosscheck/",
    "tests/fields/",
    "tests/decisions/",
    "tests/plants/test_equations",
    "tests/plants/test_transients",
    "tests/released/",
    "tests/search/",
    "tests/study/test_dynamic_bundles",
    "tests/study/test_limits",
    "tests/study/test_plan",
    "tests/study/test_scenarios",
    "tests/test_docs",
)


def pytest_configure(config: pytest.Config) -> None:
    """One compilation cache for this run, shared with its workers and subprocesses."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="snd-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # Tracing makes many short-lived objects, and records pytest's deep call stack with each operation.
    gc.set_threshold(100_000, 20, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True)
def _optimisation(request: pytest.FixtureRequest) -> Iterator[None]:
    jax.config.update("jax_disable_most_optimizations", request.node.nodeid.startswith(UNOPTIMISED))
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def _patience(monkeypatch: pytest.MonkeyPatch) -> None:
    """No step is abandoned unless a test asks for it, so that no result depends on the machine's pace."""
    monkeypatch.setattr("snd_jax.search.tuning.GRACE_SECONDS", 600.0)


@pytest.fixture(autouse=True)
def _room_for_programs() -> None:
    """Drop the compiled programs before their memory mappings reach Linux's limit, where XLA crashes."""
    if next(_tests) % 5 == 0 and MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()
