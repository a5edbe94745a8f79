"""Tails of Σ a_i ψ_i, for fixed a and independent ψ of known distributions, far beyond where a normal curve holds.

Within each of a few groups of rows, both are given as a few *atoms*.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._types import Floats, Indices
from ...blocks.jit import kernel

NORMAL_UP_TO = 2.0
_MOST_STEPS = 100
_LEAST_BLUR = 1e-3
"""Of the variance. Without it, a sum just beyond the reach of a few large atoms would seem all but impossible."""


class Atoms(NamedTuple):
    """Of several vectors: for each, in each group, some values and how often they occur."""

    values: Floats
    counts: Floats
    blur: Floats
    """The sum of squares that each group's atoms lose by standing for many values. It is taken to be normal."""
    step: Floats
    """The distance between neighbouring values where they lie on a lattice, as calls and the θ of a level do."""

    def take(self, at: Indices | slice) -> "Atoms":
        return Atoms(*(field[at] for field in self))


def binned(rows: Floats, n_bins: int, groups: Indices) -> Atoms:
    """The means of each row in bins of equal width, so that its few large numbers stand alone."""
    sums, counts, squares = np.zeros((3, len(rows), groups.max() + 1, n_bins))
    _bin(np.ascontiguousarray(rows), groups, sums, counts, squares)
    values = sums / np.maximum(counts, 1)
    return Atoms(values, counts, np.maximum(squares - sums * values, 0).sum(axis=2), np.zeros(len(rows)))


@kernel
def _bin(rows: Floats, groups: Indices, sums: Floats, counts: Floats, squares: Floats) -> None:
    for j in range(len(rows)):
        row, low = rows[j], rows[j].min()
        per_unit = (sums.shape[2] - 1e-6) / max(row.max() - low, 1e-300)
        for i in range(len(row)):
            group, place = np.uintp(groups[i]), np.uintp((row[i] - low) * per_unit)
            sums[j, group, place] += row[i]
            counts[j, group, place] += 1
            squares[j, group, place] += row[i] * row[i]


def normal_log_p(z: Floats) -> Floats:
    return np.log(2) + log_ndtr(-np.abs(z))


def log_p(z: Floats, features: Atoms, scores: Atoms) -> Floats:
    """The log probability of lying as far out on either side. `z` has a row per feature and a column per score.

    The counts of the scores are probabilities. A feature without atoms gets the normal curve.
    """
    ours, theirs = ((own.counts * own.values**2).sum(axis=2) for own in (features, scores))
    whole, sides = (ours + features.blur) @ (theirs + scores.blur).T, np.zeros((2, *z.shape))
    is_far, blur = (np.abs(z) > NORMAL_UP_TO) & (whole > 0), np.maximum(1 - ours @ theirs.T / whole, _LEAST_BLUR)
    _both_sides(np.where(is_far, np.abs(z), 0), np.sqrt(whole), blur, features, scores, sides)
    found = normal_log_p(z)
    found[is_far] = np.minimum(np.logaddexp(*log_ndtr(-sides[:, is_far])), 0)
    return found


def cauchy(log_ps: Floats, shares: Floats | None = None) -> Floats:
    """One log p-value from each row of dependent ones (Liu and Xie). A p of 1 would veto all the others."""
    if log_ps.shape[1] == 1:
        return log_ps[:, 0]
    shares = np.full(log_ps.shape[1], 1 / log_ps.shape[1]) if shares is None else shares / shares.sum()
    cotangents = 1 / np.tan(np.pi * np.exp(log_ps.clip(-300, np.log(0.999))))
    found = np.log(np.arctan2(1, np.einsum("ij,j->i", cotangents, shares)) / np.pi)
    if len(tiny := np.flatnonzero(found < -35)):  # there it is their harmonic mean
        least = log_ps[tiny].min(axis=1)
        found[tiny] = least - np.log((np.exp(least[:, None] - log_ps[tiny]) * shares).sum(axis=1))
    return np.asarray(found)


@kernel
def _both_sides(z: Floats, norms: Floats, blur: Floats, features: Atoms, scores: Atoms, out: Floats) -> None:
    for j in range(z.shape[0]):
        for k in range(z.shape[1]):
            if z[j, k] != 0:
                step = min(features.step[j] * scores.step[k] / norms[j, k], z[j, k])
                for side in range(2):
                    a = features.values[j] * ((1 - 2 * side) / norms[j, k])
                    out[side, j, k] = _deviate(
                        z[j, k], step, blur[j, k], a, features.counts[j], scores.values[k], scores.counts[k]
                    )


@kernel
def _deviate(z: float, step: float, blur: float, a: Floats, counts: Floats, psi: Floats, shares: Floats) -> float:
    """The normal deviate with the same upper tail: Barndorff-Nielsen's, with Daniels's correction for a lattice."""
    largest = np.zeros(a.shape)
    for s in range(len(a)):
        low = high = 0.0
        for c in range(psi.shape[1]):
            if shares[s, c] > 0:
                low, high = min(low, psi[s, c]), max(high, psi[s, c])
        for b in range(a.shape[1]):
            largest[s, b] = max(a[s, b] * low, a[s, b] * high)
    target, low, high = z - step / 2, 0.0, np.inf
    t, value, curvature = min(target, 2.0), 0.0, 1.0
    for _ in range(_MOST_STEPS):
        value, slope, curvature = _cumulants(t, a, largest, counts, psi, shares)
        value, slope, curvature = value + blur * t * t / 2, slope + blur * t, curvature + blur
        if abs(slope - target) < 1e-5 * target:
            break
        low, high = (t, high) if slope < target else (low, t)
        newton = t + (target - slope) / max(curvature, 1e-300)
        bound = min(high, 4 * t)
        t = newton if low < newton < bound else (low + bound) / 2
    w = np.sqrt(max(2 * (t * target - value), 1e-12))
    half = min(max(t * step / 2, 1e-8), 300.0)
    v = np.sqrt(curvature) * t * np.sinh(half) / half
    return w + np.log(v / w) / w if v > 0 else w


@kernel
def _cumulants(
    t: float, a: Floats, largest: Floats, counts: Floats, psi: Floats, shares: Floats
) -> tuple[float, float, float]:
    """The cumulant function of the sum at t, and its two derivatives. No a ψ is greater than `largest`."""
    value = slope = curvature = 0.0
    for s in range(len(a)):
        for b in range(a.shape[1]):
            if counts[s, b] > 0:
                total = first = second = 0.0
                for c in range(psi.shape[1]):
                    if shares[s, c] > 0:
                        x = a[s, b] * psi[s, c]
                        term = shares[s, c] * np.exp(t * (x - largest[s, b]))
                        total, first, second = total + term, first + term * x, second + term * x * x
                value += counts[s, b] * (t * largest[s, b] + np.log(total))
                slope += counts[s, b] * first / total
                curvature += counts[s, b] * max(second / total - (first / total) ** 2, 0.0)
    return value, slope, curvature
