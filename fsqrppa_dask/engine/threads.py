"""A thread pool for kernels that release the GIL."""

import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numba import types

from .._types import Array
from ..blocks.jit import kernel
from .blas import ONE_THREAD

A = TypeVar("A")
B = TypeVar("B")

WORTH_A_THREAD = 800_000
"""Bytes that a job must read to repay handing it to another thread."""

_POLLS = 4000
"""About a millisecond. Waking a thread that sleeps takes as long as a whole step of a small iteration."""
_give_way = types.ExternalFunction("SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32())


@kernel
def _await_change(counter: Array, old: int) -> None:
    for _ in range(_POLLS):
        if counter[0] != old:
            return
        _give_way()


class _Batch:
    """Items that several threads take in turn. After an error or an interrupt nobody starts another."""

    def __init__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._function, self._waiting = function, list(enumerate(items))[::-1]
        self._idle, self._busy = threading.Condition(), np.zeros(1, np.int64)
        self.results: list[Any] = [None] * len(items)
        self.error: BaseException | None = None

    def help(self) -> None:
        with self._idle:
            self._busy += 1
        try:
            self.work()
        except BaseException as error:
            self.error = self.error or error
        with self._idle:
            self._busy -= 1
            self._idle.notify()

    def work(self) -> None:
        try:
            while (job := _pop(self._waiting)) is not None:
                self.results[job[0]] = self._function(job[1])
        finally:
            self._waiting.clear()

    def wait_for_helpers(self, eagerly: bool) -> None:
        if eagerly and (busy := int(self._busy[0])):
            _await_change(self._busy, busy)
        with self._idle:
            self._idle.wait_for(lambda: not self._busy[0])


class Threads:
    """`count` threads, the caller's among them. While any pool is open, BLAS runs on one thread."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._helpers = ThreadPoolExecutor(max(count - 1, 1), thread_name_prefix="fsqr")
        self._lock, self._inside = threading.Lock(), threading.local()
        self._batch: _Batch | None = None
        self._turn, self._awake, self._eager = np.zeros(1, np.int64), 0, False
        self._closed = False
        ONE_THREAD.hold()

    def map(
        self, function: Callable[[A], B], items: Sequence[A], cost: float = float("inf"), *, eager: bool = False
    ) -> list[B]:
        """`function` of each item. `cost` is the bytes read in all; nested and cheap maps run in place.

        If `eager`, another map is about to follow, and the helpers stay awake for it.
        """
        helpers = int(min(self.count, len(items), cost / WORTH_A_THREAD)) - 1
        if helpers < 1 or getattr(self._inside, "value", False):
            return [self._call(function, item) for item in items]
        batch = _Batch(lambda item: self._call(function, item), items)
        try:
            self._inside.value = True
            self._announce(batch, helpers, eager)
            batch.work()
        finally:
            self._batch, self._inside.value = None, False
            batch.wait_for_helpers(eager)
        if batch.error is not None:
            raise batch.error
        return batch.results

    def _announce(self, batch: _Batch, helpers: int, eager: bool) -> None:
        with self._lock:
            self._batch, self._eager = batch, eager
            self._turn += 1
            while self._awake < helpers:
                self._helpers.submit(self._help)
                self._awake += 1

    def _help(self) -> None:
        self._inside.value, seen = True, -1
        while True:
            with self._lock:
                if self._turn[0] == seen:
                    self._awake -= 1
                    return
                batch, seen = self._batch, int(self._turn[0])
            if batch is not None:
                batch.help()
            del batch  # its results are the caller's to free
            if self._eager:
                _await_change(self._turn, seen)

    def _call(self, function: Callable[[A], B], item: A) -> B:
        if self._closed:
            raise CancelledError
        return function(item)

    def close(self) -> None:
        """Free the threads; a map that is under way stops at its next item."""
        if not self._closed:
            self._closed = True
            self._helpers.shutdown(wait=False)
            ONE_THREAD.release()


def _pop(queue: list[A]) -> A | None:
    try:
        return queue.pop()
    except IndexError:
        return None
