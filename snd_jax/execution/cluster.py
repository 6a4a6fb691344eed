"""Work on several machines, through Dask. Dask schedules it, and repeats what a lost worker was doing."""

import collections
import contextlib
import functools
import itertools
import logging
import os
import pkgutil
import signal
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import CancelledError
from multiprocessing import resource_tracker
from typing import Any

from snd_jax import __version__
from snd_jax.errors import InputError, located
from snd_jax.execution.chunks import retrying
from snd_jax.execution.devices import describe, keep_compiled_programs, select_device
from snd_jax.execution.lanes import core_count

Work = Callable[[Any, Any], Any]

CONNECT_SECONDS = 10
WORKER_SECONDS = 120
# Once a search should stop, its workers have this long to answer.
GRACE_SECONDS = 3.0
POLL_SECONDS = 0.02
# Pieces handed out ahead for each worker, so that none waits for the next.
AHEAD = 2
LOCAL_SETTINGS = {
    # Dask gives up on a worker that it is restarting after 15 s, which a busy machine can need.
    "distributed.deploy.lost-worker-timeout": WORKER_SECONDS,
    # With no dashboard to read them, these measurements only take time from the search.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


class AbandonedError(Exception):
    """The search should have stopped, and its workers have not answered."""


class Cluster:
    """A Dask client. The functions that it runs must be importable on the workers."""

    def __init__(self, client: Any, device: str | None = None) -> None:
        self.client, self.device = client, device
        self.should_stop: Callable[[], Any] = lambda: False
        """Polled while waiting, so that Ctrl-C and the time limit hold even if every worker is gone."""
        self._sent: tuple[Any, Any] | None = None

    @property
    def workers(self) -> int:
        with self._explaining_failures():
            return max(len(self.client.nthreads()), 1)

    @contextlib.contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                yield
        except KilledWorker:
            raise InputError(
                "--cluster: the same piece of work killed several workers; they may have too little memory."
            ) from None
        except (Exception, CancelledError) as error:
            if self.client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise InputError("--cluster: the scheduler was lost. --resume continues the run.") from None

    def submit(self, work: Work, shared: Any, part: Any) -> Any:
        """Start `work(shared, part)`. `shared` is sent once, for as long as it stays the same object."""
        import cloudpickle

        with self._explaining_failures():
            if self._sent is None or self._sent[0] is not shared:
                # A task, unlike scattered data, is made again if its worker is lost. It travels as bytes
                # because float64 must be on before its arrays arrive.
                self._sent = shared, self.client.submit(bytes, cloudpickle.dumps(shared), pure=False)
            job = cloudpickle.dumps((work, part))
            return self.client.submit(_work, self.device, self._sent[1], job, pure=False)

    def first_done(self, futures: Collection[Any]) -> tuple[Any, Any]:
        """Wait for any of `futures`, and give it with its outcome."""
        grace_began = time.monotonic()
        while (done := next((future for future in futures if future.done()), None)) is None:
            if not self.should_stop():
                grace_began = time.monotonic()
            elif time.monotonic() - grace_began > GRACE_SECONDS:
                raise AbandonedError
            time.sleep(POLL_SECONDS)
        with self._explaining_failures():
            return done, done.result()

    def stream(self, work: Work, shared: Any, parts: Iterable[Any]) -> Iterator[Any]:
        """`work(shared, part)` for each part, in order. Parts are taken only as workers need them."""
        waiting, running = iter(parts), collections.deque[Any]()
        while True:
            for part in itertools.islice(waiting, max(AHEAD * self.workers - len(running), 0)):
                running.append(self.submit(work, shared, part))
            if not running:
                return
            yield self.first_done([running.popleft()])[1]

    def hardware(self) -> dict[str, Any]:
        """What `describe` gives on a worker, and the number of workers."""
        with located("--cluster: on a worker"):
            hardware = self.first_done([self.submit(_describe, None, None)])[1]
        return hardware | {"workers": self.workers}


def _describe(*_: None) -> dict[str, Any]:
    return describe()


@functools.lru_cache(maxsize=1)
def _unpacked(shared: bytes) -> Any:
    """The shared argument. It is cached because a function that is unpickled again is compiled again."""
    import cloudpickle

    return cloudpickle.loads(shared)


def _work(device: str | None, shared: bytes, job: bytes) -> Any:
    import cloudpickle

    select_device(device)
    keep_compiled_programs()
    work, part = cloudpickle.loads(job)
    return retrying(lambda: work(_unpacked(shared), part))


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local CPU worker. With one core each, their lanes do not compete."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.name) % len(cores)]})


@contextlib.contextmanager
def _children_ignore_interrupts() -> Iterator[None]:
    """A terminal sends Ctrl-C to every process. Block it for the processes that are started inside."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local(distributed: Any, device: str | None) -> Any:
    with _children_ignore_interrupts():
        return distributed.LocalCluster(
            n_workers=1 if device == "gpu" else core_count(),
            threads_per_worker=1,
            preload=[] if device == "gpu" else [__name__],
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address="127.0.0.1:0",
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )


def _check_installed(client: Any, address: str) -> None:
    """Check that the scheduler and the workers have this release, since Dask would wait for ever."""
    for who, ask in ("the scheduler", client.run_on_scheduler), ("a worker", client.run):
        try:
            answer = ask(pkgutil.resolve_name, "snd_jax:__version__")
        except (ImportError, AttributeError) as error:
            raise InputError(f"--cluster {address}: {who} cannot import snd_jax: {error}") from None
        if others := set(answer.values() if isinstance(answer, dict) else [answer]) - {__version__}:
            raise InputError(
                f"--cluster {address}: {who} has snd_jax {others.pop()}, not {__version__} as here."
            )


@contextlib.contextmanager
def connect(address: str, device: str | None = None) -> Iterator[Cluster]:
    """The cluster at `address`, whose workers use `device`.

    "local" starts workers on 127.0.0.1: one per core, or one for all GPUs if `device` names them.
    """
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError('--cluster needs Dask. In the snd_jax folder: pip install ".[cluster]"') from None

    with contextlib.ExitStack() as stack:
        # Dask logs a traceback for each connection that it loses; what matters is raised as an error here.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.ERROR)
        target: Any = address
        if address == "local":
            device = device or "cpu"
            stack.enter_context(dask.config.set(LOCAL_SETTINGS))
            target = stack.enter_context(_local(distributed, device))
        try:
            client = stack.enter_context(distributed.Client(target, timeout=CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(f"--cluster {address}: no Dask scheduler answers there: {error}") from None
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except OSError:
            raise InputError(f"--cluster {address}: no worker joined in {WORKER_SECONDS} s.") from None
        _check_installed(client, address)
        yield Cluster(client, device)
