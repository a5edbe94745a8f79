"""Copies of the few columns that one trait works on, from the workers that own them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._types import Indices
from ..blocks import Block, ColumnBlock
from ..penalties import find
from .columns import OwnColumns, resident
from .requests import Broadcast
from .threads import Threads
from .worker import Worker

T = TypeVar("T")

Loan = list[tuple[Indices, ColumnBlock]]


@dataclass(eq=False)
class Lend(Broadcast[Loan]):
    wanted: Indices

    def run(self, worker: Worker) -> Loan:
        own = self.wanted[find(self.wanted, worker.columns.features)[1]]
        return worker.columns.visit(own, lambda block, places, at: (own[at], block.take(places)))[0]

    def merge(self, replies: Sequence[Loan], positions: Sequence[Indices]) -> Loan:
        return [part for reply in replies for part in reply]


class BorrowedColumns(OwnColumns):
    """It has a shelf for each type of block, in no order, so it serves no pass."""

    def __init__(
        self, n_features: int, threads: Threads, borrow: Callable[[Lend], Loan], column_bytes: float, room: float
    ) -> None:
        super().__init__(n_features, None, threads)
        self._borrow, self._column_bytes = borrow, column_bytes
        self.cache_limit = int(min(room / column_bytes, n_features))

    def fetch(self, columns: Indices) -> None:
        if not (is_absent := self._slot[columns] < 0).any():
            return
        absent = np.unique(columns[is_absent])
        if self.n_columns + len(absent) > self.cache_limit:
            self._keep_only(np.unique(columns[~is_absent]))
        if self.n_columns + len(absent) > self.cache_limit:
            raise MemoryError(f"One worker has room for {self.cache_limit:,} of the columns that are in use.")
        self._shelve(self._borrow(Lend(absent)))

    def visit(
        self, columns: Indices, function: Callable[[Block, Indices, Indices], T]
    ) -> tuple[list[T], list[Indices]]:
        self.fetch(columns)
        return self.map_shares(columns, lambda share: function(*share), self.cost(columns))

    def _keep_only(self, columns: Indices) -> None:
        kept = [(columns[at], block.take(slots)) for block, slots, at in self.shares(columns, split=False)]
        self._shelves, self._slot[:] = [], -1
        self._shelve(kept)

    def _shelve(self, loan: Loan) -> None:
        for features, block in loan:
            kinds = [type(shelf.block) for shelf in self._shelves]
            if type(block) not in kinds:
                self._shelves.append(resident(features[:0], block.take(features[:0])))
            shelf = self._shelves[number := [*kinds, type(block)].index(type(block))]
            assert shelf.block is not None
            self._shelf_of[features], self._slot[features] = number, shelf.block.n_cols + np.arange(len(features))
            shelf.block.extend(block)
            shelf.features = np.concatenate([shelf.features, features])
