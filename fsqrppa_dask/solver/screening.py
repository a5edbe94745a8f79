"""The pass that checks θ against all features. Workers reduce Xᵀθ where it is made, so no p-vector comes back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices, Mask
from ..blocks import Block
from ..engine.requests import ColumnRequest, Handle
from ..engine.worker import Worker
from ..penalties import Excess, Penalty, ScaledFamily, Strength, find
from .certificate import excess_of
from .polygenic import stretch_sums
from .problem import Point, Problem
from .scheduling import SharedPass, Steps
from .working_set import nearest


class Query(NamedTuple):
    theta: Floats
    strength: Strength
    length: int
    """Of the shortlist, which is made if a column beyond the candidates violates its bound."""
    always_list: bool
    spread: bool = False
    """Whether to sum Xᵀθ and its squares over stretches of the features."""


class Shortlist(NamedTuple):
    """The columns nearest to entering the model, ascending and in whole groups, with their |x_jᵀθ|."""

    columns: Indices = np.empty(0, np.intp)
    size: Floats = np.empty(0)

    def join(self, other: "Shortlist") -> "Shortlist":
        """A column that is in both keeps its larger size."""
        if not len(self.columns) or not len(other.columns):
            return self if len(self.columns) else other
        columns, places = np.unique(np.concatenate([self.columns, other.columns]), return_inverse=True)
        np.maximum.at(size := np.zeros(len(columns)), places, np.concatenate([self.size, other.size]))
        return Shortlist(columns, size)


class Finding(NamedTuple):
    excess: Excess
    shortlist: Shortlist
    sums: Floats
    """From `stretch_sums`, or empty."""

    def join(self, other: "Finding") -> "Finding":
        return Finding(self.excess.join(other.excess), self.shortlist.join(other.shortlist), self.sums + other.sums)


@dataclass(eq=False)
class Terms:
    """What a worker must know of its columns under one design and family. Levels share it."""

    mean: Floats
    scale: Floats
    shift: Floats
    at_one: Penalty
    eligible: Mask

    def take(self, at: Indices) -> "Terms":
        return Terms(self.mean[at], self.scale[at], self.shift[at], self.at_one.take(at), self.eligible[at])


@dataclass(eq=False)
class Screening(SharedPass):
    """The queries of one path."""

    handle: Handle
    terms: Terms
    candidates: Indices
    rounding: float
    queries: Sequence[Query]
    rough: bool
    """Whether six digits will do. What is then known of Xᵀθ must be freed before an exact pass."""

    @classmethod
    def together(cls, passes: Sequence["Screening"]) -> "Screen":
        n_features = len(passes[0].terms.mean)
        return Screen(np.arange(n_features), passes, n_features)


def screen(
    problem: Problem, terms: Terms, candidates: Indices, queries: Sequence[Query], rough: bool = False
) -> Steps[list[Finding]]:
    return (yield Screening(problem.handle, terms, candidates, problem.rounding, queries, rough))


def known_finding(problem: Problem, family: ScaledFamily, point: Point, query: Query) -> Finding:
    """Where every usable feature is a candidate, the point itself holds all that a pass would find."""
    penalty, columns = family.on(point.candidates, query.strength), point.candidates
    n_features, slack = len(problem.design.mean), penalty.slack(point.gradient)
    sums = stretch_sums(columns, n_features, point.gradient, slack) if query.spread else np.empty(0)
    return Finding(excess_of(problem, penalty, point.gradient), Shortlist(), sums)


class _Known(NamedTuple):
    """A θ, and its product with a worker's standardized columns."""

    theta: Floats
    gradient: Floats


