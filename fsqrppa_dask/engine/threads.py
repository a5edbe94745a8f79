"""A thread pool for kernels that release the GIL, and the hold on BLAS that goes with it."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

A = TypeVar("A")
B = TypeVar("B")

WORTH_A_THREAD = 800_000
"""Bytes that a job must read to repay handing it to another thread."""


class Threads:
    """`count` threads, the caller's among them. While any pool is open, BLAS runs on one thread."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._helpers = ThreadPoolExecutor(max(count - 1, 1), thread_name_prefix="fsqr")
        self._inside = threading.local()
        self._closed = False
        _BLAS.hold()

    def map(self, function: Callable[[A], B], items: Sequence[A], cost: float = float("inf")) -> list[B]:
        """`function` of each item. `cost` is the bytes read in all; nested and cheap maps run in place."""
        helpers = int(min(self.count, len(items), cost / WORTH_A_THREAD)) - 1
        if helpers < 1 or getattr(self._inside, "value", False):
            return [self._call(function, item) for item in items]
        results: list[Any] = [None] * len(items)
        queue = list(reversed(range(len(items))))

        def work() -> None:
            self._inside.value = True
            try:
                while (i := _pop(queue)) is not None:
                    results[i] = self._call(function, items[i])
            finally:
                queue.clear()  # after an error or an interrupt nobody starts another item
                self._inside.value = False

        futures = [self._helpers.submit(work) for _ in range(helpers)]
        try:
            work()
        finally:
            started = [future for future in futures if not future.cancel()]
            wait(started)
        for future in started:
            future.result()
        return results

    def _call(self, function: Callable[[A], B], item: A) -> B:
        if self._closed:
            raise CancelledError
        return function(item)

    def close(self) -> None:
        """Free the threads; a map that is under way stops at its next item."""
        if not self._closed:
            self._closed = True
            self._helpers.shutdown(wait=False)
            _BLAS.release()


def _pop(queue: list[int]) -> int | None:
    try:
        return queue.pop()
    except IndexError:
        return None


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


class _BlasHold:
    """The limit is process-wide, so overlapping fits count their holds and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit: Any = None

    def hold(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


_BLAS = _BlasHold()
