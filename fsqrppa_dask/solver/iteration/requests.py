"""Start the β step on the workers, run it, and read its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np

from ..._types import Array, Floats, Indices, Mask
from ...blocks import DenseBlock, GenotypeBlock, panels
from ...engine.columns import OwnColumns
from ...engine.requests import Continuation, Start, in_order
from ...engine.threads import WORTH_A_THREAD
from ...engine.worker import Parts, Worker
from ..tuning import TUNING
from .beta_step import Columns, Move, PanelPart, Reply, RunPart
from .grams import RUN
from .group_step import GroupPart, GroupTerms
from .ridge_step import RidgePart


class Part(Protocol):
    beta: Floats

    def step(self, theta_change: Array, move: Move) -> Reply: ...


@dataclass(eq=False)
class StartSteps(Start):
    """Copy X[rows, columns] into panels, one for each thread that it is worth."""

    mean: Floats
    table: Columns
    groups: GroupTerms
    rows: Indices
    weights: Floats

    def part(self, positions: Indices) -> "StartSteps":
        table, groups = self.table.take(positions), self.groups.take(positions)
        return replace(self, columns=self.columns[positions], mean=self.mean[positions], table=table, groups=groups)

    def run(self, worker: Worker) -> float:
        own, columns, rows = worker.columns, self.columns, self.rows
        size = own.cost(columns) * len(rows) / (rows[-1] + 1)
        if self._restarts(worker.iterations.get(self.handle)):
            return float(size)
        worker.iterations.pop(self.handle, None)
        cost = min(size, TUNING.bytes_an_entry * len(columns) * len(rows))
        room = worker.panel_bytes - sum(held.cost for held in list(worker.iterations.values()))
        if (own.can_hold(columns) and cost <= room) or self.groups.radius.any():  # a group cannot be split
            if not own.can_hold(columns):
                own.fetch(columns)
            parts, positions = self.build(worker, cost)
            worker.iterations[self.handle] = Parts(parts, positions, cost, extent=(columns, rows))
            return float(size)
        turns = own.turns(len(columns), max(room, worker.panel_bytes / 4))
        worker.iterations[self.handle] = Parts([Turn(self.part(at), worker) for at in turns], turns, 0, in_turns=True)
        return np.inf

    def _restarts(self, held: Parts[Any] | None) -> bool:
        """Along the path of a ridge, every α has the same panels."""
        if held is None or held.extent is None or not all(isinstance(part, RidgePart) for part in held.parts):
            return False
        if not all(map(np.array_equal, held.extent, (self.columns, self.rows))) or not self._ridged().all():
            return False
        for part, at in zip(held.parts, held.positions, strict=True):
            part.start_from(self.table.take(at))
        return True

    def _ridged(self) -> Mask:
        return (self.table.l1 == 0) & (self.table.l2 >= TUNING.strong_ridge * self.weights.sum())

    def build(self, worker: Worker, cost: float) -> tuple[list[PanelPart], list[Indices]]:
        """Parts for columns that are at hand, and the positions of each one's columns."""
        own, columns, grouped, ridged = worker.columns, self.columns, self.groups.radius > 0, self._ridged()
        count = int(np.clip(cost / WORTH_A_THREAD, 1, worker.threads.count))
        kinds = [kind for mask in (ridged, ~ridged & ~grouped) for kind in _by_type(own, columns, np.flatnonzero(mask))]
        jobs = [job for kind in kinds for job in _split_runs(kind, count)]
        jobs += _split_groups(np.flatnonzero(grouped), self.groups.group, count)

        def build(job: Indices) -> tuple[PanelPart, Indices]:
            panel, order = _panel(own, columns[job], self.mean[job], self.rows)
            if grouped[(at := job[order])[0]]:
                return GroupPart(panel, self.table.take(at), self.groups.take(at), self.weights), at
            return (RidgePart if ridged[at[0]] else RunPart)(panel, self.table.take(at), self.weights), at

        built = worker.threads.map(build, jobs)
        return [part for part, _ in built], [at for _, at in built]


