"""The values that a scan works on: the trait on its scale, with an interval for each tied or censored row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._types import Floats
from ...blocks.jit import kernel
from ...fitting.trait import Trait
from ...methods.latent import Regression
from ...methods.rank_scale import Ties, learn_rank_scale
from ...models.scale import FAR, SCALES, Bounds, Scale, check_domain

_FEWEST_TIED, _TIED_SHARE, _NARROW = 5, 1e-3, 2e-3
"""Ties matter where so many rows, and that share of them, have one value. An interval is wider than that share of the
interquartile range."""
_KNOTS = 200


class Rescaling(NamedTuple):
    """A rising map from the working values to another scale. It is linear between its knots."""

    name: str
    working: Floats
    values: Floats

    def there(self, bounds: Bounds) -> Bounds:
        return each_end(bounds, lambda end: _between_knots(end, self.working, self.values))

    def back(self, bounds: Bounds) -> Bounds:
        return each_end(bounds, lambda end: _between_knots(end, self.values, self.working))


def each_end(bounds: Bounds, function: Callable[[Floats], Floats]) -> Bounds:
    low = function(bounds.low)
    return Bounds(low, low if bounds.high is bounds.low else function(bounds.high))


@kernel
def _between_knots(points: Floats, knots: Floats, values: Floats) -> Floats:
    """`np.interp` for points in no order. Its search would mistake half its branches."""
    out, slopes = np.empty(len(points)), np.diff(values) / np.maximum(np.diff(knots), 1e-300)
    places, size = np.zeros(len(points), np.uint32), len(slopes)
    while size > 1:
        half = np.uint32(size // 2)
        for i in range(len(points)):
            places[i] += half * (knots[places[i] + half] <= points[i])
        size -= size // 2
    for i, k in enumerate(places):
        out[i] = values[k] + (min(max(points[i], knots[0]), knots[-1]) - knots[k]) * slopes[k]
    return out


class Working(NamedTuple):
    bounds: Bounds
    rescalings: list[Rescaling]
    is_binary: bool

    def expected(self, trait: Trait) -> Floats:
        """One value for each row, to fit polygenic scores to."""
        if self.bounds.is_exact.all():
            return self.bounds.low
        covariates = trait.covariates.T
        return Regression.fit(self.bounds, trait.weights, covariates, len(covariates)).targets(self.bounds, covariates)


def working_values(trait: Trait, name: str) -> Working:
    if not isinstance(name, str) or name not in SCALES:
        raise ValueError(f"scale must be 'identity', 'log' or 'rank', not {name!r}.")
    check_domain(name, trait.y)
    y, censored = trait.y, trait.censored
    scale = learn_rank_scale(y, censored, trait.weights, trait.covariates.T) if name == "rank" else Scale(name)
    bounds = scale.bounds(y)
    rescalings = _rescalings(name, y, bounds.middle)
    if bounds.is_exact.all():
        bounds = _around_ties(bounds.low, censored)
    return Working(bounds.opened(censored), rescalings, len(np.unique(y)) == 2)


def _around_ties(y: Floats, censored: Floats | None) -> Bounds:
    """A shared value stands for all that would be rounded to it, and a floor or a ceiling for all beyond."""
    is_known = np.ones(len(y), bool) if censored is None else censored == 0
    values, places, counts = np.unique(y[is_known], return_inverse=True, return_counts=True)
    if len(values) < 2 or counts.max() < max(_FEWEST_TIED, _TIED_SHARE * len(y)):
        return Bounds(y, y)
    gaps, middle = np.diff(values), float(np.subtract(*np.quantile(y, [0.75, 0.25])))
    width = np.maximum(np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)), counts / len(y) * middle)
    is_atom = np.isin(values, Ties.of(y, censored).atoms)
    width[(counts == 1) | (width < _NARROW * middle)] = 0
    ends = values + np.outer([-0.5, 0.5], width)
    if is_atom[0] and not (y < values[0]).any():
        ends[:, 0] = -np.inf, values[0] + min(gaps[:2].min(), width[0]) / 2
    if is_atom[-1] and not (y > values[-1]).any():
        ends[:, -1] = values[-1] - min(gaps[-2:].min(), width[-1]) / 2, np.inf
    both = np.array([y, y])
    both[:, is_known] = ends[:, places]
    return Bounds(*both)


def _rescalings(own: str, y: Floats, working: Floats) -> list[Rescaling]:
    values, first, counts = np.unique(y, return_index=True, return_counts=True)
    ranks = ndtri((np.cumsum(counts) - counts / 2) / len(y))
    at = np.unique(ranks.searchsorted(np.linspace(ranks[0], ranks[-1], _KNOTS)).clip(max=len(ranks) - 1))
    at = at[np.unique(working[first[at]], return_index=True)[1]]
    if len(at) < 3:
        return []
    scales = {"identity": values[at], "rank": ranks[at]}
    scales |= {"sqrt": np.sqrt(values[at])} if values[0] >= 0 else {}
    scales |= {"log": np.log(values[at])} if values[0] > 0 else {}
    knots = _extended(working[first[at]])
    return [Rescaling(name, knots, _extended(there)) for name, there in scales.items() if name != own]


def _extended(knots: Floats) -> Floats:
    return np.array([knots[0] - FAR * (knots[1] - knots[0]), *knots, knots[-1] + FAR * (knots[-1] - knots[-2])])
