"""The pass that checks θ against all features. Workers reduce Xᵀθ where it is made, so no p-vector comes back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices, Mask
from ..blocks import Block
from ..engine.requests import Broadcast
from ..engine.worker import Handle, Worker
from ..penalties import Excess, Penalty, ScaledFamily, Strength, find
from .certificate import excess_of
from .design import DesignName
from .polygenic import stretch_sums
from .problem import Point, Problem
from .scheduling import SharedPass, Steps
from .sifting import Sought, can_estimate, sifted
from .standardizing import Facts, facts_of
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


class Own(NamedTuple):
    """A worker's columns under one design and family."""

    facts: Facts
    at_one: Penalty
    eligible: Mask


class Terms(NamedTuple):
    """What a worker needs to make its `Own`."""

    design: DesignName
    family: ScaledFamily
    skips_copies: bool

    def on(self, worker: Worker) -> Own:
        facts = self.design.on(worker)
        at_one = self.family.at_one(worker.briefing.weighting, facts.columns, facts.unit)
        return Own(facts, at_one, facts.eligible(self.skips_copies))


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
    sifts: bool
    """Whether θ changes in every row, and only the columns near their bounds matter."""

    rank = 1

    @classmethod
    def together(cls, passes: Sequence["Screening"]) -> "Screen":
        return Screen(passes)

    @staticmethod
    def n_passes(replies: Sequence["Screened"]) -> int:
        return max(reply.n_passes for reply in replies)


class Screened(NamedTuple):
    """A finding for each query of a path, and the facts of the columns on their shortlists."""

    findings: list[Finding]
    facts: Facts
    n_passes: int = 0
    """Of the whole request, on the worker that made most. Short memory takes several, and a known θ none."""

    def join(self, other: "Screened") -> "Screened":
        findings = list(map(Finding.join, self.findings, other.findings))
        return Screened(findings, self.facts.join(other.facts), max(self.n_passes, other.n_passes))


def screen(
    problem: Problem, terms: Terms, candidates: Indices, queries: Sequence[Query], rough: bool = False
) -> Steps[list[Finding]]:
    sifts = problem.loss.box is None and not problem.family.is_dense and problem.sample.fit_intercept
    screened: Screened = yield Screening(problem.handle, terms, candidates, problem.rounding, queries, rough, sifts)
    problem.design.note(screened.facts)
    return screened.findings


def known_finding(problem: Problem, point: Point, query: Query) -> Finding:
    """Where every usable feature is a candidate, the point itself holds all that a pass would find."""
    penalty, columns = problem.penalty(point.candidates, query.strength), point.candidates
    n_features, slack = problem.design.n_features, penalty.slack(point.gradient)
    sums = stretch_sums(columns, n_features, point.gradient, slack) if query.spread else np.empty(0)
    return Finding(excess_of(problem, penalty, point.gradient), Shortlist(), sums)


class _Known(NamedTuple):
    """A θ, and its product with a worker's standardized columns."""

    theta: Floats
    gradient: Floats


@dataclass(eq=False)
class Screen(Broadcast[list[Screened]]):
    paths: Sequence[Screening]
    is_pass = True

    def merge(self, replies: Sequence[list[Screened]], positions: Sequence[Indices]) -> list[Screened]:
        return [reduce(Screened.join, parts) for parts in zip(*replies, strict=True)]

    def run(self, worker: Worker) -> list[Screened]:
        facts_of(worker, [path.terms.design.recipe for path in self.paths])  # in one pass, if they were lost
        replies: list[Screened] = []
        before = worker.columns.n_scans
        affordable = worker.spare_bytes / (8 * worker.columns.n_columns)
        for batch in self._batches(affordable):
            if all(path.sifts for path in batch) and can_estimate(worker):
                replies += _sift(worker, batch)
                continue
            for path, gradients in zip(batch, _gradients(worker, batch), strict=True):
                replies.append(_reduce(worker, path, path.terms.on(worker), gradients))
                if path.handle in worker.cache or len(worker.cache) < affordable:
                    worker.cache[path.handle] = _Known(path.queries[-1].theta, gradients[-1].copy())
        return [reply._replace(n_passes=worker.columns.n_scans - before) for reply in replies]

    def _batches(self, most_vectors: float) -> Iterator[list[Screening]]:
        batch: list[Screening] = []
        for path in self.paths:
            if batch and sum(len(other.queries) for other in [*batch, path]) > most_vectors:
                yield batch
                batch = []
            batch.append(path)
        yield batch


