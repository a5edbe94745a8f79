"""What the driver may ask of the workers. A request carries its own work, so the engine knows none by name."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from .._types import Array, Floats, Indices
from .worker import Handle, Worker

R = TypeVar("R")


class IterationLostError(Exception):
    """The workers no longer hold this iteration, because blocks have moved. Start it again."""


class Request(ABC, Generic[R]):
    """Neither it nor its reply is changed afterwards. Each of the three kinds goes to other workers."""

    is_pass: ClassVar[bool] = False
    """Whether it visits blocks in turn, and so needs no streamed column at hand."""

    @abstractmethod
    def run(self, worker: Worker) -> R: ...

    @abstractmethod
    def merge(self, replies: Sequence[R], positions: Sequence[Indices]) -> R:
        """One reply from those of the workers, which held the columns at `positions`."""


class Broadcast(Request[R]):
    """Work on all of each worker's own columns. Its replies merge without positions."""


@dataclass(eq=False)
class ColumnRequest(Request[R]):
    """Work that is done wherever the features `columns` are held."""

    columns: Indices

    @abstractmethod
    def part(self, positions: Indices) -> Self:
        """The request for the worker that holds the columns at `positions`."""


@dataclass(eq=False)
class Continuation(Request[R]):
    """Goes on with an iteration, wherever that runs. It may be answered with `IterationLostError`."""

    handle: Handle
    is_sum: ClassVar[bool] = False
    """Whether replies merge without their positions, so that workers can merge them on the way."""


@dataclass(eq=False)
class Start(ColumnRequest[float]):
    """Begins an iteration, in place of the handle's last one. The reply is its size in bytes."""

    handle: Handle
    portable: bool
    """Whether it may be moved to the driver."""

    def merge(self, replies: Sequence[float], positions: Sequence[Indices]) -> float:
        return sum(replies)


@dataclass(eq=False)
class Finish(Broadcast[None]):
    """Frees what is kept under some handles."""

    handles: Sequence[Handle]

    def run(self, worker: Worker) -> None:
        for kept in worker.iterations, worker.designs, worker.cache:
            for handle in self.handles:
                kept.pop(handle, None)

    def merge(self, replies: Sequence[None], positions: Sequence[Indices]) -> None:
        return None


def carry_out(worker: Worker, requests: Sequence[Request[Any]]) -> list[Any]:
    wanted = [r.columns for r in requests if isinstance(r, ColumnRequest) and not r.is_pass]
    columns = np.concatenate(wanted) if wanted else None
    in_turns = any(held.in_turns for held in worker.iterations.values())
    if in_turns or (columns is not None and not worker.columns.can_hold(columns)):
        return [_in_turns(worker, request) for request in requests]
    if columns is not None:
        worker.columns.fetch(columns)
    if len(requests) < 2 * worker.threads.count:
        return [request.run(worker) for request in requests]
    return worker.threads.map(lambda request: request.run(worker), requests, eager=True)


def _in_turns(worker: Worker, request: Request[Any]) -> Any:
    """On as many of its columns at a time as can be at hand. An iteration arranges that itself."""
    if not isinstance(request, ColumnRequest) or request.is_pass:
        return request.run(worker)
    if worker.columns.can_hold(request.columns):
        worker.columns.fetch(request.columns)
    elif not isinstance(request, Start):
        turns = worker.columns.turns(len(request.columns))
        return request.merge([_in_turns(worker, request.part(turn)) for turn in turns], turns)
    return request.run(worker)


def in_order(parts: Sequence[Array], positions: Sequence[Indices]) -> Floats:
    """Put together arrays that have a row for each column at their `positions`."""
    whole = np.empty((sum(map(len, positions)), *parts[0].shape[1:]))
    for part, where in zip(parts, positions, strict=True):
        whole[where] = part
    return whole
