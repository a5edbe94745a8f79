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
            self.columns, lambda share: self._of(*share), worker.columns.cost(self.columns)
        )
        return self.merge(*shares)

    def merge(self, replies: Sequence[Survey], positions: Sequence[Indices]) -> Survey:
        products, present, tallies = zip(*replies, strict=True)
        return Survey(reduce(np.add, products), reduce(np.add, present), in_order(tallies, positions))

    def _of(self, block: ColumnBlock, slots: Indices, at: Indices) -> Survey:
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


class ApplyInPassing(Apply):
    """The same for blocks that are read for this alone."""

    is_pass = True

    def run(self, worker: Worker) -> Survey:
        sums: list[Floats] = []
        lock = Lock()

        def of_block(block: Block, places: Indices, at: Indices) -> Floats:
            *own, tallies = self._of(block.take(places), np.arange(len(at)), at)
            with lock:  # or each block's vectors would be held to the end
                sums[:] = [total + part for total, part in zip(sums, own, strict=True)] if sums else own
            return tallies

        tallies = in_order(*worker.columns.visit(self.columns, of_block))
        return Survey(sums[0], sums[1], tallies)


def survey(matrix: Matrix, request: ApplyInPassing, resources: Resources) -> Survey:
    """Only blocks that hold one of the request's columns are read."""
    n = matrix.shape[0]
    if not len(request.columns):
        return nothing_to_survey(request, n)
    wanted = np.zeros(matrix.shape[1], bool)
    wanted[request.columns] = True
    with start_engine(matrix, one_pass(matrix), resources, wanted) as engine:
        (found,) = engine.run([request])
    if not (finite := np.isfinite(found.products).all(axis=0)).all():
        raise ValueError(f"X holds an infinite value in row {np.argmin(finite)}. Use NaN for missing values.")
    return found


def nothing_to_survey(request: Apply, n_rows: int) -> Survey:
    tallies = np.zeros((0, len(request.rows), len(Tally._fields)))
    return Survey(np.zeros((request.coef.shape[1], n_rows)), np.zeros((request.gauges.shape[1], n_rows)), tallies)
