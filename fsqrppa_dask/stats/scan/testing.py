"""The tests of one block of features, on the worker that has read it.

With g* a feature less its projection on the covariates, the statistic of a level is gᵀθ / √(var(ψ) Σ (w g*)²).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from ..._types import Floats, Indices
from ...blocks import Block, ColumnBlock, GenotypeBlock
from ...blocks.jit import kernel
from ...engine.requests import ColumnRequest, in_order
from ...engine.worker import Handle, Worker
from . import saddlepoint
from .null import NullModel
from .saddlepoint import Atoms

_COLLINEAR = 1e-9
_HARDLY_EXPLAINED = 0.98
"""Calls that keep this share of their variance beside the covariates are taken to have three values still."""
_CLEAR_SHIFT = 2.5
"""Beyond this z, an effect is removed from y before the levels are compared. A large one moves the two tails'
scores unequally, even if it is the same at all levels."""
_FEATURE_BINS, _DENSE_ENTRIES, _MOST_SEARCHES = 32, 2**20, 30


class Reason(IntEnum):
    TESTED, ALL_MISSING, CONSTANT, COLLINEAR_WITH_COVARIATES, INFINITE = range(5)


class Tests(NamedTuple):
    """A row per feature. Those with a column per level have one more at the end, for all levels together."""

    reason: Floats
    n: Floats
    mean: Floats
    z: Floats
    log_p: Floats
    beta: Floats
    se: Floats
    log_p_differs: Floats


@dataclass(eq=False)
class Test(ColumnRequest[Tests | None]):
    """Workers keep the `null`, so it is sent once. The reply is None if one of them needs it again."""

    handle: Handle
    null: NullModel | None
    is_pass = True

    def part(self, positions: Indices) -> "Test":
        return replace(self, columns=self.columns[positions])

    def run(self, worker: Worker) -> Tests | None:
        if self.null is not None:
            worker.cache[self.handle] = _Tester(self.null)
        tester = worker.cache.get(self.handle)
        return tester and self.merge(*worker.columns.visit(self.columns, lambda block, at, _: tester.test(block, at)))

    def merge(self, replies: Sequence[Tests | None], positions: Sequence[Indices]) -> Tests | None:
        whole = [reply for reply in replies if reply is not None]
        if len(whole) < len(replies):
            return None
        return Tests(*(in_order(parts, positions) for parts in zip(*whole, strict=True)))


class _Sums(NamedTuple):
    """Of each feature, centred and with zero for a missing value."""

    n: Floats
    mean: Floats
    squares: Floats
    loadings: Floats
    """On the basis of the covariates."""
    scores: Floats
    """gᵀθ."""
    information: Floats
    """Σ w g*²."""
    noise: Floats
    """Σ (w g*)²."""


class _Tester:
    def __init__(self, null: NullModel) -> None:
        self._null, weights = null, null.weights
        self._weighted = bool(np.ptp(weights) > 0)
        twice = null.basis * weights**2 if self._weighted else np.empty((0, len(weights)))
        self._vectors = np.vstack(
            [null.psi * weights, null.basis * weights, twice, np.ones((int(self._weighted), len(weights)))]
        )
        self._gram = twice @ null.basis.T

    def test(self, whole: Block, slots: Indices) -> Tests:
        block = whole if isinstance(whole, ColumnBlock) and len(slots) == whole.n_cols else whole.take(slots)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            sums = self._sums(block)
            faults = [~np.isfinite(sums.squares + sums.mean), sums.n == 0, sums.squares == 0]
            faults.append(~(sums.information > _COLLINEAR * sums.squares))
            kinds = [Reason.INFINITE, Reason.ALL_MISSING, Reason.CONSTANT, Reason.COLLINEAR_WITH_COVARIATES]
            reason = np.select(faults, kinds)
            sums = sums._replace(
                noise=np.where(reason > 0, np.nan, sums.noise),
                scores=np.where(reason[:, None] > 0, np.nan, sums.scores),
            )
            return Tests(reason, sums.n, np.where(sums.n > 0, sums.mean, np.nan), *self._statistics(block, sums))

    def _sums(self, block: ColumnBlock) -> _Sums:
        weights, levels, size = self._null.weights, len(self._null.taus), len(self._null.basis)
        mean, variance = block.moments(weights)
        products = block.correlate(self._vectors, np.tile(mean, (len(self._vectors), 1))).T
        scores, loadings, twice_weighted, plain = np.split(
            products, np.cumsum([levels, size, size * self._weighted]), 1
        )
        n = _count_present(block, mean, variance, plain.sum(axis=1))
        squares = variance * len(weights)
        information = squares - np.square(loadings).sum(axis=1)
        noise = self._weighted_noise(block, mean, loadings, twice_weighted) if self._weighted else information
        return _Sums(n, mean, squares, loadings, scores, information, noise)

    def _weighted_noise(self, block: ColumnBlock, mean: Floats, loadings: Floats, twice_weighted: Floats) -> Floats:
        """Σ w² g*² = Σ w² g² − 2 Σ w² g ĝ + Σ w² ĝ², where ĝ is the projection of the centred g on the covariates.

        `twice_weighted` has Σ w² g q for each q of the basis, the first of which is constant.
        """
        squared = self._null.weights**2
        own_mean, own_variance = block.moments(squared)
        centred_sum = twice_weighted[:, 0] * np.sqrt(len(squared))
        of_feature = own_variance * squared.sum() + (own_mean - mean) * centred_sum
        crossed, of_projection = (twice_weighted * loadings).sum(axis=1), (loadings @ self._gram * loadings).sum(axis=1)
        return of_feature - 2 * crossed + of_projection

    def _statistics(self, block: ColumnBlock, sums: _Sums) -> tuple[Floats, ...]:
        null, norm, information = self._null, np.sqrt(sums.noise)[:, None], sums.information[:, None]
        deviations = np.sqrt(np.append(null.variances, null.sum_variance))
        slopes = np.append(null.densities, null.densities.sum()) * information
        z = _with_sum(sums.scores) / (norm * deviations)
        shift, rest = np.zeros(len(z)), sums.scores.copy()
        for cols, _, adjusted in self._dense(block, sums, np.flatnonzero(np.abs(z[:, -1]) > _CLEAR_SHIFT)):
            for j, g in zip(cols.tolist(), adjusted, strict=True):
                guess, enough = rest[j].sum() / slopes[j, -1], 0.05 * norm[j, 0] * deviations[-1]
                shift[j] = _remove_shift(null.margins, null.ramp, g, g * null.weights, guess, enough, rest[j])
        contrasts, unshifted = rest @ null.contrasts.T / norm, sums.scores @ null.contrasts.T / norm
        if null.has_ties:  # a shift breaks them, which can make a contrast where there was none
            contrasts = np.where(np.abs(unshifted) < np.abs(contrasts), unshifted, contrasts)
        log_p = self._log_p(block, sums, np.hstack([z[:, :-1], contrasts]))
        of_levels, of_contrasts = np.split(log_p, [len(null.taus)], axis=1)
        overall = saddlepoint.cauchy(of_levels[:, ~np.isnan(null.variances)])
        differs = saddlepoint.cauchy(of_contrasts) if len(null.contrasts) else np.full(len(z), np.nan)
        beta, log_p = shift[:, None] + _with_sum(rest) / slopes, np.column_stack([of_levels, overall])
        se = norm * deviations / slopes
        if null.has_ties:  # they have no density, and beta / se must not claim more than the test does
            shown = np.minimum(np.abs(z), np.maximum(-ndtri_exp(log_p - np.log(2)), saddlepoint.NORMAL_UP_TO))
            se = np.where(np.abs(beta) > shown * se, np.abs(beta) / shown, se)
        return z, log_p, beta, se, differs

    def _log_p(self, block: ColumnBlock, sums: _Sums, z: Floats) -> Floats:
        log_p, far = saddlepoint.normal_log_p(z), (np.abs(z) > saddlepoint.NORMAL_UP_TO).any(axis=1)
        counted = far & (sums.information > _HARDLY_EXPLAINED * sums.squares)
        counted &= isinstance(block, GenotypeBlock) and not self._weighted
        found = [(np.flatnonzero(counted), _counted(sums.n[counted], sums.mean[counted], sums.squares[counted]))]
        for cols, centred, adjusted in self._dense(block, sums, np.flatnonzero(far & ~counted)):
            found.append((cols, saddlepoint.binned(adjusted * self._null.weights, _FEATURE_BINS, _steps(centred))))
        for cols, atoms in found:
            log_p[cols] = saddlepoint.log_p(z[cols], saddlepoint.scaled(atoms, to_sum=True), self._null.atoms)
        return log_p

    def _dense(self, block: ColumnBlock, sums: _Sums, chosen: Indices) -> Iterator[tuple[Indices, Floats, Floats]]:
        """A few features at a time: their places, their centred values, and g*."""
        rows, count = np.arange(block.n_rows), max(_DENSE_ENTRIES // block.n_rows, 1)
        for first in range(0, len(chosen), count):
            centred = block.values(cols := chosen[first : first + count], sums.mean[cols], rows)
            yield cols, centred, centred - sums.loadings[cols] @ self._null.basis


def _count_present(block: ColumnBlock, mean: Floats, variance: Floats, centred_sum: Floats) -> Floats:
    """Centring by less than the mean adds the difference to a column's sum, once for each value that is present."""
    difference = np.abs(mean) + np.sqrt(variance) + 1
    shifted_sum = block.correlate(np.ones((1, block.n_rows)), (mean - difference)[None])[0]
    return np.rint((shifted_sum - centred_sum) / difference)


