"""Find the columns that vary in the training rows only through imputation.

Standardizing such a column divides by almost nothing, so its coefficient can be huge, and the first real carrier then
gets an absurd prediction. As a hard call it would be constant. Scale alone cannot tell it from a feature in small
units, so there must be a sign of a larger unit: the other columns are allele counts, or held-out rows lie far away.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._types import Floats, Indices, Mask
from ..blocks.shapes import Shapes, describe
from ..engine.requests import ColumnRequest, in_order
from ..engine.worker import Worker
from .scheduling import Steps, ask

_HALF_A_CALL = 0.5
_SAMPLED = 256
"""So many columns decide whether X holds allele counts."""
_STRETCH = 25.0
"""With this many times the training variance over all rows, a chance effect misses a row by five deviations of y."""
_FALSE_RESCUES = 0.01
"""The chance that any column of pure noise passes for one that is associated with the trait."""


def near_constant(variances: Floats, overall: Floats, weights: Floats, make_trait: Callable[[], Floats]) -> Steps[Mask]:
    """The columns to set aside for each row of `weights`, from their `variances` there and `overall`, on all rows."""
    stretched = overall > _STRETCH * variances
    suspect = (variances > 0) & (stretched | (variances < _HALF_A_CALL**2 / 4))
    if not suspect.any():
        return suspect
    varying, trait = np.flatnonzero(overall > 0), make_trait()
    sampled = varying[:: -(-len(varying) // _SAMPLED)]
    (sample,) = yield from _shapes(sampled, weights.max(axis=0, keepdims=True), trait)
    hull = _range_of_calls(sample)
    columns = np.flatnonzero((suspect if hull else suspect & stretched).any(axis=0))
    aside = np.zeros(suspect.shape, bool)
    if len(columns):
        for s, shapes in enumerate((yield from _shapes(columns, weights, trait))):
            aside[s, columns] = _judge(shapes, suspect[s, columns], stretched[s, columns], hull)
    return aside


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


def _shapes(columns: Indices, weights: Floats, trait: Floats) -> Steps[list[Shapes]]:
    table = yield from ask(Describe(columns, weights, trait))
    return [Shapes(*part) for part in table.transpose(1, 2, 0)]


def _range_of_calls(sample: Shapes) -> tuple[float, float] | None:
    """Bounds on the columns that look like allele counts, if X is made of such.

    Noise may carry them past 0 and 2. Other columns may stray further than these few do, so that margin is doubled.
    """
    width = sample.high - sample.low
    calls = ((np.abs(width - 1) < 0.1) | (np.abs(width - 2) < 0.15)) & (sample.at_ends + sample.midway > 0.55)
    if np.count_nonzero(calls) < max(np.count_nonzero(width >= _HALF_A_CALL) / 3, len(width) / 20):
        return None
    return 2 * min(float(sample.low[calls].min()), 0.0), 2 * max(float(sample.high[calls].max()), 2.0) - 2


def _judge(shapes: Shapes, suspect: Mask, stretched: Mask, hull: tuple[float, float] | None) -> Mask:
    """Mean imputation leaves two values. A column with more is kept if it shows itself to be a feature."""
    width = shapes.high - shapes.low
    if hull:
        suspect = suspect & (width < _HALF_A_CALL)
    two_valued = shapes.at_ends > 0.995
    associated = np.abs(shapes.z) > -ndtri(_FALSE_RESCUES / 2 / max(int(suspect.sum()), 1))
    if not hull:
        return suspect & stretched & (two_valued | ~associated)
    unlike_calls = (shapes.low < hull[0]) | (shapes.high > hull[1])
    unlike_calls |= np.abs(shapes.mean - np.round(shapes.mean)) > _HALF_A_CALL / 2
    rescaled_calls = (shapes.midway > 0.1) & (shapes.at_ends + shapes.midway > 0.9)
    return suspect & (stretched | two_valued | ~(unlike_calls | rescaled_calls | associated))
