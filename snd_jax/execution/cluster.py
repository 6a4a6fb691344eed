"""Work on several machines, through Dask. Dask schedules it, and repeats what a lost worker was doing."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from snd_jax.errors import InputError
from snd_jax.execution.devices import keep_compiled_programs, select_device

CONNECT_SECONDS = 10
WORKER_SECONDS = 120
RETRIES = 2


class Cluster:
    """A Dask client. The function that it maps must be importable on the workers."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._sent: tuple[Any, Any] | None = None

    @property
    def workers(self) -> int:
        return max(len(self.client.nthreads()), 1)

    def _submit(self, function: Callable[[Any, Any], Any], shared: Any, parts: Sequence[Any]) -> list[Any]:
        import cloudpickle

        if self._sent is None or self._sent[0] is not shared:
            # A task, unlike scattered data, is made again if its worker is lost. It travels as bytes
            # because float64 must be on before its arrays arrive.
            self._sent = shared, self.client.submit(bytes, cloudpickle.dumps(shared), pure=False)
        return [
            self.client.submit(
                _work, function, self._sent[1], cloudpickle.dumps(part), pure=False, retries=RETRIES
            )
            for part in parts
        ]

    def map(self, function: Callable[[Any, Any], Any], shared: Any, parts: Sequence[Any]) -> list[Any]:
        """`function(shared, part)` for each part, in order."""
        outcomes = dict(self.as_completed(function, shared, parts))
        return [outcomes[index] for index in range(len(parts))]

    def as_completed(
        self, function: Callable[[Any, Any], Any], shared: Any, parts: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """The position and the outcome of each part, as soon as it is done."""
        from distributed import KilledWorker, as_completed

        futures = self._submit(function, shared, parts)
        position = {future.key: index for index, future in enumerate(futures)}
        try:
            for future in as_completed(futures, loop=self.client.loop):
                if future.cancelled():
                    raise InputError("--cluster: the scheduler was lost. --resume continues the run.")
                yield position[future.key], future.result()
        except KilledWorker:
            raise InputError(
                "--cluster: the same piece of work killed several workers; they may have too little memory."
            ) from None
        finally:
            self.client.cancel(futures)


def _work(function: Callable[[Any, Any], Any], shared: bytes, part: bytes) -> Any:
    import cloudpickle

    select_device(None)
    keep_compiled_programs()
    return function(cloudpickle.loads(shared), cloudpickle.loads(part))


def _pin(dask_worker: Any, cores: list[int]) -> None:
    """Give a local worker one core, so that its lanes do not compete with the other workers'."""
    os.sched_setaffinity(0, {cores[int(dask_worker.name) % len(cores)]})


@contextlib.contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """The cluster at `address`, or for "local" a worker process per core on 127.0.0.1."""
    try:
        import distributed
    except ImportError:
        raise InputError('--cluster needs Dask. In the snd_jax folder: pip install ".[cluster]"') from None
    from snd_jax.execution.chunks import on_cpu
    from snd_jax.execution.lanes import core_count

    with contextlib.ExitStack() as stack:
        target: Any = address
        if address == "local":
            local = distributed.LocalCluster(
                n_workers=core_count() if on_cpu() else 1,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            target = stack.enter_context(local)
        try:
            client = stack.enter_context(distributed.Client(target, timeout=CONNECT_SECONDS))
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--cluster {address}: no scheduler with a worker answers there: {error}"
            ) from None
        if address == "local" and on_cpu() and hasattr(os, "sched_setaffinity"):
            client.run(_pin, cores=sorted(os.sched_getaffinity(0)))
        yield Cluster(client)
