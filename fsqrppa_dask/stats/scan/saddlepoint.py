"""Tails of Σ a_i ψ_i, for fixed a and independent ψ of one known distribution, far beyond where a normal curve holds.

Both are given as a few *atoms*, and both are scaled so that the sum has variance 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._types import Floats
from ...blocks.jit import kernel

NORMAL_UP_TO = 2.0
_MOST_STEPS = 100


class Atoms(NamedTuple):
    """A row for each of several sets of numbers."""

    values: Floats
    counts: Floats
    step: Floats
    """The distance between neighbouring values where they lie on a lattice, as calls and the θ of a level do."""


def binned(rows: Floats, n_bins: int, step: Floats) -> Atoms:
    """The means of each row in bins of equal width, so that its few large numbers stand alone."""
    values, counts = np.zeros((2, len(rows), n_bins))
    _bin(np.ascontiguousarray(rows), values, counts)
    return Atoms(values, counts, step)


@kernel
def _bin(rows: Floats, values: Floats, counts: Floats) -> None:
    for j in range(len(rows)):
        row, low = rows[j], rows[j].min()
        per_unit = (values.shape[1] - 1e-6) / max(row.max() - low, 1e-300)
        for x in row:
            place = np.uintp((x - low) * per_unit)
            values[j, place] += x
            counts[j, place] += 1
        for b in range(values.shape[1]):
            values[j, b] /= max(counts[j, b], 1.0)


def scaled(atoms: Atoms, to_sum: bool) -> Atoms:
    """With a sum of squares of 1; or else as probabilities, with a variance of 1."""
    counts = atoms.counts if to_sum else atoms.counts / atoms.counts.sum(axis=1, keepdims=True)
    norm = np.sqrt((counts * atoms.values**2).sum(axis=1)) + 1e-300
    return Atoms(atoms.values / norm[:, None], counts, atoms.step / norm)


def normal_log_p(z: Floats) -> Floats:
    return np.log(2) + log_ndtr(-np.abs(z))


def log_p(z: Floats, features: Atoms, scores: Atoms) -> Floats:
    """The log probability of lying as far out on either side. `z` has a row per feature and a column per score."""
    sides = np.zeros((2, *z.shape))
    _both_sides(np.ascontiguousarray(z), features, scores, sides)
    return np.where(np.abs(z) > NORMAL_UP_TO, np.minimum(np.logaddexp(*log_ndtr(-sides)), 0), normal_log_p(z))


def cauchy(log_ps: Floats) -> Floats:
    """One log p-value from each row of dependent ones (Liu and Xie). A p of 1 would veto all the others."""
    capped, least = np.minimum(log_ps, np.log(0.999)), log_ps.min(axis=1, initial=0)
    tiny = np.exp(np.maximum(capped, -300))
    ordinary = np.log(np.arctan2(1, np.mean(1 / np.tan(np.pi * tiny), axis=1)) / np.pi)
    harmonic = least - np.log(np.mean(np.exp(least[:, None] - log_ps), axis=1))
    return log_ps[:, 0] if log_ps.shape[1] == 1 else np.where(least < -40, harmonic, ordinary)


@kernel
def _both_sides(z: Floats, features: Atoms, scores: Atoms, out: Floats) -> None:
    for j in range(z.shape[0]):
        for k in range(z.shape[1]):
            if abs(z[j, k]) > NORMAL_UP_TO:
                step = min(features.step[j] * scores.step[k], abs(z[j, k]))
                for side in range(2):
                    a, observed = features.values[j] * (1 - 2 * side), (z[j, k] < 0) == side
                    out[side, j, k] = _deviate(
                        abs(z[j, k]), step, observed, a, features.counts[j], scores.values[k], scores.counts[k]
                    )


@kernel
def _deviate(z: float, step: float, observed: bool, a: Floats, counts: Floats, psi: Floats, shares: Floats) -> float:
    """The normal deviate with the same upper tail: Barndorff-Nielsen's, with Daniels's correction for a lattice."""
    target, most = z - step / 2, 0.0
    for b in range(len(a)):
        largest = 0.0
        for c in range(len(psi)):
            largest = max(largest, a[b] * psi[c] * (shares[c] > 0))
        most += counts[b] * largest
    if target >= most and not observed:
        return np.inf
    target, low, high = min(target, 0.999 * most), 0.0, np.inf
    t, value, curvature = min(target, 1.0), 0.0, 1.0
    for _ in range(_MOST_STEPS):
        value, slope, curvature = _cumulants(t, a, counts, psi, shares)
        if abs(slope - target) < 1e-7 * target:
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
def _cumulants(t: float, a: Floats, counts: Floats, psi: Floats, shares: Floats) -> tuple[float, float, float]:
    """The cumulant function of the sum at t, and its two derivatives."""
    value = slope = curvature = 0.0
    for b in range(len(a)):
        if counts[b] > 0:
            top, total, first, second = -np.inf, 0.0, 0.0, 0.0
            for c in range(len(psi)):
                top = max(top, t * a[b] * psi[c]) if shares[c] > 0 else top
            for c in range(len(psi)):
                if shares[c] > 0:
                    x = a[b] * psi[c]
                    term = shares[c] * np.exp(t * x - top)
                    total, first, second = total + term, first + term * x, second + term * x * x
            value += counts[b] * (top + np.log(total))
            slope += counts[b] * first / total
            curvature += counts[b] * max(second / total - (first / total) ** 2, 0.0)
    return value, slope, curvature
