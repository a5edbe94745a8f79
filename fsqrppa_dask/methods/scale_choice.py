"""Choose a working scale by rows that were left out.

Each scale gets a small model like the final one: a location and a spread from the same few predictors, and the shape of
its own residuals in each subgroup. They are compared by the log score of lying below each of some thresholds,
which has no units and which no outlier can sway.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices
from ..fitting.trait import Trait
from ..models.calibration import Calibration, Term
from ..models.scale import Scale
from .latent import Regression, settled

_LEVELS = (np.arange(15) + 0.5) / 15
_LEAST_T, _LEAST_GAIN = 2.5, 0.005
"""A later scale must be better by so many standard errors, and by that share of the score."""
_MOST_ROWS = 5000
"""They are enough to see that share."""


class _Forecast(NamedTuple):
    """For each threshold and row, the probability of lying below: beforehand, and given what is known of the row."""

    before: Floats
    after: Floats


def choose_scale(scales: list[Scale], trait: Trait, predictors: Floats, terms: list[Term]) -> Scale:
    """The first, unless a later one is clearly better."""
    rows = trait.left_out
    rows = rows[np.lexsort((trait.y[rows], *predictors[:, rows]))][:: -(-len(rows) // _MOST_ROWS)]
    predictors, weights = predictors[:, rows], trait.weights[rows]
    if not np.ptp(predictors, axis=1).any() and trait.censored is None:
        return scales[0]
    forecasts, best = [_forecast(scale, trait, rows, predictors, terms) for scale in scales], 0
    for k in range(1, len(scales)):
        below = (forecasts[best].after + forecasts[k].after) / 2
        old, new = (
            -(below * np.log(own.before) + (1 - below) * np.log1p(-own.before)).mean(axis=0)
            for own in (forecasts[best], forecasts[k])
        )
        gain = np.average(old - new, weights=weights)
        error = np.linalg.norm(weights * (old - new - gain)) / weights.sum()
        if gain > max(_LEAST_T * error, _LEAST_GAIN * np.average(old, weights=weights)):
            best = k
    return scales[best]


def _forecast(scale: Scale, trait: Trait, rows: Indices, predictors: Floats, terms: list[Term]) -> _Forecast:
    y, weights, covariates = trait.y[rows], trait.weights[rows], trait.covariates[rows]
    bounds = scale.bounds(trait.y).opened(trait.censored).take(rows)
    regression = Regression.fit(bounds, weights, predictors, len(predictors), bool(bounds.is_exact.all()))
    centre, unit = regression.at(predictors)
    z, values = bounds.standardized(centre, unit), np.unique(y)
    above = values.searchsorted(np.quantile(y, _LEVELS), "right").clip(max=len(values) - 1)
    thresholds = (values[above - 1] + values[above]) / 2
    calibration = Calibration.fit(settled(z, weights, regression.estimate), weights, terms, covariates)
    before = calibration.level_of(covariates, (scale.bounds(thresholds).high[:, None] - centre) / unit, True)
    after, wide = (y <= thresholds[:, None]).astype(float), np.flatnonzero(~z.is_exact)
    low, high = calibration.level_of(covariates[wide], np.array(z.take(wide)), True)
    after[:, wide] = np.divide(before[:, wide] - low, high - low, out=after[:, wide], where=high > low).clip(0, 1)
    return _Forecast(before.clip(1e-3, 1 - 1e-3), after)
