"""The engine without a cluster: one worker on this process's threads."""

from collections.abc import Sequence
from typing import Any

from .._runtime import room_in_memory, threads_within, usable_memory
from ..data.matrix import Piece
from .base import Engine, Reading
from .requests import Request, carry_out
from .worker import Briefing, Handle, Needs, Worker

_WORTH_PLANNING = 2**24
"""Bytes of X. Below this, finding the memory limit takes longer than the fit."""


class LocalEngine(Engine):
    def __init__(self, pieces: Sequence[Piece], briefing: Briefing, n_threads: int, progress: bool | None) -> None:
        self.pieces, matrix = pieces, pieces[0].matrix
        n, p = matrix.shape
        limit = usable_memory() if matrix.on_disk and p * matrix.column_bytes(n) > _WORTH_PLANNING else None
        if limit is not None and briefing.needs is Needs.ONE_PASS:
            n_threads = threads_within(limit, n_threads, pieces[0].read_peak)
        self.n_threads = n_threads
        self._worker, self._reading = Worker(briefing, n_threads, limit), Reading(progress, len(pieces))
        self.threads, self._worker.columns.on_read = self._worker.threads, self._reading.reached
        try:
            self._column_limit = int(p * self._worker.adopt(pieces))
        except BaseException:
            self.close()
            raise

    def column_limit(self, wanted: int = 0) -> int:
        return self._column_limit

    def room(self) -> float:
        return min(self._worker.panel_bytes, room_in_memory())

    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        return carry_out(self._worker, requests)

    def runs_here(self, handle: Handle) -> bool:
        return self._worker.runs_whole(handle)

    def close(self) -> None:
        self._reading.close()
        self._worker.close()
