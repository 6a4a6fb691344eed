"""Keep the BLAS from starting threads of its own while the lanes fill the cores.

On matrices this small its threads mostly spin, waiting for a core. That made whole searches four times
slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restore = contextlib.ExitStack()
_users = 0


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be found

    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit the BLAS to one thread. Of nested or concurrent uses, the last to end restores the setting."""
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()
