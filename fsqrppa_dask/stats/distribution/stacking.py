"""Weigh a few cross-fitted scores into a location and a spread, by a Student likelihood with weak priors.

The priors matter only in small cohorts, where a free slope costs more than it gains. A term that the rows do not ask
for is dropped altogether.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

from ..._types import Floats, Mask

CENTRE = 1.5
"""The spread of an average person. Around it, `scale` is nearly exponential for small effects and linear for large."""
_SLOPE_PRIOR, _SHARE_PRIOR = 0.15, 0.7
"""Deviations of the location scores' summed weight from 1, and of each one's weight from an equal share."""
_MINOR_SHARE, _LOCATION_EVIDENCE = 0.2, 2.0
"""A further location score with less than that share must raise the log likelihood by this much."""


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


def scale(spread: Floats) -> Floats:
    """spread + √(spread² + 1), which is always positive."""
    return np.exp(np.arcsinh(spread))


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
    return Stack(fit.centre + fit.unit * best[-3], best[:m], best[m:-3])


class _Likelihood:
    """The parameters are the weights of scores and terms, the intercept, the log scale and the log of Student's ν."""

    def __init__(self, residual: Floats, weights: Floats, scores: Floats, terms: list[SpreadTerm]) -> None:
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

        def cost(values: Floats) -> float:
            (parameters := start.copy())[free] = values
            location, total = parameters[:m], parameters[:m].sum()
            prior = ((total - shares.sum()) / _SLOPE_PRIOR) ** 2 + (parameters[-1] - 2) ** 2
            prior += np.sum((location - total * shares) ** 2) / (2 * _SHARE_PRIOR**2)
            prior += np.sum(kept[m:] * ((parameters[m:-3] - self._means) / self._deviations) ** 2)
            return float(prior / 2 - self._log_likelihood(parameters)) / self._weights.sum()

        found = minimize(cost, start[free], method="L-BFGS-B", bounds=np.column_stack([least, most])[free], tol=1e-11)
        start[free] = found.x
        return start, self._log_likelihood(start)

    def _log_likelihood(self, parameters: Floats) -> float:
        m, (intercept, log_scale, log_nu) = len(self._scores), parameters[-3:]
        logs, nu = log_scale + np.arcsinh(CENTRE + parameters[m:-3] @ self._terms), np.exp(log_nu)
        z = (self._residual - intercept - parameters[:m] @ self._scores) * np.exp(-logs)
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - log_nu / 2
        return float(self._weights @ (constant - logs - (nu + 1) / 2 * np.log1p(z * z / nu)))
