"""The columns that one worker owns: where each lies, and bringing those not at hand."""

import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._types import Indices
from ..blocks import Block, ColumnBlock, GenotypeBlock
from ..data.matrix import Piece
from .threads import WORTH_A_THREAD, Threads

T = TypeVar("T")

_COPY_BYTES = 2**23
"""Copies this small reuse their temporary memory."""


class Share(NamedTuple):
    """Some of the columns that were asked for, all in one block."""

    block: ColumnBlock
    slots: Indices
    """Their places in the block."""
    positions: Indices
    """Their places in the request."""


@dataclass
class _Shelf:
    """The ascending columns `features`. A pass gets them from `scan`; those at hand are in `block`."""

    features: Indices
    scan: Callable[[], Block]
    block: ColumnBlock | None
    partial: bool
    """Whether `block` is only a cache: the others are streamed, or lie in a row-major matrix."""
    piece: Piece | None = None
    """What is streamed."""


def resident(features: Indices, block: Block) -> _Shelf:
    at_hand = block if isinstance(block, ColumnBlock) else None
    return _Shelf(features, lambda: block, at_hand, at_hand is None)


def _block_of(own: "OwnColumns", piece: Piece) -> Block:
    return own.read(piece)


class OwnColumns:
    def __init__(self, n_features: int, rows: Indices | None, threads: Threads) -> None:
        self._rows, self._threads = rows, threads
        self._shelves: list[_Shelf] = []
        self._shelf_of = np.full(n_features, -1, np.int32)
        self._slot = np.full(n_features, -1, np.intp)
        self._last_used = np.zeros(n_features, np.int64)
        self._clock = 0
        self._column_bytes = 1.0
        self.cache_limit = n_features
        """Columns of streamed pieces to keep."""
        self.n_streamed = 0
        self.n_read = 0
        """Pieces so far, with repeats."""
        self.n_scans = 0
        self.on_read: Callable[[int], None] = lambda _: None
        self._counting = threading.Lock()

    def load(self, pieces: Sequence[Piece]) -> None:
        """Read pieces and keep them."""
        pieces = sorted(pieces, key=lambda piece: piece.features[0])
        size = max(-(-len(pieces) // (4 * self._threads.count)), 1)
        for shelves in self._threads.map(self._read, [pieces[i : i + size] for i in range(0, len(pieces), size)]):
            for shelf in shelves:
                self._add(shelf)

    def stream(self, pieces: Sequence[Piece]) -> None:
        """Take pieces on, to be read again at every pass."""
        for piece in pieces:
            self._add(_Shelf(piece.features, partial(_block_of, weakref.proxy(self), piece), None, True, piece))
            self.n_streamed += len(piece.features)

    def read(self, piece: Piece) -> Block:
        block = piece.block(self._rows)
        with self._counting:
            self._column_bytes = max(self._column_bytes, block.nbytes / block.n_cols)
            self.n_read += 1
            self.on_read(self.n_read)
        return block

    def give_up_streamed(self) -> list[Piece]:
        pieces = [shelf.piece for shelf in self._shelves if shelf.piece is not None]
        if pieces:
            self.release(np.concatenate([piece.features for piece in pieces]))
        return pieces

    def release(self, features: Indices) -> None:
        """Give up features that have gone to another worker."""
        shelves, self._shelves = self._shelves, []
        self._slot[features] = self._shelf_of[features] = -1
        vars(self).pop("features", None)
        while shelves:
            shelf = shelves.pop(0)
            kept = np.flatnonzero(self._shelf_of[shelf.features] >= 0)
            if len(kept) == len(shelf.features):
                self._shelf_of[shelf.features] = len(self._shelves)
                self._shelves.append(shelf)
            elif shelf.piece is not None:
                self.n_streamed -= len(shelf.features)
                self.stream([shelf.piece.only(shelf.features[kept])] if len(kept) else [])
            elif len(kept):
                self._add(resident(shelf.features[kept], shelf.scan().take(kept)))

    @property
    def share_at_hand(self) -> float:
        """The share of any evenly spread set of our columns that can be at hand at once."""
        return min(self.cache_limit / self.n_streamed, 1.0) if self.n_streamed else 1.0

    @property
    def n_columns(self) -> int:
        return sum(len(shelf.features) for shelf in self._shelves)

    @cached_property
    def features(self) -> Indices:
        """All that we own, ascending."""
        return np.flatnonzero(self._shelf_of >= 0)

    def resident_blocks(self) -> list[ColumnBlock]:
        """All the blocks, if all our columns are at hand; otherwise none."""
        blocks = [shelf.block for shelf in self._shelves if shelf.block is not None and not shelf.partial]
        return blocks if len(blocks) == len(self._shelves) else []

    def scan(self, function: Callable[[Block, Indices], T]) -> tuple[list[T], list[Indices]]:
        """A pass: `function` of each block and the places of its columns among our `features`."""
        self.n_scans += 1
        positions = [np.searchsorted(self.features, shelf.features) for shelf in self._shelves]
        jobs = list(zip(self._shelves, positions, strict=True))
        cost = np.inf if self.n_streamed else self.cost(self.features)
        return self._threads.map(lambda job: function(job[0].scan(), job[1]), jobs, cost), positions

    def visit(
        self, columns: Indices, function: Callable[[Block, Indices, Indices], T]
    ) -> tuple[list[T], list[Indices]]:
        """Part of a pass: `function` of each block that has any of `columns`, and their places in it and in those."""
        shelf_of = self._shelf_of[columns]
        positions = [np.flatnonzero(shelf_of == number) for number in np.unique(shelf_of)]

        def of_shelf(at: Indices) -> T:
            shelf = self._shelves[shelf_of[at[0]]]
            return function(shelf.scan(), np.searchsorted(shelf.features, columns[at]), at)

        return self._threads.map(of_shelf, positions), positions

    def map_shares(
        self, columns: Indices, function: Callable[[Share], T], cost: float
    ) -> tuple[list[T], list[Indices]]:
        """`function` of each share of `columns`, which are at hand, and its positions. It reads `cost` bytes."""
        shares = self.shares(columns, split=cost > 2 * WORTH_A_THREAD)
        return self._threads.map(function, shares, cost), [share.positions for share in shares]

    def cost(self, columns: Indices) -> float:
        """Roughly the bytes that a product with `columns` reads."""
        return len(columns) * self._column_bytes

    def shares(self, columns: Indices, split: bool) -> list[Share]:
        """`columns` by block, in the order given; if `split`, in jobs small enough to keep all threads busy."""
        shelf_of, most = self._shelf_of[columns], len(columns) + 1
        order, slots = shelf_of.argsort(kind="stable"), self._slot[columns]
        if split and self._threads.count > 1:
            most = int(max(len(columns) / (2 * self._threads.count), WORTH_A_THREAD / self._column_bytes)) + 1
        shares, start = [], 0
        for shelf, count in zip(self._shelves, np.bincount(shelf_of).tolist(), strict=False):
            for first in range(start, start + count, most):
                positions = order[first : min(first + most, start + count)]
                assert shelf.block is not None
                shares.append(Share(shelf.block, slots[positions], positions))
            start += count
        return shares

    def can_hold(self, columns: Indices) -> bool:
        """Whether all can be at hand at once."""
        if not self.n_streamed or len(columns) <= self.cache_limit:
            return True
        is_streamed = np.array([shelf.piece is not None for shelf in self._shelves])
        return len(np.unique(columns[is_streamed[self._shelf_of[columns]]])) <= self.cache_limit

    def turns(self, count: int, most_bytes: float = np.inf) -> list[Indices]:
        """The positions of `count` columns, in parts that can each be at hand."""
        width = min(self.cache_limit if self.n_streamed else count, most_bytes / self._column_bytes, count)
        return np.array_split(np.arange(count), -(-count // max(int(width), 1)))

    def fetch(self, columns: Indices) -> None:
        """Bring `columns` to hand, dropping the least recently used when the cache is full."""
        self._clock += 1
        self._last_used[columns] = self._clock
        absent = columns[self._slot[columns] < 0]
        if not len(absent):
            return
        absent = np.unique(absent)
        if self.n_streamed:
            self._evict(len(absent))
        shelf_of = self._shelf_of[absent]
        self._threads.map(lambda s: self._bring(self._shelves[s], absent[shelf_of == s]), list(np.unique(shelf_of)))

    def _bring(self, shelf: _Shelf, features: Indices) -> None:
        source, places = shelf.scan(), np.searchsorted(shelf.features, features)
        if shelf.block is None:
            shelf.block = source.take(places[:0])
            if shelf.piece is None:
                shelf.block.reserve(source.n_cols)  # pages cost nothing until they are written
        for part in np.array_split(places, int(self.cost(places) / _COPY_BYTES) + 1):
            shelf.block.extend(source.take(part))
        self._slot[features] = np.arange(shelf.block.n_cols - len(features), shelf.block.n_cols)

    def _evict(self, incoming: int) -> None:
        caches = [shelf for shelf in self._shelves if shelf.partial and shelf.block is not None]
        is_cache = np.array([shelf.partial for shelf in self._shelves])
        cached = np.flatnonzero((self._slot >= 0) & is_cache[self._shelf_of])
        idle = cached[self._last_used[cached] < self._clock]
        excess = len(cached) + incoming - self.cache_limit
        if excess <= 0:
            return
        self._slot[idle[np.argsort(self._last_used[idle], kind="stable")[:excess]]] = -1
        for shelf in caches:
            assert shelf.block is not None
            kept = shelf.features[self._slot[shelf.features] >= 0]
            shelf.block = shelf.block.take(self._slot[kept])
            self._slot[kept] = np.arange(len(kept))

    def _read(self, pieces: Sequence[Piece]) -> list[_Shelf]:
        """Packed pieces are small, so they share a shelf and with it the cost of each call."""
        shelves: list[_Shelf] = []
        shared = None
        for piece in pieces:
            block = self.read(piece)
            if shared is not None and isinstance(block, GenotypeBlock) and piece.features[0] > shared.features[-1]:
                assert shared.block is not None
                shared.block.extend(block)
                shared.features = np.concatenate([shared.features, piece.features])
                continue
            shelves.append(resident(piece.features, block))
            if isinstance(block, GenotypeBlock):
                block.reserve(sum(len(piece.features) for piece in pieces))
                shared = shelves[-1]
        return shelves

    def _add(self, shelf: _Shelf) -> None:
        vars(self).pop("features", None)
        self._shelf_of[shelf.features] = len(self._shelves)
        self._slot[shelf.features] = -1 if shelf.partial else np.arange(len(shelf.features))
        self._shelves.append(shelf)
