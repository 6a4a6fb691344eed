"""A sign of life on standard error during a long step that cannot tell how far it has come."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from snd_jax.files import Droppable

# The seconds between two lines on a terminal, where each replaces the last, and in a log.
ON_A_TERMINAL, IN_A_LOG = 1.0, 10.0


@contextmanager
def waiting(what: str) -> Iterator[None]:
    """Say `what` is going on, and for how long. A quick step prints nothing."""
    is_terminal = bool(sys.stderr and sys.stderr.isatty())
    done, start = threading.Event(), time.monotonic()

    def tell() -> None:
        stream, line = Droppable(sys.stderr), ""
        while not done.wait(ON_A_TERMINAL if is_terminal else IN_A_LOG):
            line = f"{what}: {time.monotonic() - start:.0f} s so far"
            stream.write(line + ("\r" if is_terminal else "\n"))
            stream.flush()
        if line and is_terminal:
            stream.write(" " * len(line) + "\r")
            stream.flush()

    thread = threading.Thread(target=tell, daemon=True)
    if sys.stderr:
        thread.start()
    try:
        yield
    finally:
        done.set()
        if thread.is_alive():
            thread.join()