def _with_sum(scores: Floats) -> Floats:
    return np.column_stack([scores, scores.sum(axis=1)])


def _counted(n: Floats, mean: Floats, squares: Floats) -> Atoms:
    """Three sums tell how many calls have 0, 1 and 2 copies."""
    two = np.rint((squares + n * mean * (mean - 1)) / 2)
    one = np.rint(n * mean - 2 * two)
    return Atoms(np.arange(3) - mean[:, None], np.column_stack([n - one - two, one, two]), np.where(one > 0, 1.0, 2.0))


def _steps(centred: Floats) -> Floats:
    """How far carriers lie from the others, for features that are nearly calls. Zero for any other."""
    distance = np.abs(centred - np.median(centred[:, :: centred.shape[1] // 1000 + 1], axis=1, keepdims=True))
    carriers = distance > distance.max(axis=1, keepdims=True) / 4
    theirs, count = (distance * carriers).sum(axis=1), carriers.sum(axis=1)
    others = (distance.sum(axis=1) - theirs) / np.maximum(distance.shape[1] - count, 1)
    return np.where(others < 0.1 * theirs / count, theirs / count, 0)


@kernel
def _remove_shift(
    margins: Floats, ramp: float, g: Floats, weighted: Floats, guess: float, enough: float, scores: Floats
) -> float:
    """Find the β at which the levels' scores of y − β g sum to zero, and write those `scores`."""
    near, at_near, far, at_far, beta = 0.0, scores.sum(), 0.0, 0.0, guess
    for _ in range(_MOST_SEARCHES):
        left = _shifted_scores(margins, ramp, g, weighted, beta, scores)
        if abs(left) <= enough:
            return beta
        if left * at_near > 0:
            near, at_near = beta, left
        else:
            far, at_far = beta, left
        beta = near + min(max(at_near / (at_near - at_far), 0.1), 0.9) * (far - near) if at_far != 0 else 1.5 * beta
    _shifted_scores(margins, ramp, g, weighted, beta, scores)
    return beta


@kernel
def _shifted_scores(margins: Floats, ramp: float, g: Floats, weighted: Floats, beta: float, out: Floats) -> float:
    """Returns their sum. `weighted` sums to zero, so ψ needs no constant."""
    for k in range(len(out)):
        own, total = margins[k], 0.0
        for i in range(len(g)):
            rise = (own[i] - beta * g[i]) / ramp
            rise = rise if rise > -0.5 else -0.5
            total += weighted[i] * (rise if rise < 0.5 else 0.5)
        out[k] = total
    return out.sum()
