"""Run a function over the pieces of a matrix, on the active Dask client or on threads."""

import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from .._runtime import active_client, log, progress_bar, seconds, threads_within, usable_cores, usable_memory
from .._signals import raise_if_stopped
from .matrix import Matrix, Piece

T = TypeVar("T")

_MOST_THREADS = 8
"""Each holds a few blocks, so this bounds memory."""


def map_pieces(
    function: Callable[[Piece], T], pieces: Sequence[Piece], description: str, progress: bool | None
) -> list[T]:
    client, results = active_client(), []
    remote = client is not None and pieces[0].matrix.on_disk and client.nthreads()
    if client is not None and not remote:
        log.info("The cluster has no workers, or they cannot read this source; %s on this process.", description)
    with progress_bar(progress, len(pieces), description, "block") as bar:
        for result in _on_cluster(client, function, pieces) if remote else _on_threads(function, pieces):
            raise_if_stopped()
            results.append(result)
            bar.update()
    return results


def _on_threads(function: Callable[[Piece], T], pieces: Sequence[Piece]) -> Iterator[T]:
    pool = ThreadPoolExecutor(threads_within(usable_memory(), min(usable_cores(), _MOST_THREADS), pieces[0].read_peak))
    try:
        yield from pool.map(function, pieces)
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(client: Any, function: Callable[[Piece], T], pieces: Sequence[Piece]) -> Iterator[T]:
    """The matrix may hold an index of every row, so it goes to each worker once, and not with every task."""
    import dask
    from dask.utils import funcname

    matrix = dask.delayed(pieces[0].matrix, traverse=False)
    name, task = f"{funcname(function)}-{uuid.uuid4().hex}", dask.delayed(_on_range)
    tasks = [task(function, matrix, piece.start, piece.stop, dask_key_name=(name, piece.start)) for piece in pieces]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        futures = client.compute(tasks, optimize_graph=False)
    try:
        for future in futures:
            yield _result(client, future)
    except FileNotFoundError as error:
        raise FileNotFoundError(f"A worker cannot see a path, which must be the same on every node: {error}") from error
    finally:
        client.cancel(futures)


def _on_range(function: Callable[[Piece], T], matrix: Matrix, start: int, stop: int) -> T:
    return function(Piece(matrix, start, stop))


def _result(client: Any, future: Any) -> Any:
    """Wait for as long as the cluster has workers."""
    while True:
        try:
            return future.result(timeout=5)
        except TimeoutError:
            if future.done():
                raise
            client.wait_for_workers(1, timeout=seconds("wait-for-workers"))
