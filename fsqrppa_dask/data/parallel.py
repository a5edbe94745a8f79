"""Run a function over the pieces of a matrix, on the active Dask client or on threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from .._runtime import active_client, log, progress_bar, seconds, threads_within, usable_cores, usable_memory
from .matrix import Piece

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
    futures = [client.submit(function, piece.portable(), pure=False) for piece in pieces]
    try:
        for future in futures:
            yield _result(client, future)
    except FileNotFoundError as error:
        raise FileNotFoundError(f"A worker cannot see a path, which must be the same on every node: {error}") from error
    finally:
        client.cancel(futures)


def _result(client: Any, future: Any) -> Any:
    """Wait for as long as the cluster has workers."""
    while True:
        try:
            return future.result(timeout=5)
        except TimeoutError:
            if future.done():
                raise
            client.wait_for_workers(1, timeout=seconds("wait-for-workers"))
