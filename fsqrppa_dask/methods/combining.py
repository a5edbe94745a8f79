"""Weigh many given scores, of which most may be useless, into one.

An elastic net is fitted on each split, at the penalty that the left-out rows choose. They must gain clearly, or nothing
is taken.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import enet_path

from .._types import Floats, Mask
from ..fitting.learners import Linear
from ..fitting.trait import Trait
from ..models.distribution import Component
from ..solver.standardizing import NONE
from .likelihood import typical_size

_N_ALPHAS, _LEAST_ALPHA, _L1_RATIO = 20, 0.003, 0.5
_EVIDENCE = 2.0
"""The least gain of the left-out rows, as a χ²."""
_MOST_SCORES = 100
"""Of more, each split takes those that follow its own rows the most closely."""
_CLIP = 5.0
"""In typical residuals, which is about 3.4 standard deviations."""


class Combination(NamedTuple):
    weights: Floats
    """For each split, one for each score."""
    effects: Floats
    """Likewise for the intercept and the covariates, which take back their own part of the scores."""
    values: Floats
    """Likewise for the rows."""

    def linear(self, trait: Trait, parts: Sequence[Linear]) -> Linear:
        """From the `parts` whose values were combined."""
        left_out = self.values[1 + np.argmin(trait.splits[1:], axis=0), np.arange(len(trait.y))]
        total = Linear(NONE, np.empty(0), self.effects[0], left_out)
        for part, weight in zip(parts, self.weights[0].tolist(), strict=True):
            total = total.plus(part, weight) if weight else total
        return total._replace(left_out=left_out)

    def components(self, names: Sequence[str], parts: Sequence[Linear]) -> list[Component]:
        each = zip(names, parts, self.weights[0].tolist(), strict=True)
        return [Component("location", name, 0.0, len(part.support), weight, 0.0, True) for name, part, weight in each]


def combine(trait: Trait, y: Floats, scores: Floats) -> Combination:
    """`scores` has a row for each."""
    design = np.column_stack([np.ones(len(y)), trait.covariates])
    centre, unit = design.mean(axis=0) * (np.arange(design.shape[1]) > 0), design.std(axis=0)
    design, fits = (design - centre) / (unit := np.where(unit > 0, unit, 1)), list[_Fit]()
    for train in trait.splits:
        fits.append(_Fit(design, y, scores, trait.weights * train, fits[0] if fits else None))
    losses = np.zeros((_N_ALPHAS, len(y)))
    for fit, train in zip(fits[1:], trait.splits[1:], strict=True):
        losses[:, ~train] = fit.losses(~train)
    judged = trait.left_out
    mean = losses[:, judged] @ (weights := trait.weights[judged]) / weights.sum()
    best, n_effective = int(np.argmin(mean)), weights.sum() ** 2 / (weights @ weights)
    best *= bool(n_effective * (mean[0] - mean[best]) > _EVIDENCE * mean[best])
    chosen = np.array([fit.path[:, best] * bool(best) for fit in fits])
    effects = -np.array([fit.of_scores @ own for fit, own in zip(fits, chosen, strict=True)]) / unit
    effects[:, 0] -= effects @ centre
    return Combination(chosen, effects, chosen @ scores + effects[:, :1] + effects[:, 1:] @ trait.covariates.T)


class _Fit:
    """The path of one split, on what the covariates leave of y and of the scores. The `first` gives the grid."""

    def __init__(self, design: Floats, y: Floats, scores: Floats, weights: Floats, first: "_Fit | None") -> None:
        root, fitted = np.sqrt(weights / weights.sum()), weights > 0
        inverse = np.linalg.pinv(design * root[:, None], 1e-10) * root
        self.of_scores, rest = inverse @ scores.T, y - np.median(y[fitted])
        for _ in range(2):  # the second fit is no longer pulled by outliers
            rest = rest - design @ (inverse @ np.clip(rest, *_limits(rest[fitted], 2 * _CLIP)))
        self._y, self._x = np.clip(rest, *_limits(rest[fitted], _CLIP)), scores.T - design @ self.of_scores
        self._y -= self._y @ root**2
        sizes, spread = np.linalg.norm(self._x * root[:, None], axis=0), float(np.linalg.norm(self._y * root)) or 1.0
        scale = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 1e-9 * np.abs(scores).max(axis=1))
        rows = root[fitted] * np.sqrt(fitted.sum())
        x, target = self._x[fitted] * scale * rows[:, None], self._y[fitted] * rows / spread
        top = max(float(np.abs(target @ x).max()) / len(target) / _L1_RATIO, 1e-12)
        self.alphas: Floats = first.alphas if first else top * np.geomspace(1, _LEAST_ALPHA, _N_ALPHAS)
        best, path = np.argsort(-np.abs(target @ x), kind="stable")[:_MOST_SCORES], np.zeros((len(scores), _N_ALPHAS))
        with warnings.catch_warnings(action="ignore"):  # where it ends a little early, the left-out rows still judge
            path[best] = enet_path(x[:, best], target, l1_ratio=_L1_RATIO, alphas=self.alphas, max_iter=300)[1]
        self.path = path * (scale * spread)[:, None] * (np.arange(_N_ALPHAS) > 0)

    def losses(self, rows: Mask) -> Floats:
        return np.asarray(np.square(self._y[rows] - (self._x[rows] @ self.path).T))


def _limits(values: Floats, many: float) -> tuple[float, float]:
    centre = float(np.median(values))
    reach = many * max(typical_size(values - centre), 0.5 * float(np.abs(values - centre).mean()))
    return centre - reach, centre + reach