class Turn:
    """Columns whose panels are made anew for every step, because those of all turns do not fit in memory."""

    def __init__(self, start: StartSteps, worker: Worker) -> None:
        worker.columns.fetch(start.columns)
        self._start, self._worker = start, worker
        self._parts, self._positions = start.build(worker, np.inf)
        for part in self._parts:
            part.drop_panel()

    @property
    def beta(self) -> Floats:
        return in_order([part.beta for part in self._parts], self._positions)

    def step(self, theta_change: Array, move: Move) -> Reply:
        start, own = self._start, self._worker.columns

        def of_part(number: int) -> Reply:
            part, at = self._parts[number], self._positions[number]
            part.take_panel(_panel(own, start.columns[at], start.mean[at], start.rows)[0])
            reply = part.step(theta_change, move)
            part.drop_panel()
            return reply

        own.fetch(start.columns)
        return reduce(Reply.plus, self._worker.threads.map(of_part, range(len(self._parts))))


@dataclass(eq=False)
class Step(Continuation[Reply]):
    """The only request of an iteration: one n-vector each way."""

    theta_change: Array
    move: Move
    is_sum = True

    def run(self, worker: Worker) -> Reply:
        held: Parts[Part] = worker.iterations[self.handle]
        if len(held.parts) == 1:
            return held.parts[0].step(self.theta_change, self.move)
        replies = worker.threads.map(lambda p: p.step(self.theta_change, self.move), held.parts, held.cost, eager=True)
        return self.merge(replies, ())

    def merge(self, replies: Sequence[Reply], positions: Sequence[Indices]) -> Reply:
        return reduce(Reply.plus, replies)


class Coefficients(Continuation[Floats]):
    def run(self, worker: Worker) -> Floats:
        held: Parts[Part] = worker.iterations[self.handle]
        return in_order([part.beta for part in held.parts], held.positions)

    def merge(self, replies: Sequence[Floats], positions: Sequence[Indices]) -> Floats:
        return in_order(replies, positions)


def _panel(own: OwnColumns, columns: Indices, mean: Floats, rows: Indices) -> tuple[panels.Panel, Indices]:
    """A panel, and the order in which it has `columns`. Those of blocks of several types all become dense."""
    shares = own.shares(columns, split=False)
    order = np.concatenate([share.positions for share in shares])
    if len(packed := [(s.block, s.slots) for s in shares if isinstance(s.block, GenotypeBlock)]) == len(shares):
        return GenotypeBlock.joint_panel(packed, mean[order], rows), order
    parts: list[panels.Panel] = []
    mixed = len({type(share.block) for share in shares}) > 1
    for block, slots, at in shares:
        if mixed and not isinstance(block, DenseBlock):
            dense = DenseBlock(block.values(slots, mean[at], rows))
            parts.append(dense.panel(np.arange(len(at)), np.zeros(len(at)), np.arange(len(rows))))
        else:
            parts.append(block.panel(slots, mean[at], rows))
    return panels.join(parts), order


def _by_type(own: OwnColumns, columns: Indices, positions: Indices) -> list[Indices]:
    """`positions` of `columns`, by the type of their block."""
    kinds: dict[type, list[Indices]] = {}
    for share in own.shares(columns[positions], split=False):
        kinds.setdefault(type(share.block), []).append(positions[share.positions])
    return [np.concatenate(parts) for parts in kinds.values()]


def _split_runs(positions: Indices, count: int) -> list[Indices]:
    """At most `count` parts of whole runs."""
    size = -(-len(positions) // (count * RUN)) * RUN
    return [positions[first : first + size] for first in range(0, len(positions), size)]


def _split_groups(positions: Indices, group: Indices, count: int) -> list[Indices]:
    """At most `count` parts of whole groups."""
    _, member_of, sizes = np.unique(group[positions], return_inverse=True, return_counts=True)
    part = ((np.cumsum(sizes) - sizes) * count // max(len(positions), 1))[member_of]
    return [positions[part == number] for number in np.unique(part)]
