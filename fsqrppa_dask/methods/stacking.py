"""Weigh a few cross-fitted scores into a location and a spread, by a Student likelihood with weak priors.

The priors matter only in small cohorts, where a free slope costs more than it gains. A term that the rows do not ask
for is dropped altogether.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, gammaln

from .._types import Floats, Mask

CENTRE = 1.5
"""The spread of an average person. Around it, `scale` is nearly exponential for small effects and linear for large."""
_SLOPE_PRIOR, _SHARE_PRIOR = 0.15, 0.7
"""Deviations of the location scores' summed weight from 1, and of each one's weight from an equal share."""
_MINOR_SHARE, _LOCATION_EVIDENCE = 0.2, 2.0
"""A further location score with less than that share must raise the log likelihood by this much."""
_FLAT, _TRIES = 1e-3, 3
"""The gradient of the cost for each row, below which a maximum counts as found; and how often it is sought."""


class SpreadTerm(NamedTuple):
    values: Floats
    prior_mean: float
    prior_deviation: float
    evidence: float
    """By how much it must raise the log likelihood to be kept."""


class Stack(NamedTuple):
    """location = intercept + `location` @ scores, and spread = CENTRE + `spread` @ terms."""

    intercept: float
    location: Floats
    spread: Floats
    converged: bool


def stack(residual: Floats, weights: Floats, scores: Floats, terms: list[SpreadTerm]) -> Stack:
    """`residual` is y less the fit of the covariates, and each row of `scores` is what a fit of features adds to it."""
    fit, m = _Likelihood(residual, weights, scores, terms), len(scores)
    kept = np.array([np.ptp(values) > 0 for values in (*scores, *(term.values for term in terms))], bool)
    best, value = fit.maximise(kept)
    for j in reversed(np.flatnonzero(kept).tolist()):
        if j >= m or (j > 0 and best[j] < _MINOR_SHARE * best[:m].sum()):
            fewer = kept & (np.arange(len(kept)) != j)
            other, lower = fit.maximise(fewer)
            if value - lower < (terms[j - m].evidence if j >= m else _LOCATION_EVIDENCE):
                kept, best, value = fewer, other, lower
    return Stack(fit.centre + fit.unit * best[-3], best[:m], best[m:-3], fit.converged)


class _Likelihood:
    """The parameters are the weights of scores and terms, the intercept, the log scale and the log of Student's ν."""

    def __init__(self, residual: Floats, weights: Floats, scores: Floats, terms: list[SpreadTerm]) -> None:
        self.converged = True
        """Whether every maximum so far was found."""
        rest = residual - scores.sum(axis=0) / max(len(scores), 1)
        self.centre = float(np.median(rest))
        distances = np.abs(rest - self.centre)
        self.unit = float(np.median(distances[distances > 0])) if distances.any() else 1.0
        self._residual, self._scores = (residual - self.centre) / self.unit, scores / self.unit
        self._weights = weights * weights.sum() / (weights @ weights)
        self._terms = np.array([term.values for term in terms]).reshape(len(terms), len(residual))
        self._means, self._deviations = np.array([(t.prior_mean, t.prior_deviation) for t in terms]).reshape(-1, 2).T

    def maximise(self, kept: Mask) -> tuple[Floats, float]:
        """The posterior mode with only the `kept` weights, and its log likelihood."""
        m, free = len(self._scores), np.append(kept, [True] * 3)
        shares = kept[:m] / max(kept[:m].sum(), 1)
        start = np.concatenate([shares, self._means * kept[m:], [0, -1, 2]])
        least = np.concatenate([np.zeros(m), np.where(self._means > 0, 0, -np.inf), [-np.inf, -5, 0.5]])
        most = np.append(np.full(len(free) - 1, np.inf), 5)

        def cost(values: Floats) -> tuple[float, Floats]:
            (parameters := start.copy())[free] = values
            prior, prior_slope = self._log_prior(parameters, shares, kept[m:])
            likelihood, slope = self._log_likelihood(parameters)
            return -(prior + likelihood) / self._weights.sum(), -(prior_slope + slope)[free] / self._weights.sum()

        bounds = np.column_stack([least, most])[free]
        for _ in range(_TRIES):  # each begins with a fresh estimate of the curvature
            found = minimize(cost, start[free], jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-11)
            if np.isfinite(found.fun):
                start[free] = found.x
            step = np.clip(start[free] - cost(start[free])[1], *bounds.T) - start[free]
            if np.abs(step).max() < _FLAT:
                break
        else:
            self.converged = False
        return start, self._log_likelihood(start)[0]

    def _log_prior(self, parameters: Floats, shares: Floats, kept_terms: Mask) -> tuple[float, Floats]:
        """With its gradient."""
        m, slope = len(shares), np.zeros(len(parameters))
        total = parameters[:m].sum()
        of_total = (total - shares.sum()) / _SLOPE_PRIOR
        of_shares = (parameters[:m] - total * shares) / (np.sqrt(2) * _SHARE_PRIOR)
        of_terms = kept_terms * (parameters[m:-3] - self._means) / self._deviations
        of_nu = parameters[-1] - 2
        slope[:m] = of_total / _SLOPE_PRIOR + (of_shares - of_shares @ shares) / (np.sqrt(2) * _SHARE_PRIOR)
        slope[m:-3], slope[-1] = of_terms / self._deviations, of_nu
        return -float(of_total**2 + of_shares @ of_shares + of_terms @ of_terms + of_nu**2) / 2, -slope

    def _log_likelihood(self, parameters: Floats) -> tuple[float, Floats]:
        """With its gradient."""
        m, (intercept, log_scale, log_nu), weights = len(self._scores), parameters[-3:], self._weights
        spread, nu = CENTRE + parameters[m:-3] @ self._terms, np.exp(log_nu)
        logs = log_scale + np.arcsinh(spread)
        precision = np.exp(-logs)
        z = (self._residual - intercept - parameters[:m] @ self._scores) * precision
        tail, pull = np.log1p(z * z / nu), (nu + 1) * z / (nu + z * z)
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - log_nu / 2
        by_centre, by_log = weights * pull * precision, weights * (pull * z - 1)
        by_nu = weights @ (nu * (digamma((nu + 1) / 2) - digamma(nu / 2) - tail) + pull * z - 1) / 2
        by_terms = self._terms @ (by_log / np.hypot(spread, 1))
        slope = np.concatenate([self._scores @ by_centre, by_terms, [by_centre.sum(), by_log.sum(), by_nu]])
        return float(weights @ (constant - logs - (nu + 1) / 2 * tail)), slope
