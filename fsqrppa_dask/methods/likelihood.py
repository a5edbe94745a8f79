"""The likelihood of a location and a spread that are linear in a few vectors, and its maximum under a prior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Floats, Mask
from ..models.scale import Bounds
from .noise import Noise, SinhArcsinh, Student

CENTRE = 1.5
"""The spread of an average person. There, `stretch` is nearly exponential for small effects and linear for large."""
_FLAT, _TRIES = 1e-3, 3
"""The gradient of the cost for each row, below which a maximum counts as found; and how often it is sought."""
_OUTLIER = 50.0
"""Beside intervals, a residual counts as at most so many typical ones."""

LogPrior = Callable[[Floats], tuple[float, Floats]]
"""Of the weights of the scores and the terms, with its gradient."""


class Estimate(NamedTuple):
    """y = intercept + `location` @ scores + unit × stretch(CENTRE + `spread` @ terms) × noise of that shape."""

    intercept: float
    location: Floats
    spread: Floats
    unit: float
    shape: Floats
    log_likelihood: float
    converged: bool


class Likelihood:
    """`guess` is a rough value of the scores' weighted sum."""

    def __init__(self, y: Bounds, weights: Floats, scores: Floats, terms: Floats, guess: Floats, exact: bool) -> None:
        self._noise: Noise = Student() if exact else SinhArcsinh()
        rest = y.middle - guess
        self._centre = float(np.median(rest))
        self.unit = typical_size(rest - self._centre) if exact else _wary_size(rest - self._centre)
        self._y, self._scores, self._terms = y.standardized(self._centre, self.unit), scores / self.unit, terms
        if not exact:
            near = guess / self.unit + np.array([[-_OUTLIER], [_OUTLIER]])
            self._y = Bounds(*np.where(np.isinf(self._y), self._y, np.clip(self._y, *near)))
        self._is_exact, self._weights = self._y.is_exact, weights * weights.sum() / (weights @ weights)

    def maximise(self, start: Floats, least: Floats, free: Mask, log_prior: LogPrior) -> Estimate:
        """Over the `free` weights of the scores and the terms, the intercept, the log scale and the shape."""
        m, k, usual, total = len(self._scores), len(start), np.array(self._noise.usual), self._weights.sum()
        best, free = np.concatenate([start, [0, -1], usual]), np.append(free, [True] * (2 + len(usual)))
        limits = np.array([*((low, np.inf) for low in (*least, -np.inf, -5)), *self._noise.limits])[free]

        def cost(values: Floats) -> tuple[float, Floats]:
            (parameters := best.copy())[free] = values
            (prior, prior_slope), unusual = log_prior(parameters[:k]), parameters[k + 2 :] - usual
            likelihood, slope = self._log_likelihood(parameters)
            slope += np.concatenate([prior_slope, [0, 0], -unusual])
            return -(prior - unusual @ unusual / 2 + likelihood) / total, -slope[free] / total

        from scipy.optimize import minimize

        for _ in range(_TRIES):  # each begins with a fresh estimate of the curvature
            with np.errstate(over="ignore", invalid="ignore"):
                found = minimize(cost, best[free], jac=True, method="L-BFGS-B", bounds=limits, tol=1e-11)
            if np.isfinite(found.fun):
                best[free] = found.x
            step = np.clip(best[free] - cost(best[free])[1], *limits.T) - best[free]
            if converged := bool(np.abs(step).max() < _FLAT):
                break
        intercept, unit = self._centre + self.unit * best[k], self.unit * np.exp(best[k + 1])
        return Estimate(intercept, best[:m], best[m:k], unit, best[k + 2 :], self._log_likelihood(best)[0], converged)

    def _log_likelihood(self, parameters: Floats) -> tuple[float, Floats]:
        """With its gradient."""
        m, k, weights = len(self._scores), len(self._scores) + len(self._terms), self._weights
        spread = CENTRE + parameters[m:k] @ self._terms
        logs = parameters[k + 1] + np.arcsinh(spread)
        scales = np.exp(logs)
        z = self._y.standardized(parameters[k] + parameters[:m] @ self._scores, scales)
        rows = self._noise.slopes(z, parameters[k + 2 :])
        by_centre, by_log = weights * rows.by_centre / scales, weights * rows.by_log_scale
        by_terms = self._terms @ (by_log / np.sqrt(spread * spread + 1))
        slope = [self._scores @ by_centre, by_terms, [by_centre.sum(), by_log.sum()], rows.by_shape @ weights]
        return float(weights @ (rows.value - logs * self._is_exact)), np.concatenate(slope)


def typical_size(values: Floats) -> float:
    return float(np.median(np.abs(values[values != 0]))) if values.any() else 1.0


def _wary_size(values: Floats) -> float:
    """Most rows may be at one limit, and then differ by next to nothing."""
    sizes = np.abs(values)
    return max(typical_size(values), float(np.minimum(sizes, np.quantile(sizes, 0.995)).mean()) * 0.8)