@dataclass(eq=False)
class Screen(ColumnRequest[list[list[Finding]]]):
    paths: Sequence[Screening]
    n_features: int
    is_pass = True

    def part(self, positions: Indices) -> "Screen":
        terms = {shared: shared.take(positions) for shared in {path.terms for path in self.paths}}
        paths = [replace(path, terms=terms[path.terms]) for path in self.paths]
        return Screen(self.columns[positions], paths, self.n_features)

    def merge(self, replies: Sequence[list[list[Finding]]], positions: Sequence[Indices]) -> list[list[Finding]]:
        return [
            [reduce(Finding.join, parts) for parts in zip(*path, strict=True)] for path in zip(*replies, strict=True)
        ]

    def run(self, worker: Worker) -> list[list[Finding]]:
        findings, affordable = [], worker.spare_bytes / (8 * len(self.columns))
        for batch in self._batches(affordable):
            for path, gradients in zip(batch, self._gradients(worker, batch), strict=True):
                jobs = list(zip(path.queries, gradients, strict=True))
                findings.append(
                    worker.threads.map(partial(self._reduce, path), jobs, 16 * len(jobs) * len(self.columns))
                )
                if path.handle in worker.cache or len(worker.cache) < affordable:
                    worker.cache[path.handle] = _Known(path.queries[-1].theta, gradients[-1].copy())
        return findings

    def _batches(self, most_vectors: float) -> Iterator[list[Screening]]:
        batch: list[Screening] = []
        for path in self.paths:
            if batch and sum(len(other.queries) for other in [*batch, path]) > most_vectors:
                yield batch
                batch = []
            batch.append(path)
        yield batch

    def _gradients(self, worker: Worker, batch: list[Screening]) -> list[list[Floats]]:
        """Neighbouring θ differ in few rows, so X is multiplied with their differences, from the last one known."""
        starts: list[_Known] = [worker.cache.get(path.handle) or _Known(np.zeros(1), np.zeros(1)) for path in batch]
        changes = [_changes(start.theta, path.queries) for path, start in zip(batch, starts, strict=True)]
        vectors = np.array([change for own in changes for change in own if change is not None])
        counts = [sum(change is not None for change in own) for own in changes]
        products = np.empty((len(vectors), len(self.columns)))

        def multiply(block: Block, at: Indices) -> None:
            means = np.repeat([path.terms.mean[at] for path in batch], counts, axis=0)
            correlate = block.correlate_roughly if all(path.rough for path in batch) else block.correlate
            products[:, slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at] = correlate(vectors, means)

        if len(vectors):
            worker.columns.scan(self.columns, multiply)
        rows = iter(products)
        return [list(_accumulate(*each, rows)) for each in zip(batch, starts, changes, strict=True)]

    def _reduce(self, path: Screening, job: tuple[Query, Floats]) -> Finding:
        (query, gradient), terms, columns = job, path.terms, self.columns
        penalty = query.strength.applied_to(terms.at_one, columns)
        slack = penalty.slack(gradient)
        over, shortlist = np.flatnonzero(slack < -path.rounding), Shortlist()
        if query.length and (query.always_list or not find(columns[over], path.candidates)[1].all()):
            order = np.where(terms.eligible, slack, np.inf)
            order[over] = np.minimum(order[over], -path.rounding)  # copies that violate come after the others that do
            listed = np.zeros(len(columns), bool)
            length = min(query.length, max(2 * query.length * len(columns) // self.n_features, 256))
            listed[nearest(order, np.inf, length)] = True
            at = np.flatnonzero(penalty.closure(listed))
            shortlist = Shortlist(columns[at], np.abs(gradient[at]))
        sums = stretch_sums(columns, self.n_features, gradient, slack) if query.spread else np.empty(0)
        return Finding(penalty.excess(gradient, over), shortlist, sums)


def _changes(theta: Floats, queries: Sequence[Query]) -> list[Floats | None]:
    """From each θ to the next; None where it is the same."""
    differences = (after - before for before, after in pairwise([theta, *(query.theta for query in queries)]))
    return [change if change.any() else None for change in differences]


def _accumulate(
    path: Screening, start: _Known, changes: list[Floats | None], products: Iterator[Floats]
) -> Iterator[Floats]:
    """Xᵀθ for each query, from the centred `products` with those `changes` of θ that are not zero."""
    terms, gradient = path.terms, np.broadcast_to(start.gradient, len(path.terms.mean))
    shifted = terms.shift.any()
    for change in changes:
        if change is not None:
            product = next(products)
            product *= terms.scale
            product += gradient + terms.shift * change.sum() if shifted else gradient
            gradient = product
        yield gradient
