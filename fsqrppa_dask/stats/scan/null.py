"""The quantile regressions on the covariates alone, against which every feature is tested."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._types import Floats
from ...engine.threads import Threads
from ...solver import simplex
from ..effects import hall_sheather, kernel_density, robust_spread
from .saddlepoint import Atoms, binned, scaled

_AT_THE_FIT = 1e-10
_SCORE_BINS = 24


class NullModel(NamedTuple):
    """A row's rank score ψ at level τ is τ above the fit and τ − 1 below it. θ is ψ times the row's weight."""

    taus: Floats
    weights: Floats
    basis: Floats
    """Of the intercept and the covariates, a row each, orthonormal under the weights."""
    psi: Floats
    """A row per level."""
    variances: Floats
    """Of each level's ψ: τ(1 − τ), or less where rows tie."""
    sum_variance: float
    """Of the sum of the levels' ψ."""
    densities: Floats
    """Of y at each fitted quantile."""
    contrasts: Floats
    """Sums of the levels' ψ, of variance 1, that an equal effect at all levels leaves unmoved."""
    atoms: Atoms
    """Of the levels' ψ, and then of the contrasts."""
    margins: Floats
    ramp: float
    """ψ is τ − ½ + margin / ramp, clipped. With ties the ramp is the unit to which y was rounded."""
    has_ties: bool


def fit_null(y: Floats, basis: Floats, weights: Floats, taus: Floats, threads: Threads) -> NullModel:
    """The rows of `basis` have mean square 1 under the `weights`, whose mean is 1."""
    n, centred = len(y), y - np.median(y)
    unit = float(np.median(np.abs(centred[centred != 0])))
    fits = threads.map(lambda tau: _fit_level(centred / unit, basis, weights, tau), taus.tolist())
    residuals, psi, variances = (np.array(part) for part in zip(*fits, strict=True))
    tied = np.abs(residuals) < _AT_THE_FIT
    values, counts = np.unique(centred / unit, return_counts=True)
    rounded = tied.sum(axis=1).max() > len(basis) + n / 1000
    ramp = float(np.median(np.repeat(np.diff(values), counts[1:]))) if rounded else _AT_THE_FIT
    at_fit = ramp * (psi - taus[:, None] + 0.5)
    usual = (at_fit * tied).sum(axis=1) / np.maximum(tied.sum(axis=1), 1)
    margins = np.where(tied, at_fit, residuals + usual[:, None])
    densities = (
        np.array([_density(own, tau, weights, rounded) for own, tau in zip(residuals, taus, strict=True)]) / unit
    )
    covariance = psi @ psi.T / (n - len(basis))
    contrasts = _contrasts(taus, densities, covariance)
    steps = np.append(_lattice_steps(psi), np.zeros(len(contrasts)))
    atoms = scaled(binned(np.vstack([psi, contrasts @ psi]), _SCORE_BINS, steps), to_sum=False)
    return NullModel(
        taus, weights, basis / np.sqrt(n), psi, variances, float(covariance.sum()), densities, contrasts, atoms,
        margins * unit, ramp * unit, bool(rounded),
    )  # fmt: skip


def _fit_level(y: Floats, basis: Floats, weights: Floats, tau: float) -> tuple[Floats, Floats, float]:
    """The residuals, ψ and its variance. Rows that tie at the fit share their scores, whatever their order."""
    (m, n), none = basis.shape, np.empty(0, np.intp)
    start = y - basis @ (weights * np.clip(y, -30, 30)) / n @ basis
    program = simplex.Program(basis, (tau - 1) * weights, tau * weights, np.zeros(m), np.zeros(m))
    jitter = np.random.default_rng(0).uniform(-1e-11, 1e-11, (n,))
    solution = simplex.solve(program, np.zeros(m), start, jitter, none, none, 1000 * (m + 10))
    if solution.status != simplex.OPTIMAL:
        raise RuntimeError(f"The covariates could not be fitted at tau={tau:g}. Use fewer, less collinear ones.")
    residual, theta, variance = start - solution.beta @ basis, solution.theta, tau * (1 - tau)
    if len(tied := np.flatnonzero(np.abs(residual) < _AT_THE_FIT)) > m:
        root, before = np.sqrt(weights[tied]), theta[tied] / weights[tied]
        theta[tied] = root * np.linalg.lstsq(basis[:, tied] * root, basis[:, tied] @ theta[tied])[0]
        variance -= (before @ before - np.square(theta[tied] / weights[tied]).sum()) / n
    return residual, theta / weights, variance if variance > 1e-3 / n else np.nan


def _density(residual: Floats, tau: float, weights: Floats, rounded: bool) -> float:
    """From the distance between neighbouring quantiles, which follows a skewed trait. Ties need a kernel."""
    off, step = np.abs(residual) >= _AT_THE_FIT, hall_sheather(tau, len(residual))
    if not rounded and off.any():
        low, high = np.quantile(residual[off], [tau - step, tau + step], weights=weights[off], method="inverted_cdf")
        if high > low:
            return float(2 * step / (high - low))
    spread = robust_spread(residual)
    spread = spread if spread > _AT_THE_FIT else residual.std()
    return float(np.mean(weights * kernel_density(residual, tau, spread))) if spread > _AT_THE_FIT else np.nan


def _lattice_steps(psi: Floats) -> Floats:
    """The distance between the two commonest values of each row."""
    values, counts, _ = binned(psi, _SCORE_BINS, np.zeros(len(psi)))
    return np.ptp(np.take_along_axis(values, np.argsort(counts, axis=1)[:, -2:], axis=1), axis=1)


def _contrasts(taus: Floats, densities: Floats, covariance: Floats) -> Floats:
    """A slope and a curvature in the normal quantile. An equal effect moves each level's ψ by its density."""
    contrasts: list[Floats] = []
    for power in range(1, min(len(taus), 3)):
        contrast = ndtri(taus) ** power
        contrast -= contrast @ densities / densities.sum()
        for other in contrasts:
            contrast -= (contrast @ covariance @ other) * other
        if (variance := contrast @ covariance @ contrast) > 1e-8:
            contrasts.append(contrast / np.sqrt(variance))
    return np.array(contrasts).reshape(-1, len(taus))
