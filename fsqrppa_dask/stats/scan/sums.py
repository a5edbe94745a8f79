"""What one pass tells of each feature of a block. With g* a feature less its fit on the covariates, among the rows
that have it, a score is g*ᵀθ, and its variance the sum over strata of var(θ) Σ g*²."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks import ColumnBlock
from ...blocks.jit import kernel
from ...solver.standardizing import Rows
from .null import NullModel
from .products import Gaps, Multiplier, Visit

_SCORE_DIGITS = 3
"""They leave errors of under a millionth in a z."""
_ROUGH_ENOUGH = 5e-6
"""The covariates get a second digit for a feature whose z would else have a greater error, as a share of it."""
_MOSTLY_EXPLAINED = 0.5
"""Where the covariates explain more of a feature, rounding them would show in what is left."""
_DENSE_ENTRIES = 2**18
_RIDGE = 1e-10
"""For a category of a covariate in which a feature is always missing."""


class Sums(NamedTuple):
    n: Floats
    mean: Floats
    weighted_mean: Floats
    squares: Floats
    """About the mean."""
    fit: Floats
    """The coefficients on the basis of the covariates."""
    scores: Floats
    """g*ᵀθ for each level."""
    information: Floats
    """Σ g*² in each stratum."""
    excess: Floats
    """Of the variance, where the feature varies most among rows of large weight."""
    leverage: Floats
    """Of the slope: the feature's variance under the weights, over that without them."""


class Seen(NamedTuple):
    """A block among the rows of some traits that have the same covariates."""

    visit: Visit
    gaps: Gaps
    """Among those rows alone, and by their places there."""
    n: Floats
    mean: Floats
    variance: Floats
    loadings: Floats
    """The products with the basis of the covariates."""

    @property
    def block(self) -> ColumnBlock:
        return self.visit.block


class Ground:
    """What such traits share."""

    def __init__(self, rows: Rows, basis: Floats) -> None:
        self.rows, self.basis, self.n = rows, basis, basis.shape[1]
        self._weights, self._first_digit = rows.spread(np.ones(self.n)), Multiplier(basis, rows, 1)

    def see(self, visit: Visit) -> Seen:
        gaps, ((mean, variance),) = self._own(visit.gaps), visit.block.moments_of_each(self._weights[None])
        n_missing, loadings = np.diff(gaps.starts).astype(float), self._first_digit.products(visit, mean)
        if self._first_digit.rounds(visit.block):
            explained = np.square(loadings).sum(axis=1) / (variance * self.n)
            second_digit, remainder = self._second_digit
            error = remainder * np.sqrt((explained + len(self.basis) * n_missing / self.n) / self.n)
            if len(cols := np.flatnonzero((error > _ROUGH_ENOUGH) & (variance > 0))):
                part = visit if len(cols) == len(mean) else Visit.of(visit.block.take(cols))
                loadings[cols] += second_digit.products(part, mean[cols])
            if len(cols := np.flatnonzero((explained > _MOSTLY_EXPLAINED) & (variance > 0))):
                loadings[cols] = self._first_digit.exact(visit.block.take(cols), mean[cols])
        return Seen(visit, gaps, self.n - n_missing, mean, variance, loadings)

    @cached_property
    def _second_digit(self) -> tuple[Multiplier, float]:
        """With the greatest length of what the first leaves."""
        left = self._first_digit.remainders()
        return Multiplier(left, self.rows, 1), float(np.linalg.norm(left, axis=1).max())

    @cached_property
    def _place_of(self) -> Indices:
        return self.rows.spread(np.arange(1.0, self.n + 1)).astype(np.intp) - 1

    def _own(self, gaps: Gaps) -> Gaps:
        if self.rows.places is None or not len(gaps.rows):
            return gaps
        kept = np.flatnonzero((places := self._place_of[gaps.rows]) >= 0)
        return Gaps(kept.searchsorted(gaps.starts), places[kept])