def _gradients(worker: Worker, batch: list[Screening]) -> list[list[Floats]]:
    """Neighbouring θ differ in few rows, so X is multiplied with their differences, from the last one known."""
    starts: list[_Known] = [worker.cache.get(path.handle) or _Known(np.zeros(1), np.zeros(1)) for path in batch]
    changes = [_changes(start.theta, path.queries) for path, start in zip(batch, starts, strict=True)]
    designs = [path.terms.design for path in batch]
    facts, counts = [design.on(worker) for design in designs], [sum(c is not None for c in own) for own in changes]
    vectors = np.array(
        [
            design.recipe.rows.spread(c)
            for design, own in zip(designs, changes, strict=True)
            for c in own
            if c is not None
        ]
    )
    products = np.empty((len(vectors), worker.columns.n_columns))

    def multiply(block: Block, at: Indices) -> None:
        means = np.repeat([own.mean[at] for own in facts], counts, axis=0)
        correlate = block.correlate_roughly if all(path.rough for path in batch) else block.correlate
        products[:, slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at] = correlate(vectors, means)

    if len(vectors):
        worker.columns.scan(multiply)
    rows = iter(products)
    return [list(_accumulate(*each, rows)) for each in zip(designs, facts, starts, changes, strict=True)]


def _sift(worker: Worker, batch: list[Screening]) -> list[Screened]:
    owns = [path.terms.on(worker) for path in batch]

    def weights_of(path: Screening) -> Floats:
        return path.terms.design.recipe.rows.spread(path.terms.design.recipe.weights)

    def seek(job: tuple[Screening, Own, Floats, Query]) -> Sought:
        path, (facts, at_one, _), weights, query = job
        theta = path.terms.design.recipe.rows.spread(query.theta)
        penalty = partial(query.strength.applied_to, at_one, facts.columns)
        only_worst = not query.length and path.terms.family.family.is_linear
        return Sought(theta, weights, facts.mean, facts.scale, penalty, not path.rough, only_worst)

    paths = zip(batch, owns, worker.threads.map(weights_of, batch), strict=True)
    sought = worker.threads.map(seek, [(*each, query) for each in paths for query in each[0].queries])
    gradients = iter(sifted(worker, sought))
    return [
        _reduce(worker, path, own, [next(gradients) for _ in path.queries])
        for path, own in zip(batch, owns, strict=True)
    ]


def _reduce(worker: Worker, path: Screening, own: Own, gradients: list[Floats]) -> Screened:
    jobs = list(zip(path.queries, gradients, strict=True))
    find_one = partial(_finding, path, own, worker.briefing.n_features)
    findings = worker.threads.map(find_one, jobs, 16 * len(jobs) * len(own.eligible))
    listed = reduce(np.union1d, [finding.shortlist.columns for finding in findings])
    return Screened(findings, own.facts.take(own.facts.columns.searchsorted(listed)))


def _finding(path: Screening, own: Own, n_features: int, job: tuple[Query, Floats]) -> Finding:
    (query, gradient), columns = job, own.facts.columns
    penalty = query.strength.applied_to(own.at_one, columns)
    slack = penalty.slack(gradient)
    over, shortlist = np.flatnonzero(slack < -path.rounding), Shortlist()
    if query.length and (query.always_list or not find(columns[over], path.candidates)[1].all()):
        order = np.where(own.eligible, slack, np.inf)
        order[over] = np.minimum(order[over], -path.rounding)  # copies that violate come after the others that do
        listed = np.zeros(len(columns), bool)
        length = min(query.length, max(2 * query.length * len(columns) // n_features, 256))
        listed[nearest(order, np.inf, length)] = True
        at = np.flatnonzero(penalty.closure(listed))
        shortlist = Shortlist(columns[at], np.abs(gradient[at]))
    sums = stretch_sums(columns, n_features, gradient, slack) if query.spread else np.empty(0)
    return Finding(penalty.excess(gradient, over), shortlist, sums)


def _changes(theta: Floats, queries: Sequence[Query]) -> list[Floats | None]:
    """From each θ to the next; None where it is the same."""
    differences = (after - before for before, after in pairwise([theta, *(query.theta for query in queries)]))
    return [change if change.any() else None for change in differences]


def _accumulate(
    design: DesignName, facts: Facts, start: _Known, changes: list[Floats | None], products: Iterator[Floats]
) -> Iterator[Floats]:
    """Xᵀθ for each query, from the centred `products` with those `changes` of θ that are not zero."""
    gradient = np.broadcast_to(start.gradient, len(facts.columns))
    shift = None if design.recipe.fit_intercept else facts.shift(False)
    for change in changes:
        if change is not None:
            product = next(products)
            product *= facts.scale
            product += gradient if shift is None else gradient + shift * change.sum()
            gradient = product
        yield gradient
