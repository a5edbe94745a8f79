"""X β, block by block, wherever X is; and in the same visit a survey of the values that it rests on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from threading import Lock
from typing import NamedTuple, Self

import numpy as np

from .._types import Floats, Indices, Mask
from ..blocks import Block, ColumnBlock
from ..blocks.tally import Tally, tally
from ..data.matrix import Matrix
from ..engine.base import Resources
from ..engine.requests import ColumnRequest, in_order
from ..engine.starting import one_pass, start_engine
from ..engine.worker import Worker
from ..penalties import find


class Survey(NamedTuple):
    products: Floats
    """A row for each score, with a value for each person."""
    present: Floats
    """For each of the `gauges`, its sum over the columns in which a person has a value."""
    tallies: Floats
    """Columns × sets of rows × the fields of `Tally`."""

    def tally(self, rows: int) -> Tally:
        return Tally(*self.tallies[:, rows].T)


@dataclass(eq=False)
class Apply(ColumnRequest[Survey]):
    """The centred columns times each column of `coef`, and a tally of the `watched` ones in each set of `rows`."""

    mean: Floats
    coef: Floats
    gauges: Floats
    watched: Mask
    rows: Sequence[Indices]

    def part(self, positions: Indices) -> Self:
        own = {name: getattr(self, name)[positions] for name in ("columns", "mean", "coef", "gauges", "watched")}
        return replace(self, **own)

    def run(self, worker: Worker) -> Survey:
        shares = worker.columns.map_shares(
            self.columns, lambda share: self.of(*share), worker.columns.cost(self.columns)
        )
        return self.merge(*shares)

    def merge(self, replies: Sequence[Survey], positions: Sequence[Indices]) -> Survey:
        products, present, tallies = zip(*replies, strict=True)
        return Survey(reduce(np.add, products), reduce(np.add, present), in_order(tallies, positions))

    def of(self, block: ColumnBlock, slots: Indices, at: Indices) -> Survey:
        def combine(mean: Floats, coefs: Floats) -> Floats:
            out = np.zeros((coefs.shape[1], block.n_rows))
            for total, coef in zip(out, coefs.T, strict=True):
                if len(used := np.flatnonzero(coef)):
                    total += block.combine(slots[used], mean[used], coef[used])
            return out

        mean, gauges, watched = self.mean[at], self.gauges[at], self.watched[at]
        tallies = np.zeros((len(at), len(self.rows), len(Tally._fields)))
        for k, rows in enumerate(self.rows):
            tallies[watched, k] = tally(block, slots[watched], rows).T
        with np.errstate(invalid="ignore"):  # an infinite value is reported later
            return Survey(combine(mean, self.coef[at]), combine(mean - 1, gauges) - combine(mean, gauges), tallies)


@dataclass(eq=False)
class ApplyInPassing(ColumnRequest[list[Survey]]):
    """Several of those, on blocks that are read for this alone. Its ascending columns are those of them all."""

    each: Sequence[Apply]
    n_rows: int
    is_pass = True

    def part(self, positions: Indices) -> "ApplyInPassing":
        columns = self.columns[positions]
        each = [one.part(np.flatnonzero(find(one.columns, columns)[1])) for one in self.each]
        return ApplyInPassing(columns, each, self.n_rows)

    def run(self, worker: Worker) -> list[Survey]:
        found, lock = [nothing_to_survey(one, self.n_rows) for one in self.each], Lock()

        def of_block(block: Block, places: Indices, at: Indices) -> None:
            taken = block.take(places)
            for one, total in zip(self.each, found, strict=True):
                slots, is_here = find(one.columns, self.columns[at])
                if len(slots):
                    products, present, total.tallies[is_here] = one.of(taken, slots, np.flatnonzero(is_here))
                    with lock, np.errstate(invalid="ignore"):  # or each block's vectors would be held to the end
                        total.products[:] += products
                        total.present[:] += present

        worker.columns.visit(self.columns, of_block)
        return found

    def merge(self, replies: Sequence[list[Survey]], positions: Sequence[Indices]) -> list[Survey]:
        return [
            one.merge(parts, [np.flatnonzero(find(one.columns, self.columns[at])[1]) for at in positions])
            for one, *parts in zip(self.each, *replies, strict=True)
        ]


def survey(matrix: Matrix, requests: Sequence[Apply], resources: Resources) -> list[Survey]:
    """Only blocks that hold a column of one of the requests are read, and those once."""
    n, wanted = matrix.shape[0], np.zeros(matrix.shape[1], bool)
    for request in requests:
        wanted[request.columns] = True
    if not wanted.any():
        return [nothing_to_survey(request, n) for request in requests]
    with start_engine(matrix, one_pass(matrix), resources, wanted) as engine:
        found: list[Survey] = engine.run([ApplyInPassing(np.flatnonzero(wanted), requests, n)])[0]
    for one in found:
        if not (finite := np.isfinite(one.products).all(axis=0)).all():
            raise ValueError(f"X holds an infinite value in row {np.argmin(finite)}. Use NaN for missing values.")
    return found


def nothing_to_survey(request: Apply, n_rows: int) -> Survey:
    tallies = np.zeros((len(request.columns), len(request.rows), len(Tally._fields)))
    return Survey(np.zeros((request.coef.shape[1], n_rows)), np.zeros((request.gauges.shape[1], n_rows)), tallies)
