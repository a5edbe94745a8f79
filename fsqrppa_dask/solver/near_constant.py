"""Find the columns that vary in the training rows only through imputation.

Standardizing such a column divides by almost nothing, so its coefficient can be huge, and the first real carrier then
gets an absurd prediction. As a hard call it would be constant. Scale alone cannot tell it from a feature in small
units, so there must be a sign of a larger unit: the other columns are allele counts, or held-out rows lie far away.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._types import Floats, Indices, Mask
from ..blocks.shapes import Shapes, describe
from ..engine.requests import Broadcast, ColumnRequest, in_order
from ..engine.worker import Worker
from .scheduling import Steps, ask
from .standardizing import NONE, Recipe, moments_of

_HALF_A_CALL = 0.5
_SAMPLED, _SAMPLED_FROM = 256, 16_384
"""So many varying columns, out of so many, decide whether X holds allele counts."""
_STRETCH = 25.0
"""With this many times the training variance over all rows, a chance effect misses a row by five deviations of y."""
_FALSE_RESCUES = 0.01
"""The chance that any column of pure noise passes for one that is associated with the trait."""


def near_constant(splits: Sequence[Recipe], overall: Recipe, make_trait: Callable[[], Floats]) -> Steps[list[Indices]]:
    """The columns to set aside in each of the `splits`. The last recipe covers all rows."""
    any_suspect, varying = yield from ask(Suspect(splits, overall))
    if not any_suspect:
        return [NONE for _ in splits]
    trait = overall.rows.spread(make_trait())
    weights = overall.rows.spread(np.max([split.weights for split in splits], axis=0, keepdims=True))
    hull = None
    if len(varying):
        sample = yield from ask(Describe(varying[:: -(-len(varying) // _SAMPLED)], weights, trait))
        hull = _range_of_calls(Shapes(*sample[:, 0].T))
    return [verdict.aside() for verdict in (yield from ask(Judge(splits, overall, trait, hull)))]


def _suspects(worker: Worker, splits: Sequence[Recipe], overall: Recipe) -> tuple[Mask, Mask, Mask]:
    """By split, the suspects and the columns whose held-out rows lie far away; and the columns that vary at all."""
    *moments, of_all = moments_of(worker, [*splits, overall])
    is_penalized = worker.briefing.weighting.factor[worker.columns.features] > 0
    variances = np.array([own.variance * is_penalized for own in moments])
    stretched = of_all.variance > _STRETCH * variances
    return (variances > 0) & (stretched | (variances < _HALF_A_CALL**2 / 4)), stretched, of_all.variance > 0


@dataclass(eq=False)
class Suspect(Broadcast[tuple[bool, Indices]]):
    """Whether there is any suspect, and evenly spread columns that vary."""

    splits: Sequence[Recipe]
    overall: Recipe

    def run(self, worker: Worker) -> tuple[bool, Indices]:
        suspect, _, varies = _suspects(worker, self.splits, self.overall)
        columns, step = worker.columns.features, -(-worker.briefing.n_features // _SAMPLED_FROM)
        return bool(suspect.any()), columns[varies & (columns % step == 0)]

    def merge(self, replies: Sequence[tuple[bool, Indices]], positions: Sequence[Indices]) -> tuple[bool, Indices]:
        found, varying = zip(*replies, strict=True)
        return any(found), np.sort(np.concatenate(varying))


class Verdict(NamedTuple):
    """On the suspects of one split."""

    n_suspects: int
    columns: Indices
    """Those that are set aside unless they are associated with the trait."""
    z: Floats
    """That association, or zero where it does not count."""

    def join(self, other: "Verdict") -> "Verdict":
        return Verdict(
            self.n_suspects + other.n_suspects, np.append(self.columns, other.columns), np.append(self.z, other.z)
        )

    def aside(self) -> Indices:
        associated = np.abs(self.z) > -ndtri(_FALSE_RESCUES / 2 / max(self.n_suspects, 1))
        return np.sort(self.columns[~associated])


@dataclass(eq=False)
class Judge(Broadcast[list[Verdict]]):
    splits: Sequence[Recipe]
    overall: Recipe
    trait: Floats
    hull: tuple[float, float] | None
    is_pass = True

    def run(self, worker: Worker) -> list[Verdict]:
        suspect, stretched, _ = _suspects(worker, self.splits, self.overall)
        if not len(at := np.flatnonzero((suspect if self.hull else suspect & stretched).any(axis=0))):
            return [Verdict(0, NONE, np.empty(0)) for _ in self.splits]
        columns, weights = worker.columns.features[at], np.array([s.rows.spread(s.weights) for s in self.splits])
        tables = Describe(columns, weights, self.trait).run(worker).transpose(1, 2, 0)
        by_split = zip(tables, suspect[:, at], stretched[:, at], strict=True)
        return [_judge(columns, Shapes(*table), own, far, self.hull) for table, own, far in by_split]

    def merge(self, replies: Sequence[list[Verdict]], positions: Sequence[Indices]) -> list[Verdict]:
        return [reduce(Verdict.join, parts) for parts in zip(*replies, strict=True)]


@dataclass(eq=False)
class Describe(ColumnRequest[Floats]):
    """`describe` of each column."""

    weights: Floats
    trait: Floats
    is_pass = True

    def part(self, positions: Indices) -> "Describe":
        return Describe(self.columns[positions], self.weights, self.trait)

    def run(self, worker: Worker) -> Floats:
        return self.merge(
            *worker.columns.visit(self.columns, lambda block, at, _: describe(block, at, self.weights, self.trait))
        )

    def merge(self, replies: Sequence[Floats], positions: Sequence[Indices]) -> Floats:
        return in_order(replies, positions)


def _range_of_calls(sample: Shapes) -> tuple[float, float] | None:
    """Bounds on the columns that look like allele counts, if X is made of such.

    Noise may carry them past 0 and 2. Other columns may stray further than these few do, so that margin is doubled.
    """
    width = sample.high - sample.low
    calls = ((np.abs(width - 1) < 0.1) | (np.abs(width - 2) < 0.15)) & (sample.at_ends + sample.midway > 0.55)
    if np.count_nonzero(calls) < max(np.count_nonzero(width >= _HALF_A_CALL) / 3, len(width) / 20):
        return None
    return 2 * min(float(sample.low[calls].min()), 0.0), 2 * max(float(sample.high[calls].max()), 2.0) - 2


def _judge(
    columns: Indices, shapes: Shapes, suspect: Mask, stretched: Mask, hull: tuple[float, float] | None
) -> Verdict:
    """Mean imputation leaves two values. A column with more is kept if it shows itself to be a feature."""
    certain = two_valued = shapes.at_ends > 0.995
    doubtful = stretched
    if hull:
        suspect = suspect & (shapes.high - shapes.low < _HALF_A_CALL)
        unlike_calls = (shapes.low < hull[0]) | (shapes.high > hull[1])
        unlike_calls |= np.abs(shapes.mean - np.round(shapes.mean)) > _HALF_A_CALL / 2
        rescaled_calls = (shapes.midway > 0.1) & (shapes.at_ends + shapes.midway > 0.9)
        certain = stretched | two_valued
        doubtful = certain | ~(unlike_calls | rescaled_calls)
    which = suspect & doubtful
    return Verdict(int(suspect.sum()), columns[which], np.where(certain, 0, shapes.z)[which])
