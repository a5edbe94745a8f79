"""The engine without a cluster: one worker on this process's threads."""

from collections.abc import Sequence
from typing import Any

from .._runtime import threads_within, usable_memory
from .._types import Indices
from ..data.matrix import Piece
from .base import Engine, Needs
from .requests import Request
from .worker import Worker

_WORTH_PLANNING = 2**24
"""Bytes of X. Below this, finding the memory limit takes longer than the fit."""


class LocalEngine(Engine):
    def __init__(self, pieces: Sequence[Piece], rows: Indices | None, needs: Needs, n_threads: int) -> None:
        self.pieces, matrix = pieces, pieces[0].matrix
        n, p = matrix.shape
        limit = usable_memory() if matrix.on_disk and p * matrix.column_bytes(n) > _WORTH_PLANNING else None
        if limit is not None and needs is Needs.ONE_PASS:
            n_threads = threads_within(limit, n_threads, pieces[0].read_peak)
        self._worker = Worker(p, rows, n_threads)
        self.threads = self._worker.threads
        try:
            self.column_limit = int(p * self._worker.adopt(pieces, needs, limit))
        except BaseException:
            self.close()
            raise

    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        return self._worker.run(requests)

    def close(self) -> None:
        self._worker.close()
