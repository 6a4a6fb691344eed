"""Process-wide JAX settings. Only programs call these: the library itself changes none."""

import contextlib
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from snd_jax.errors import InputError
from snd_jax.execution import cache


def select_device(device: str | None) -> None:
    """Switch float64 on, and use "cpu", "gpu" or, for None, the best that is present."""
    jax.config.update("jax_enable_x64", True)
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    elif device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            "--device gpu: JAX finds no GPU. With an NVIDIA card and driver, on Linux or under WSL2, install "
            'the `cuda` extra (in the snd_jax folder: pip install ".[cuda]"); otherwise use --device cpu.'
        )


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """JAX's own context manager would not reach the threads that score designs."""
    was_on = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", was_on)


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, so that a second run of the same shapes compiles nothing."""
    if chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        cache.tidy_once(Path(chosen), None)  # the size of the user's own folder is the user's to limit
    else:
        try:
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "snd_jax"
            home.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # with no cache the run is slower, and no different
        cache.tidy_once(home, cache.MOST_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(home))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def describe() -> dict[str, Any]:
    """The hardware and the versions, as a result records them."""
    return {
        "device": jax.default_backend(),
        "devices": [device.device_kind for device in jax.local_devices()],
        "versions": {"python": platform.python_version(), "jax": jax.__version__, "numpy": np.__version__},
    }
