"""Runs independent calls in this process, on a local Dask cluster, or on the user's cluster."""

import logging
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from ppl_abm.errors import InputError, lacking_extra, require_range, warn
from ppl_abm.parallel.pickling import pickled

LOOPBACK = "127.0.0.1"
# Dask has its workers return freed memory at once, which makes large tensors three times slower.
KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
CONNECT_SECONDS, LOOK_SECONDS = 15, 10.0

# Torch's generator belongs to the process, so calls in two threads would share their draws.
_one_call_at_a_time = threading.Lock()

Arguments = Mapping[str, Any]


@dataclass(frozen=True)
class CallResult:
    index: int
    """The call's place in the list of arguments."""
    value: Any = None
    error: BaseException | None = None
    traceback: str = ""


class Workers:
    """Runs calls on `count` local processes, or on the Dask cluster at the address `scheduler`.

    A `count` of None is one process a core, and 0 is this process. Use it in a `with` block: a
    cluster starts when it is first needed, and ends with the block.
    """

    def __init__(self, count: int | None = None, scheduler: str | None = None) -> None:
        require_range("workers", count, 0)
        if count is not None and scheduler is not None:
            raise InputError("give a number of workers or a scheduler's address, not both")
        self._count, self._scheduler = count, scheduler
        self._client: Any = None
        self._opened = ExitStack()

    @property
    def here(self) -> bool:
        """Whether calls run in this process."""
        return self._count == 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client = None
        self._opened.close()

    def map(self, function: Callable[..., Any], calls: Sequence[Arguments]) -> list[Any]:
        """`function(**arguments)` for each call, in order. The first failure is raised."""
        values = {}
        for outcome in self.as_finished(function, calls):
            if outcome.error:
                raise outcome.error
            values[outcome.index] = outcome.value
        return [values[index] for index in range(len(calls))]

    def as_finished(
        self, function: Callable[..., Any], calls: Sequence[Arguments]
    ) -> Iterator[CallResult]:
        """Yield each call's result as it finishes. If a worker dies, its call runs on another."""
        if self._count == 0 or not calls:
            yield from (_attempt(function, index, given) for index, given in enumerate(calls))
            return
        suspects = yield from self._on_cluster(function, dict(enumerate(calls)))
        # Dask blames every call that a dead worker held, so each gets a hearing on its own.
        for index in suspects:
            for error in (yield from self._on_cluster(function, {index: calls[index]})).values():
                yield _failure(index, error)

    def _on_cluster(
        self, function: Callable[..., Any], calls: Mapping[int, Arguments]
    ) -> Generator[CallResult, None, dict[int, Exception]]:
        """Yields outcomes, and returns the calls that Dask gave up because workers died."""
        distributed, client = _distributed(), self._connected()
        waiting = {}
        for index, given in calls.items():
            try:
                sent = pickled((function, given), same_files=self._scheduler is None)
            except Exception as error:
                yield _failure(index, InputError(f"this cannot be sent to a worker: {error}"))
                continue
            call = partial(_on_worker, sent, index)  # Dask searches plain arguments
            waiting[client.submit(call, priority=-index, pure=False)] = index
        suspects: dict[int, Exception] = {}
        arriving = distributed.as_completed(waiting, loop=client.loop)
        while waiting:
            if self._scheduler is None and _deserted(client, arriving):
                self.__exit__()
                rest = {index: calls[index] for index in waiting.values()}
                return suspects | (yield from self._on_cluster(function, rest))
            index = waiting.pop(future := next(arriving))
            try:
                outcome = future.result()
            except distributed.KilledWorker as error:
                suspects[index] = error
                continue
            except Exception as error:
                outcome = _failure(index, error)
            yield outcome
        return suspects

    def _connected(self) -> Any:
        if self._client is None:
            address = self._scheduler or self._opened.enter_context(_local_cluster(self._count))
            try:
                client = _distributed().Client(
                    address, timeout=CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
            self._opened.callback(client.close)
            self._client = client
            if not client.nthreads():
                warn(f"{address} has no workers yet; waiting")
        return self._client


def _deserted(client: Any, arriving: Any) -> bool:
    """Wait for a result. True if the cluster stays empty, as Dask may not replace a dead worker."""
    empty_looks, due = 0, time.monotonic() + LOOK_SECONDS
    while empty_looks < 3 and not arriving.has_ready():
        time.sleep(0.01)
        if time.monotonic() > due:
            empty_looks = 0 if client.nthreads() else empty_looks + 1
            due = time.monotonic() + LOOK_SECONDS
    return not arriving.has_ready()


def _on_worker(call: bytes, index: int) -> CallResult:
    with _one_call_at_a_time:
        function, arguments = pickle.loads(call)
        _keep_to_one_thread()
        return _attempt(function, index, arguments)


def _attempt(function: Callable[..., Any], index: int, arguments: Arguments) -> CallResult:
    try:
        return CallResult(index, function(**arguments))
    except (Exception, SystemExit) as error:
        return _failure(index, error)


def _failure(index: int, error: BaseException) -> CallResult:
    return CallResult(index, error=error, traceback="".join(traceback.format_exception(error)))


def _keep_to_one_thread() -> None:
    """Limit torch and Numba to one thread: by a call if loaded, or else by the environment."""
    for name, variable in (("torch", "OMP_NUM_THREADS"), ("numba", "NUMBA_NUM_THREADS")):
        if name in sys.modules:
            sys.modules[name].set_num_threads(1)
        else:
            os.environ[variable] = "1"


@contextmanager
def _local_cluster(count: int | None) -> Iterator[str]:
    """Start a cluster that listens only on loopback, and yield its address."""
    from unittest.mock import patch  # slow to import

    distributed = _distributed()
    import dask

    # Dask sets its workers' thread counts in the environment of this process, so that is restored.
    spawning = {f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in KEEP_MEMORY.items()}
    with patch.dict(os.environ), dask.config.set(spawning):
        try:
            cluster = distributed.LocalCluster(
                n_workers=count or distributed.worker.CPU_COUNT,
                threads_per_worker=1,
                memory_limit=None,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False, "allowed_failures": 1},
                silence_logs=logging.ERROR,
            )
        except RuntimeError as error:
            advice = 'in a script, ask for them under if __name__ == "__main__"'
            raise InputError(f"the workers did not start ({error}); {advice}") from error
        with cluster:
            yield cluster.scheduler_address


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise lacking_extra("more than 0 workers need Dask", "dask") from None
    return distributed