class Summer:
    def __init__(self, null: NullModel, rows: Rows) -> None:
        self._null, self._rows, self.multiplier = null, rows, Multiplier(null.theta, rows, _SCORE_DIGITS)
        self._members = (null.strata == np.arange(len(null.slopes))[:, None]).astype(float)
        self._sizes, self._places = self._members.sum(axis=1), rows.among_loaded(np.arange(len(null.strata)))

    def sums(self, seen: Seen) -> Sums:
        visit, gaps, n, mean, variance, loadings = seen
        null, block, n_rows = self._null, visit.block, len(self._places)
        own = self._variances(block, self._members) if len(self._sizes) > 1 else variance[:, None]
        scores, fit = self.multiplier.products(visit, mean), loadings.copy()
        if len(gaps.rows):
            _without_missing(*gaps, self._by_row, fit, scores)
        squares = variance * n_rows
        shares = own * self._sizes + 1e-12 * squares[:, None] * self._sizes / n_rows
        information = shares * ((squares - (fit * loadings).sum(axis=1)) / shares.sum(axis=1))[:, None]
        if null.weighted_basis is None:
            return Sums(n, mean, mean, squares, fit, scores, information, *np.ones((2, len(n))))
        leverage, excess = (self._variance_ratio(block, self._members * null.weights**power, own) for power in (1, 2))
        weighted_mean = block.moments(self._rows.spread(null.weights))[0]
        return Sums(n, mean, weighted_mean, squares, fit, scores, information, np.fmax(excess, 1), leverage)

    def dense(self, seen: Seen, sums: Sums, chosen: Indices) -> Iterator[tuple[Indices, Floats, Floats]]:
        """A few features at a time: their places, their centred values, and g*."""
        (starts, rows), count = seen.gaps, max(_DENSE_ENTRIES // len(self._places), 1)
        for cols in (chosen[first : first + count] for first in range(0, len(chosen), count)):
            centred = seen.block.values(cols, sums.mean[cols], self._places)
            adjusted = centred - sums.fit[cols] @ self._null.basis
            for own, j in zip(adjusted, cols.tolist(), strict=True):
                own[rows[starts[j] : starts[j + 1]]] = 0
            yield cols, centred, adjusted

    def exact_information(self, adjusted: Floats) -> Floats:
        """`sums` shares it out by the feature's own variance in each stratum."""
        return np.square(adjusted) @ self._members.T

    @cached_property
    def _by_row(self) -> Floats:
        return np.ascontiguousarray(np.vstack([self._null.theta, self._null.basis]).T)

    def _variances(self, block: ColumnBlock, weights: Floats) -> Floats:
        return np.transpose([own for _, own in block.moments_of_each(self._rows.spread(weights))])

    def _variance_ratio(self, block: ColumnBlock, weights: Floats, unweighted: Floats) -> Floats:
        totals = weights.sum(axis=1)
        return np.nan_to_num(self._variances(block, weights) @ totals / (unweighted @ totals), nan=1)


@kernel
def _without_missing(starts: Indices, rows: Array, by_row: Floats, fits: Floats, scores: Floats) -> None:
    """From products with zero for a missing value, to the fit on the other rows and the scores of its residual."""
    m, n_levels = fits.shape[1], scores.shape[1]
    gram, crossed = np.empty((m, m)), np.empty((m, n_levels + m))
    for j in range(len(starts) - 1):
        if starts[j] == starts[j + 1]:
            continue
        crossed[:] = 0
        for i in rows[starts[j] : starts[j + 1]]:
            row = by_row[i]
            for a in range(m):
                own, value = crossed[a], row[n_levels + a]
                for b in range(len(own)):
                    own[b] += value * row[b]
        for a in range(m):
            for b in range(m):
                gram[a, b] = (1 + _RIDGE) * (a == b) - crossed[a, n_levels + b]
        _solve(gram, fits[j])
        for k in range(n_levels):
            for a in range(m):
                scores[j, k] += fits[j, a] * crossed[a, k]


@kernel
def _solve(gram: Floats, x: Floats) -> None:
    """In place, for a positive definite matrix."""
    for a in range(len(x)):
        for b in range(a + 1, len(x)):
            factor = gram[b, a] / gram[a, a]
            x[b] -= factor * x[a]
            for c in range(a, len(x)):
                gram[b, c] -= factor * gram[a, c]
    for a in range(len(x) - 1, -1, -1):
        for b in range(a + 1, len(x)):
            x[a] -= gram[a, b] * x[b]
        x[a] /= gram[a, a]
