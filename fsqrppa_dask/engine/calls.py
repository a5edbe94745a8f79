"""What passes between the coordinator and the workers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Floats, Indices
from ..data.matrix import Piece
from .threads import Threads


class Call(NamedTuple):
    """A method of `Worker` to run wherever the features `columns` are held.

    Each worker gets its own part of `columns` and of the arrays `by_column`, then all of `shared`.
    A method `start…` begins an iteration, and a call without columns goes on with it.
    """

    method: str
    columns: Indices | None
    by_column: tuple[Array, ...] = ()
    shared: tuple[Any, ...] = ()
    portable: bool = False
    """Whether the iteration that this starts may be run in the driver, if it is too small to repay round trips."""

    @property
    def starts_iteration(self) -> bool:
        return self.method.startswith("start")

    @property
    def iteration(self) -> int:
        """The name of the iteration that this starts or goes on with: its first shared argument."""
        return int(self.shared[0])

    def part(self, positions: Indices) -> "Call":
        assert self.columns is not None
        return Call(self.method, self.columns[positions], tuple(a[positions] for a in self.by_column), self.shared)


class Reply(NamedTuple):
    """A result. Workers' replies merge: `by_column` is put together, `peak` is a maximum, the rest are sums."""

    by_column: Any = None
    vector: Any = None
    sums: Any = None
    peak: float = 0.0


def reduce(replies: Sequence[Reply]) -> Reply:
    """Merge everything but `by_column`."""
    if len(replies) == 1:
        return replies[0]
    vector, sums, peak = None, None, 0.0
    for reply in replies:
        vector, sums, peak = _add(vector, reply.vector), _add(sums, reply.sums), max(peak, reply.peak)
    return Reply(None, vector, sums, peak)


def merge(replies: Sequence[Reply], positions: Sequence[Indices]) -> Reply:
    """Merge the replies of those who held the columns at `positions` of a call."""
    merged = reduce(replies)
    if not replies or replies[0].by_column is None:
        return merged
    by_column: Floats = np.empty((sum(map(len, positions)), *replies[0].by_column.shape[1:]))
    for reply, where in zip(replies, positions, strict=True):
        by_column[where] = reply.by_column
    return merged._replace(by_column=by_column)


def _add(total: Array | None, term: Array | None) -> Array | None:
    return term if total is None else total if term is None else total + term


class Needs(Enum):
    """How much of X a job must have at hand, which decides whether it can be streamed."""

    ONE_PASS = auto()
    WORKING_SET = auto()
    ALL_COLUMNS = auto()


class IterationLostError(Exception):
    """The workers no longer hold this iteration, because blocks have moved. Start it again."""


class Engine(ABC):
    """Workers that hold the blocks of one X. Use it as a context manager: leaving frees their memory."""

    pieces: Sequence[Piece]
    threads: Threads
    """For the coordinator's own work."""
    column_limit: int
    """How many columns the workers can keep at hand between passes."""
    n_passes = 0
    """Products of all of X with θ so far. The fits that share one count it once."""

    @abstractmethod
    def run(self, calls: Sequence[Call]) -> Sequence[Reply | IterationLostError]:
        """One round trip."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
