"""What is likely inside the interval of a tied or censored row. Neither chance nor the rows' order has a say."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._types import Floats
from ..models.distribution import stretch
from ..models.scale import FAR, Bounds
from ..models.settling import settle, within
from .likelihood import CENTRE, Estimate, Likelihood, typical_size
from .noise import SinhArcsinh

_CLIP = 2.5
"""In standard deviations: how far one row can pull a fit."""
_NODES = (np.arange(16) + 0.5) / 16
_LOCATION_PRIOR, _SPREAD_PRIOR = 10.0, 0.3
"""Deviations of the effect of a standardized regressor. They keep it finite for a batch that is all censored."""
_REFINEMENTS = 3


def whitening(vectors: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The means of the rows of `vectors`, and a matrix that makes them orthonormal once they are centred."""
    means = vectors @ weights / weights.sum()
    centred = (vectors - means[:, None]) * np.sqrt(weights / weights.sum())
    sizes = np.linalg.norm(centred, axis=1)
    inverse = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 1e-12 * np.abs(means))
    values, directions = np.linalg.eigh(centred @ centred.T * np.outer(inverse, inverse))
    return means, (directions[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T * inverse


class Regression(NamedTuple):
    """Of working values on a few vectors: their location on all, and their spread on the first `n_spread`."""

    estimate: Estimate
    means: Floats
    of_location: Floats
    of_spread: Floats

    @staticmethod
    def fit(y: Bounds, weights: Floats, vectors: Floats, n_spread: int, exact: bool = False) -> "Regression":
        (means, white), (_, few) = whitening(vectors, weights), whitening(vectors[:n_spread], weights)
        centred, middle = vectors - means[:, None], y.middle - np.median(y.middle)
        unit = typical_size(middle) if exact else float(np.abs(middle).mean()) or 1.0
        scores, terms = unit * white @ centred, few @ centred[:n_spread]
        start = scores @ (weights * np.clip(middle / unit, -5, 5)) / (weights.sum() * unit)
        deviations = np.repeat([_LOCATION_PRIOR, _SPREAD_PRIOR], [len(scores), len(terms)])

        def log_prior(parameters: Floats) -> tuple[float, Floats]:
            return -float(np.sum((parameters / deviations) ** 2)) / 2, -parameters / deviations**2

        estimate = Likelihood(y, weights, scores, terms, start @ scores, exact).maximise(
            np.append(start, np.zeros(len(terms))), -np.inf * deviations, deviations > 0, log_prior
        )
        return Regression(estimate, means, unit * estimate.location @ white, estimate.spread @ few)

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The centre and the scale of the noise."""
        centred = vectors - self.means[:, None]
        spread = CENTRE + self.of_spread @ centred[: len(self.of_spread)]
        return self.estimate.intercept + self.of_location @ centred, self.estimate.unit * stretch(spread)

    def targets(self, y: Bounds, vectors: Floats) -> Floats:
        """Values whose least-squares fit is a robust step from this one towards the maximum of the likelihood."""
        (centre, scale), shape = self.at(vectors), self.estimate.shape
        pulls = np.clip(within(_normal(y.standardized(centre, scale), shape), _NODES[:, None]), -_CLIP, _CLIP)
        grid = np.linspace(-_CLIP, _CLIP, 51)
        gain = np.diff(ndtr(grid)) @ (np.diff(grid) / np.diff(SinhArcsinh.from_normal(grid, shape)))
        return centre + scale * (np.sinh(shape[1]) + pulls.mean(axis=0) / gain)


def expected_sizes(residual: Bounds, noise: Estimate) -> Floats:
    """How far each row is expected to lie from the median, in standard deviations of a normal noise."""
    normal = _normal(residual.standardized(0, noise.unit * stretch(np.array(CENTRE))), noise.shape)
    return np.minimum(np.abs(within(normal, _NODES[:, None])), 1.5 * _CLIP).mean(axis=0)


def settled(z: Bounds, weights: Floats, noise: Estimate) -> Floats:
    """A value within each row's bounds, which are in the units of `noise`."""
    if z.is_exact.all():
        return z.low

    def guess(own: Bounds, shares: Floats) -> Floats:
        return SinhArcsinh.from_normal(within(_normal(own, noise.shape), shares), noise.shape)

    return settle(z, weights, guess, _REFINEMENTS)


def _normal(z: Bounds, shape: Floats) -> Bounds:
    return Bounds(*SinhArcsinh.to_normal(np.clip(z, -FAR, FAR), shape))
