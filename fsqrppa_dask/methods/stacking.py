"""Weigh a few cross-fitted scores into a location and a spread, by a likelihood with weak priors.

The priors matter only in small cohorts, where a free slope costs more than it gains. A term that the rows do not ask
for is dropped altogether.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Mask
from ..models.scale import Bounds
from .likelihood import Estimate, Likelihood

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


def stack(residual: Bounds, weights: Floats, scores: Floats, terms: list[SpreadTerm]) -> Estimate:
    """`residual` is y less the fit of the covariates, and each row of `scores` is what a fit of features adds to it."""
    m, values = len(scores), np.array([term.values for term in terms]).reshape(len(terms), len(weights))
    guess, tried = scores.sum(axis=0) / max(m, 1), []
    likelihood = Likelihood(residual, weights, scores, values, guess, bool(residual.is_exact.all()))
    means, deviations = np.array([(term.prior_mean, term.prior_deviation) for term in terms]).reshape(-1, 2).T

    def maximise(kept: Mask) -> Estimate:
        shares = kept[:m] / max(kept[:m].sum(), 1)

        def log_prior(parameters: Floats) -> tuple[float, Floats]:
            total = parameters[:m].sum()
            of_total = (total - shares.sum()) / _SLOPE_PRIOR
            of_shares = (parameters[:m] - total * shares) / (np.sqrt(2) * _SHARE_PRIOR)
            of_terms = kept[m:] * (parameters[m:] - means) / deviations
            by_scores = of_total / _SLOPE_PRIOR + (of_shares - of_shares @ shares) / (np.sqrt(2) * _SHARE_PRIOR)
            value = float(of_total**2 + of_shares @ of_shares + of_terms @ of_terms) / 2
            return -value, -np.concatenate([by_scores, of_terms / deviations])

        least = np.concatenate([np.zeros(m), np.where(means > 0, 0, -np.inf)])
        tried.append(likelihood.maximise(np.concatenate([shares, means * kept[m:]]), least, kept, log_prior))
        return tried[-1]

    kept = np.array([np.ptp(vector) > 0 for vector in (*scores, *values)], bool)
    best = maximise(kept)
    for j in reversed(np.flatnonzero(kept).tolist()):
        if j >= m or (j > 0 and best.location[j] < _MINOR_SHARE * best.location.sum()):
            other = maximise(fewer := kept & (np.arange(len(kept)) != j))
            if best.log_likelihood - other.log_likelihood < (terms[j - m].evidence if j >= m else _LOCATION_EVIDENCE):
                kept, best = fewer, other
    return best._replace(converged=all(estimate.converged for estimate in tried))
