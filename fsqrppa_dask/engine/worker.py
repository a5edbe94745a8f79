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
from .requests import ColumnRequest, Request, Site, Start


class Worker(Site):
    def __init__(
        self, n_features: int, rows: Indices | None, n_threads: int, needs: Needs, limit: float | None
    ) -> None:
        super().__init__(n_threads)
        self.columns = OwnColumns(n_features, rows, self.threads)
        self.spare_bytes = 0.0
        """What a pass may use for its products, and again for what it keeps for the next."""
        self.panel_bytes = np.inf
        """What the iterations may hold between them."""
        self.idle_bytes = 0.0 if limit is None else memory_in_use()
        self._rows, self._needs, self._limit = rows, needs, limit

    def adopt(self, pieces: Sequence[Piece]) -> float:
        """Take on pieces, and plan anew for them and those that are streamed. Returns the `share_at_hand`."""
        own, limit = self.columns, self._limit
        self.iterations.clear()
        self.cache.clear()
        if not (pieces := [*own.give_up_streamed(), *pieces]):
            return own.share_at_hand
        n_resident = 0 if self._needs is Needs.ONE_PASS else len(pieces)
        n_rows = pieces[0].matrix.shape[0] if self._rows is None else len(self._rows)
        column_bytes = pieces[0].matrix.column_bytes(n_rows)
        if limit is not None and self._needs is not Needs.ONE_PASS:
            held, all_at_once = own.n_columns * column_bytes, self._needs is Needs.ALL_COLUMNS
            plan = memory.plan(pieces, n_rows, self.threads.count, limit, self.idle_bytes, held, all_at_once)
            n_resident, own.cache_limit, self.panel_bytes = plan
        own.load(pieces[:n_resident])
        own.stream(pieces[n_resident:])
        self.spare_bytes = memory.spare_for_passes(own.n_columns * column_bytes, limit)
        return own.share_at_hand

    def release(self, features: Indices) -> float:
        """Give up features that have gone to another worker. Then more of the others may stay in memory."""
        self.iterations.clear()
        self.columns.release(features)
        return self.adopt([])

    def run(self, requests: Sequence[Request[Any]]) -> list[Any]:
        wanted = [r.columns for r in requests if isinstance(r, ColumnRequest) and not r.is_pass]
        columns = np.concatenate(wanted) if wanted else None
        if any(held.in_turns for held in self.iterations.values()) or (
            columns is not None and not self.columns.can_hold(columns)
        ):
            return [self._run_in_turns(request) for request in requests]
        if columns is not None:
            self.columns.fetch(columns)
        if len(requests) < 2 * self.threads.count:
            return [request.run(self) for request in requests]
        return self.threads.map(lambda request: request.run(self), requests, eager=True)

    def _run_in_turns(self, request: Request[Any]) -> Any:
        """On as many of its columns at a time as can be at hand. An iteration arranges that itself."""
        if not isinstance(request, ColumnRequest) or request.is_pass:
            return request.run(self)
        if self.columns.can_hold(request.columns):
            self.columns.fetch(request.columns)
        elif not isinstance(request, Start):
            turns = self.columns.turns(len(request.columns))
            return request.merge([self._run_in_turns(request.part(turn)) for turn in turns], turns)
        return request.run(self)

    def close(self) -> None:
        self.threads.close()
        self.iterations.clear()
        self.cache.clear()
        del self.columns
