"""Try the fused GPU kernel on the card before it is trusted, and remember if it failed. Host code."""

import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor

import jax

from snd_jax.execution.chunks import is_exhaustion

SWITCH = "SND_NO_FUSED_KERNEL"
DISAGREED = "disagreed with the plain form"

_passed: set[Hashable] = set()
_failures: list[str] = []
_trying = threading.Lock()


def is_wanted() -> bool:
    """Whether the default device is a GPU, and the user has not switched the kernel off."""
    return jax.default_backend() == "gpu" and not os.environ.get(SWITCH)


def cause_of(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0][:200]
    return f"could not be compiled or run ({type(error).__name__}: {first_line})"


def passes(variant: Hashable, agrees: Callable[[], bool]) -> bool:
    """Whether this variant of the kernel may run. `agrees` compares it with the plain form, once.

    After one failure no variant runs in this process.
    """
    wide = jax.config.read("jax_enable_x64")

    def trial() -> bool:
        with jax.enable_x64(wide):
            return agrees()

    with _trying:
        if variant not in _passed and not _failures:
            try:
                # On a thread of its own the trial runs at once, even while the caller is being traced.
                with ThreadPoolExecutor(1) as thread:
                    agreed = thread.submit(trial).result()
            except Exception as error:  # a back end that is missing or broken can raise anything
                if is_exhaustion(error):
                    raise
                _failures.append(cause_of(error))
            else:
                _passed.add(variant)
                _failures.extend([] if agreed else [DISAGREED])
        return not _failures


def notes() -> list[str]:
    """What a result should say if the kernel has failed."""
    return [
        f"The fused GPU kernel {cause}, so the plain form is used instead. "
        "`snd selftest --device gpu` checks the other kernels."
        for cause in _failures
    ]
