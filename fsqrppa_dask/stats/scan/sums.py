"""What one pass tells of each feature of a block. With g* a feature less its fit on the covariates, among the rows
that have it, a score is g*ᵀθ, and its variance the sum over strata of var(θ) Σ g*²."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array, Floats, Indices
from ...blocks import ColumnBlock
from ...blocks.jit import kernel
from .null import NullModel

_DENSE_ENTRIES = 2**20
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


class Summer:
    def __init__(self, null: NullModel) -> None:
        self._null, self._vectors = null, np.vstack([null.theta, null.basis])
        self._by_row = np.ascontiguousarray(self._vectors.T)
        self._members = (null.strata == np.arange(len(null.slopes))[:, None]).astype(float)

    def sums(self, block: ColumnBlock) -> Sums:
        null, members, sizes = self._null, self._members, self._members.sum(axis=1)
        moments = block.moments_of_each(np.vstack([np.ones(block.n_rows), members]) if len(sizes) > 1 else members)
        (mean, variance), own = moments[0], np.transpose([own for _, own in moments[-len(sizes) :]])
        products = block.correlate(self._vectors, np.tile(mean, (len(self._vectors), 1))).T
        scores, loadings = (np.ascontiguousarray(part) for part in np.split(products, [null.n_levels], axis=1))
        fit, n = loadings.copy(), np.empty(block.n_cols)
        for cols in _few(np.arange(block.n_cols), block.n_rows // 8):
            starts, rows = block.missing(cols)
            n[cols] = block.n_rows - np.diff(starts)
            _without_missing(starts, rows, self._by_row, fit[cols[0] :], scores[cols[0] :])
        squares = variance * block.n_rows
        shares = own * sizes + 1e-12 * squares[:, None] * sizes / block.n_rows
        information = shares * ((squares - (fit * loadings).sum(axis=1)) / shares.sum(axis=1))[:, None]
        if null.weighted_basis is None:
            return Sums(n, mean, mean, squares, fit, scores, information, *np.ones((2, len(n))))
        leverage, excess = (self._variance_ratio(block, members * null.weights**power, own) for power in (1, 2))
        weighted_mean = block.moments(null.weights)[0]
        return Sums(n, mean, weighted_mean, squares, fit, scores, information, np.fmax(excess, 1), leverage)

    def dense(self, block: ColumnBlock, sums: Sums, chosen: Indices) -> Iterator[tuple[Indices, Floats, Floats]]:
        """A few features at a time: their places, their centred values, and g*."""
        for cols in _few(chosen, block.n_rows):
            centred = block.values(cols, sums.mean[cols], np.arange(block.n_rows))
            adjusted, (starts, rows) = centred - sums.fit[cols] @ self._null.basis, block.missing(cols)
            adjusted[np.repeat(np.arange(len(cols)), np.diff(starts)), rows] = 0
            yield cols, centred, adjusted

    def exact_information(self, adjusted: Floats) -> Floats:
        """`sums` shares it out by the feature's own variance in each stratum."""
        return np.square(adjusted) @ self._members.T

    @staticmethod
    def _variance_ratio(block: ColumnBlock, weights: Floats, unweighted: Floats) -> Floats:
        totals, weighted = weights.sum(axis=1), np.transpose([own for _, own in block.moments_of_each(weights)])
        return np.nan_to_num(weighted @ totals / (unweighted @ totals), nan=1)


def _few(cols: Indices, n_rows: int) -> list[Indices]:
    count = max(_DENSE_ENTRIES // max(n_rows, 1), 1)
    return [cols[first : first + count] for first in range(0, len(cols), count)]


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
