"""The worker: it holds blocks of X and the coefficients that belong to them. Threads and Dask use this same class."""

import itertools
import secrets
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, NewType, TypeVar

import numpy as np

from .._runtime import memory_in_use
from .._types import Indices
from ..data.matrix import Piece
from ..penalties import Weighting
from . import memory
from .columns import OwnColumns
from .sharing import Claim
from .threads import Threads

P = TypeVar("P")

Handle = NewType("Handle", int)
"""Names what the workers keep between requests."""
_HANDLES = itertools.count(secrets.randbits(62))


def new_handle() -> Handle:
    return Handle(next(_HANDLES))


class Needs(Enum):
    """How much of X the work must have at hand, which decides whether it can be streamed."""

    ONE_PASS = auto()
    WORKING_SET = auto()
    ALL_COLUMNS = auto()


class Briefing(NamedTuple):
    """What every worker is told once."""

    n_features: int
    rows: Indices | None
    """The ascending rows of X to load; None for all."""
    needs: Needs
    weighting: Weighting = Weighting(np.empty(0))
    """For a fit. The features of a group go to one worker."""


class Parts(NamedTuple, Generic[P]):
    """An iteration under way. Each part holds the coefficients at its `positions` among the iteration's columns."""

    parts: list[P]
    positions: list[Indices]
    cost: float
    """Roughly the bytes that a step reads."""
    in_turns: bool = False
    """Whether each part brings its columns to hand for every step, one after another."""
    extent: tuple[Indices, Indices] | None = None
    """The features and rows of the panels, where another start may use them again."""

    @staticmethod
    def join(shares: Sequence["Parts[P]"], positions: Sequence[Indices]) -> "Parts[P]":
        """From those of several workers, whose columns stand at `positions`."""
        places = [where[at] for share, where in zip(shares, positions, strict=True) for at in share.positions]
        return Parts([part for share in shares for part in share.parts], places, sum(share.cost for share in shares))


class Worker:
    def __init__(self, briefing: Briefing, n_threads: int, limit: float | None) -> None:
        self.briefing, self.threads, self._limit = briefing, Threads(n_threads), limit
        self.columns = OwnColumns(briefing.n_features, briefing.rows, self.threads)
        self.iterations: dict[Handle, Parts[Any]] = {}
        self.designs: dict[Handle, Any] = {}
        self.cache: dict[Handle, Any] = {}
        """Both hold what a request can make again if it is gone, and are emptied when blocks move. A design is always
        kept until it is finished with, and the rest only as far as there is room."""
        self.spare_bytes = 0.0
        """What a pass may use for its products, and again for what it keeps for the next."""
        self.panel_bytes = np.inf
        """What the iterations may hold between them."""
        self.idle_bytes = 0.0 if limit is None else memory_in_use()
        self._claim = Claim(self.idle_bytes)

    def adopt(self, pieces: Sequence[Piece]) -> float:
        """Take on pieces, and plan anew for them and those that are streamed. Returns the `share_at_hand`."""
        own, limit, (_, rows, needs, _) = self.columns, self._limit, self.briefing
        self._forget()
        if not (pieces := [*own.give_up_streamed(), *pieces]):
            return own.share_at_hand
        n_resident = 0 if needs is Needs.ONE_PASS else len(pieces)
        n_rows = pieces[0].matrix.shape[0] if rows is None else len(rows)
        column_bytes = pieces[0].matrix.column_bytes(n_rows)
        if limit is not None and needs is not Needs.ONE_PASS:
            held, all_at_once = own.n_columns * column_bytes, needs is Needs.ALL_COLUMNS

            def plan(in_use: float) -> tuple[memory.Plan, float]:
                made = memory.plan(pieces, n_rows, self.threads.count, limit, in_use, held, all_at_once)
                return made, held + memory.claimed_by(made, pieces, n_rows, self.threads.count)

            n_resident, own.cache_limit, self.panel_bytes = self._claim.plan(plan)
        own.load(pieces[:n_resident])
        own.stream(pieces[n_resident:])
        self.spare_bytes = memory.spare_for_passes(own.n_columns * column_bytes, limit)
        return own.share_at_hand

    def release(self, features: Indices) -> float:
        """Give up features that have gone to another worker. Then more of the others may stay in memory."""
        self._forget()
        self.columns.release(features)
        return self.adopt([])

    def runs_whole(self, handle: Handle) -> bool:
        return handle in self.iterations and not any(parts.in_turns for parts in self.iterations.values())

    def close(self) -> None:
        self.threads.close()
        self._forget()
        del self.columns
        self._claim.end()

    def _forget(self) -> None:
        for kept in self.iterations, self.designs, self.cache:
            kept.clear()
