"""The engine without a cluster: one worker on this process's threads."""

from collections.abc import Sequence

from .._types import Indices
from ..io.matrix import Piece
from .calls import Call, Engine, Needs, Reply
from .memory import process_limit
from .worker import Worker

_WORTH_PLANNING = 2**24
"""Bytes of X. Below this, finding the memory limit takes longer than the fit."""


class LocalEngine(Engine):
    def __init__(self, pieces: Sequence[Piece], rows: Indices | None, needs: Needs, n_threads: int) -> None:
        self.pieces, matrix = pieces, pieces[0].matrix
        self._worker = Worker(matrix.shape[1], rows, n_threads)
        self.threads = self._worker.threads
        worth_planning = matrix.on_disk and matrix.shape[1] * matrix.column_bytes(matrix.shape[0]) > _WORTH_PLANNING
        try:
            self.column_limit = int(
                matrix.shape[1] * self._worker.adopt(pieces, needs, process_limit() if worth_planning else None)
            )
        except BaseException:
            self.close()
            raise

    def run(self, calls: Sequence[Call]) -> list[Reply]:
        return self._worker.run(calls)

    def close(self) -> None:
        self._worker.close()
