"""The worker: it holds blocks of X and the coefficients that belong to them. Threads and Dask run this same class."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime import memory_in_use
from .._types import Indices
from ..data.matrix import Piece
from . import memory
from .base import Needs
from .columns import OwnColumns
from .requests import ColumnRequest, Request, Site


class Worker(Site):
    def __init__(self, n_features: int, rows: Indices | None, n_threads: int) -> None:
        super().__init__(n_threads)
        self.columns = OwnColumns(n_features, rows, self.threads)
        self.spare_bytes = 0.0
        """What a pass may use for its products, and again for what it keeps for the next."""
        self._rows = rows
        self._in_use: float | None = None

    def adopt(self, pieces: Sequence[Piece], needs: Needs, limit: float | None) -> float:
        """Take on pieces within a memory limit. Returns the new `share_at_hand`."""
        own, n_resident = self.columns, 0 if needs is Needs.ONE_PASS else len(pieces)
        n_rows = pieces[0].matrix.shape[0] if self._rows is None else len(self._rows)
        column_bytes = pieces[0].matrix.column_bytes(n_rows)
        if limit is not None and needs is not Needs.ONE_PASS:
            self._in_use = self._in_use or memory_in_use()
            held = (own.n_columns - own.n_streamed) * column_bytes
            n_resident, cache = memory.plan(
                pieces, n_rows, self.threads.count, limit, self._in_use, held, needs is Needs.ALL_COLUMNS
            )
            own.cache_limit = cache or own.cache_limit
        own.load(pieces[:n_resident])
        own.stream(pieces[n_resident:])
        self.spare_bytes = memory.spare_for_passes(own.n_columns * column_bytes, limit)
        self.cache.clear()
        return own.share_at_hand

    def release(self, features: Indices) -> float:
        """Give up features that have gone to another worker. Returns the new `share_at_hand`."""
        self.columns.release(features)
        self.cache.clear()
        return self.columns.share_at_hand

    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        if wanted := [r.columns for r in requests if isinstance(r, ColumnRequest) and not r.is_pass]:
            self.columns.fetch(np.concatenate(wanted))
        if len(requests) < 2 * self.threads.count:
            return [request.run(self) for request in requests]
        return self.threads.map(lambda request: request.run(self), requests)

    def close(self) -> None:
        self.threads.close()
        self.iterations.clear()
        self.cache.clear()
        del self.columns
