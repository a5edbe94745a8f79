"""The model without features, against which every feature is tested."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._types import Floats, Indices
from ...engine.threads import Threads
from ...models.scale import Bounds
from .ranks import Ranks, rank_scores
from .saddlepoint import Atoms, binned
from .strata import find_strata
from .working import Working

_SCORE_BINS, _ON_A_LATTICE = 24, 0.9
_PRIOR_ROWS = 30
"""A stratum's density at a level is drawn by so many rows towards what its other levels suggest."""
_DEGREES = range(2, 6)


class NullModel(NamedTuple):
    """θ is a row's rank score times its weight. A *score* is a sum of the levels' θ, and there is one for each level,
    then one for a shift, and then the contrasts, which an equal effect at all levels leaves unmoved."""

    working: Working
    """Less the offset."""
    ranks: Ranks
    weights: Floats
    basis: Floats
    """Of the intercept and the covariates, a row each, orthonormal."""
    weighted_basis: Floats | None
    """The same under the weights, if they differ."""
    theta: Floats
    covariance: Floats
    mixes: Floats
    """For each score, the share of each level."""
    strata: Indices
    variances: Floats
    """Of each score in each stratum, or one row for all."""
    atoms: Atoms
    """Of each score, likewise."""
    slopes: Floats
    """How fast a shift moves each level's mean θ, in each stratum."""

    @property
    def n_levels(self) -> int:
        return len(self.theta)

    @property
    def shift(self) -> Floats:
        return self.mixes[self.n_levels]


def fit_null(
    working: Working, offset: Floats, basis: Floats, weights: Floats, taus: Floats, threads: Threads
) -> NullModel:
    """The rows of `basis` have mean square 1 under the `weights`, whose mean is 1."""
    (m, n), bounds, is_weighted = basis.shape, working.bounds.standardized(offset), bool(np.ptp(weights))
    ranks, psi, in_theory = rank_scores(bounds, basis, weights, taus, threads)
    theta, plain = psi * weights, np.linalg.qr(basis.T)[0].T.copy() if is_weighted else basis / np.sqrt(n)
    covariance, shift = theta @ theta.T / (n - m), _efficient_mix(ranks, weights)
    near = weights * np.array([_near(ranks, bounds, k) for k in range(len(taus))])
    is_pooled = in_theory is not None and not is_weighted
    sizes = np.abs([shift @ theta, theta[np.argmin(taus)], theta[np.argmax(taus)]])
    strata = find_strata(np.array([near.sum(axis=0), *sizes[: 0 if is_pooled else None]]), plain)
    slopes = _slopes(near, strata) / (2 * ranks.windows)
    overall = np.bincount(strata) @ slopes / n
    across = [] if working.is_binary else contrasts(taus, overall, covariance)
    mixes = np.vstack([np.eye(len(taus)), shift if shift @ overall > 0 else np.ones(len(taus)), *across])
    scores, groups = mixes @ theta, np.zeros(n, np.intp) if is_pooled else strata
    variances = np.array([np.square(scores[:, groups == s]).mean(axis=1) for s in range(groups.max() + 1)])
    variances *= n / (n - m)
    if is_pooled:
        variances[0, : len(taus)] = in_theory
    variances[:, variances.max(axis=0) < 1e-3 / n] = np.nan
    variances = np.maximum(variances, 1e-6 * variances.max(axis=0))
    return NullModel(
        working._replace(bounds=bounds), ranks, weights, plain, basis / np.sqrt(n) if is_weighted else None, theta,
        covariance, mixes, strata, variances, _atoms(scores, groups, variances, is_weighted), slopes,
    )  # fmt: skip


def _near(ranks: Ranks, bounds: Bounds, k: int) -> Floats:
    """How much of each row lies within the window around its quantile of level k."""
    level = np.eye(len(ranks.taus))[k]
    up, down = (ranks.mixed(bounds.standardized(side * ranks.windows[k]), level) for side in (-1, 1))
    return up - down


def _slopes(near: Floats, strata: Indices) -> Floats:
    seen = np.array([np.bincount(strata, own) for own in near]).T + 1e-9
    expected = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / seen.sum()
    return expected * (seen + _PRIOR_ROWS) / (expected + _PRIOR_ROWS) / np.bincount(strata)[:, None]


def _efficient_mix(ranks: Ranks, weights: Floats) -> Floats:
    """V⁻¹f, for the covariance V of the levels and the density f at each.

    V⁻¹ would magnify the noise in f, so log f is smoothed to a polynomial in the normal quantile, of the degree that
    Akaike's criterion picks. A normal and a lognormal noise have degree 2.
    """
    taus, logs = ranks.taus, np.log(ranks.steps / ranks.windows)
    overlap = max(2 * ranks.steps.sum() / max(np.ptp(taus), 1e-9), 1)
    root = np.sqrt(2 * ranks.steps * weights.sum() ** 2 / (weights @ weights) / overlap)
    fits = []
    for degree in _DEGREES:
        powers = np.vander(ndtri(taus), degree + 1)
        fitted = powers @ np.linalg.lstsq(powers * root[:, None], logs * root)[0]
        fits.append((np.square(root * (logs - fitted)).sum() + 4 * degree, fitted))
    density = np.exp(min(fits, key=lambda fit: fit[0])[1])
    mix = np.linalg.solve(np.minimum.outer(taus, taus) - np.outer(taus, taus), density / density.max())
    return np.asarray(mix / np.abs(mix).mean())


def contrasts(taus: Floats, slopes: Floats, covariance: Floats) -> list[Floats]:
    """A trend and a curvature in the normal quantile, of variance 1."""
    found: list[Floats] = []
    for power in range(1, min(len(taus), 3)):
        contrast = ndtri(taus) ** power
        contrast -= contrast @ slopes / slopes.sum()
        for other in found:
            contrast -= (contrast @ covariance @ other) * other
        if (variance := contrast @ covariance @ contrast) > 1e-6 * np.trace(covariance):
            found.append(contrast / np.sqrt(variance))
    return found


def _atoms(scores: Floats, groups: Indices, variances: Floats, is_weighted: bool) -> Atoms:
    """Centred. What they lack of those variances is blur. A score with two usual values lies on a lattice."""
    values, counts, blur, _ = binned(scores, _SCORE_BINS, groups)
    shares, blur = counts / counts.sum(axis=2, keepdims=True), blur / counts.sum(axis=2)
    commonest = np.argsort(np.where(counts > 0, counts, -1), axis=2)[..., -2:]
    pairs = np.take_along_axis(shares, commonest, axis=2)
    is_lattice = (pairs.sum(axis=2) > _ON_A_LATTICE) & (pairs.min(axis=2) > 0) & (not is_weighted)
    steps = (np.ptp(np.take_along_axis(values, commonest, axis=2), axis=2) * is_lattice).min(axis=1)
    values -= (values * shares).sum(axis=2, keepdims=True)
    return Atoms(values, shares, np.fmax(variances.T - (shares * values**2).sum(axis=2), blur), steps)
