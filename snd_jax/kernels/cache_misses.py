"""When Numba last had to compile a loop. This stands apart so that asking does not import Numba."""

import time

_times: list[float] = []


def record() -> None:
    _times.append(time.perf_counter())


def any_within(seconds: float) -> bool:
    return bool(_times) and time.perf_counter() - _times[-1] <= seconds
