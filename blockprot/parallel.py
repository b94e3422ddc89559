"""Runs independent pieces of work on this machine's processors, or on a Dask cluster."""

import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from blockprot.errors import BlockprotError, InputError, MissingExtraError
from blockprot.progress import Progress, silent

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_TIMEOUT_S = 10.0
WORKER_TIMEOUT_S = 60.0


def processors() -> int:
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    scheduler: str | None = None,
    progress: Progress = silent,
    task: str = "Working",
) -> list[Result]:
    """``function`` of each item, in order. The first item to fail raises its own error.

    The function, the items and the results are pickled, so use a module-level function or a ``partial`` of
    one. It must be safe to run twice: a cluster repeats the work of a worker that it loses. A cluster's
    workers have their own current directory, so give them absolute paths.
    """
    pieces = list(items)
    arriving = _locally(function, pieces) if scheduler is None else _on_cluster(function, pieces, scheduler)
    results: list[Result] = []
    progress(task, 0, len(pieces))
    for result in arriving:
        results.append(result)
        progress(task, len(results), len(pieces))
    return results


def _locally(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    workers = min(len(items), processors())
    if workers <= 1:
        yield from map(function, items)
        return
    # A forked child would inherit locks held by the threads of pyarrow and HiGHS.
    pool = ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))
    try:
        yield from pool.map(function, items)
    except BrokenProcessPool as error:
        raise BlockprotError("A worker process died before it finished; memory may have run out.") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(function: Callable[[Item], Result], items: Sequence[Item], address: str) -> Iterator[Result]:
    with _connect(address) as client:
        for future in [client.submit(function, item, pure=False) for item in items]:
            yield _wait(client, future, address)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise MissingExtraError("--scheduler", "dask") from error
    host, _, port = address.rpartition("://")[2].rpartition(":")
    # Without a host, Dask would start a cluster of its own or guess an interface.
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"{address!r} is not a scheduler's address; write it like tcp://HOST:8786.")
    connect: Any = distributed.Client
    try:
        return connect(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"{address!r} is not a scheduler's address: {error}.") from error
    except OSError as error:
        raise BlockprotError(f"No Dask scheduler answers at {address}.") from error


def _wait(client: Any, future: Any, address: str) -> Any:
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    staffed = time.monotonic()
    try:
        while not future.done():
            try:
                future.exception(timeout=1)
            except TimeoutError:
                if client.nthreads():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > WORKER_TIMEOUT_S:
                    raise BlockprotError(f"The cluster at {address} has no workers.") from None
        return future.result()
    except KilledWorker as error:
        raise BlockprotError(f"Each worker at {address} that took one piece of the work died.") from error
    except FutureCancelledError as error:
        raise BlockprotError(f"The scheduler at {address} went away before the work was done.") from error
