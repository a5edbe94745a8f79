"""What the driver may ask of the workers. A request carries its own work, so the engine knows none by name."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, NewType, Self, TypeVar

import numpy as np

from .._types import Array, Floats, Indices
from .threads import Threads

if TYPE_CHECKING:
    from .worker import Worker

R = TypeVar("R")
P = TypeVar("P")

Handle = NewType("Handle", int)
"""Names what the workers keep for one problem between requests."""
_HANDLES = itertools.count()


def new_handle() -> Handle:
    return Handle(next(_HANDLES))


class IterationLostError(Exception):
    """The workers no longer hold this iteration, because blocks have moved. Start it again."""


class Parts(NamedTuple, Generic[P]):
    """An iteration under way. Each part holds the coefficients at its `positions` among the iteration's columns."""

    parts: list[P]
    positions: list[Indices]
    cost: float
    """Roughly the bytes that a step reads."""
    in_turns: bool = False
    """Whether each part brings its columns to hand for every step, one after another."""

    @staticmethod
    def join(shares: Sequence["Parts[P]"], positions: Sequence[Indices]) -> "Parts[P]":
        """From those of several workers, whose columns stand at `positions`."""
        places = [where[at] for share, where in zip(shares, positions, strict=True) for at in share.positions]
        return Parts([part for share in shares for part in share.parts], places, sum(share.cost for share in shares))


class Site:
    """A place where iterations run: a worker, or the driver for one that is too small to repay round trips."""

    def __init__(self, n_threads: int) -> None:
        self.threads = Threads(n_threads)
        self.iterations: dict[Handle, Parts[Any]] = {}
        self.cache: dict[Handle, Any] = {}
        """What a request can compute again if it is gone. It is emptied when blocks move."""


class _Mergeable(ABC, Generic[R]):
    @abstractmethod
    def merge(self, replies: Sequence[R], positions: Sequence[Indices]) -> R:
        """One reply from those of the workers, which held the columns at `positions`."""


@dataclass(eq=False)
class ColumnRequest(_Mergeable[R]):
    """Work that is done wherever the features `columns` are held. Neither it nor its reply is changed afterwards."""

    columns: Indices
    is_pass: ClassVar[bool] = False
    """Whether it visits blocks in turn. Otherwise streamed columns are first brought to hand."""

    @abstractmethod
    def part(self, positions: Indices) -> Self:
        """The request for the worker that holds the columns at `positions`."""

    @abstractmethod
    def run(self, worker: "Worker") -> R: ...


@dataclass(eq=False)
class Start(ColumnRequest[float]):
    """Begins an iteration, in place of the handle's last one. The reply is its size in bytes."""

    handle: Handle
    portable: bool
    """Whether it may be moved to the driver."""

    def merge(self, replies: Sequence[float], positions: Sequence[Indices]) -> float:
        return sum(replies)


@dataclass(eq=False)
class Continuation(_Mergeable[R]):
    """Goes on with an iteration, wherever that runs. It may be answered with `IterationLostError`."""

    handle: Handle
    is_sum: ClassVar[bool] = False
    """Whether replies merge without their positions, so that workers can merge them on the way."""

    @abstractmethod
    def run(self, site: Site) -> R: ...


class Finish(Continuation[None]):
    """Frees what is kept under a handle."""

    def run(self, site: Site) -> None:
        site.iterations.pop(self.handle, None)
        site.cache.pop(self.handle, None)

    def merge(self, replies: Sequence[None], positions: Sequence[Indices]) -> None:
        return None


Request = ColumnRequest[R] | Continuation[R]


def in_order(parts: Sequence[Array], positions: Sequence[Indices]) -> Floats:
    """Put together arrays that have a row for each column at their `positions`."""
    whole = np.empty((sum(map(len, positions)), *parts[0].shape[1:]))
    for part, where in zip(parts, positions, strict=True):
        whole[where] = part
    return whole
