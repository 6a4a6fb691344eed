"""What tests that start other processes share."""

import subprocess
import sys
from pathlib import Path

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from snd_jax.execution import lanes

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def shared_programs(tmp_path_factory):
    """One compilation cache for this process and those that it starts, so that each program compiles once."""
    folder = str(tmp_path_factory.getbasetemp() / "compiled")
    settings = {"jax_compilation_cache_dir": folder, "jax_persistent_cache_min_compile_time_secs": 0}
    before = {key: getattr(jax.config, key) for key in settings}

    def apply(values):
        for key, value in values.items():
            jax.config.update(key, value)
        compilation_cache.reset_cache()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", folder)
        patch.setattr(lanes, "core_count", lambda: 2)  # so that a search has as many steps on any machine
        apply(settings)
        yield
        apply(before)


def python(*arguments, **options):
    """Run Python to its end, from the checkout, in a process group of its own."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, timeout=600, start_new_session=True, **options
    )
