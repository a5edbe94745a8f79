"""Fits that share a process share its memory. Each plans with what the others have not claimed."""

import threading
import time
from collections.abc import Callable
from typing import ClassVar

from .._runtime import seconds
from .memory import Plan


class Claim:
    _all: ClassVar[set["Claim"]] = set()
    _changed = threading.Condition()

    def __init__(self, idle_bytes: float) -> None:
        self._idle_bytes, self._size, self._is_over = idle_bytes, 0.0, False

    def plan(self, make: Callable[[float], tuple[Plan, float]]) -> Plan:
        """`make` takes the bytes that are in use, and also gives those that its plan needs.

        A fit that has room only once others end waits for that. It gives up in time, for they may be waiting for it.
        """
        deadline = time.monotonic() + seconds("wait-for-workers")
        with self._changed:
            while True:
                others = self._all - {self}
                self._idle_bytes = min(own._idle_bytes for own in (self, *others))
                try:
                    plan, self._size = make(self._idle_bytes + sum(own._size for own in others))
                except MemoryError:
                    make(self._idle_bytes)  # then waiting would not help
                    if self._is_over or not self._changed.wait(deadline - time.monotonic()):
                        raise MemoryError(
                            f"{len(others)} other fits hold the memory that this one needs. Run them one after "
                            "another, or wait longer with the Dask setting fsqr.wait-for-workers."
                        ) from None
                else:
                    if not self._is_over:
                        self._all.add(self)
                    return plan

    def end(self) -> None:
        with self._changed:
            self._is_over = True
            self._all.discard(self)
            self._changed.notify_all()
