"""Where the path runs: from the α that first admits a feature down to a fraction of the pivotal level."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .._types import Floats
from ..penalties import Penalty, ScaledFamily
from .problem import Problem

_WAYPOINT_RATIO = 0.75


class Landmarks(NamedTuple):
    top: float
    """α_max; for a ridge, where the fit has barely begun."""
    pivotal: float
    """α₀: below it, features without effect begin to enter."""
    base: float
    """The grid ends at a fraction of this: α₀ for a lasso with signal, and lower where a ridge shrinks too."""


def landmarks(problem: Problem, family: ScaledFamily, gradient: Floats, null_objective: float) -> Landmarks:
    """From Xᵀθ of the model that has only the unpenalized columns."""
    penalized = problem.design.usable & (family.family.factor > 0)
    if not penalized.any():
        return Landmarks(1.0, 1.0, 1.0)
    penalty, gradient = family.at(1.0, np.flatnonzero(penalized)), gradient[penalized]
    objective, noise = max(null_objective, problem.negligible), problem.noise
    ridge_pivotal = _ridge_level(noise**2, penalty.l2, 0.3 * objective) if penalty.l2.any() else np.inf
    if family.family.is_ridge:
        top = _ridge_level(gradient**2 + noise**2, penalty.l2, 0.01 * objective)
        return Landmarks(top, ridge_pivotal, ridge_pivotal / 100)
    if family.family.group is None:
        pivotal = pivotal_level(noise / penalty.l1)
    else:
        draws = np.random.default_rng(0).normal(0, noise, (10, len(gradient)))
        pivotal = float(np.quantile([_entry_level(penalty, draw) for draw in draws], 0.9))
    top = _entry_level(penalty, gradient)
    top = top if top > 1e-8 * pivotal else pivotal
    return Landmarks(top, pivotal, min(top, pivotal, ridge_pivotal / 100))


def _entry_level(penalty: Penalty, gradient: Floats) -> float:
    """The multiple of `penalty` under which the first column enters."""
    pulled = np.flatnonzero(penalty.closure(np.abs(gradient) > 1e-100))
    return float(1 / penalty.factors(gradient, pulled).min(initial=np.inf))


def _ridge_level(gradient_squared: Floats | float, l2: Floats, gain: float) -> float:
    """The α at which a ridge lowers the loss by `gain`, to first order."""
    return float(np.sum(gradient_squared / l2)) / gain


def pivotal_level(deviations: Floats) -> float:
    """The 0.9 quantile of the largest of independent |N(0, deviation²)|.

    This is the normal approximation of Belloni and Chernozhukov's level. It only places the grid.
    """
    bins = np.bincount((100 * np.log(deviations.max() / deviations) + 0.5).astype(int))
    counts, relative = bins[bins > 0], np.exp(-np.flatnonzero(bins) / 100)
    level = brentq(lambda z: counts @ np.log1p(-2 * ndtr(-z / relative)) - np.log(0.9), 0.5, 10)
    return float(level * deviations.max())


def automatic_grid(marks: Landmarks, n_alphas: int, floor: float) -> Floats:
    """Geometric, down to `floor` times the base."""
    return np.geomspace(marks.top, floor * marks.base, n_alphas)


def waypoints(marks: Landmarks, previous: float, alpha: float) -> Floats:
    """Levels to solve loosely on the way from `previous` to `alpha`, because small steps keep working sets small."""
    high, low = min(previous, marks.top, 2 * marks.pivotal), max(alpha, 0.05 * marks.base)
    if low >= high * _WAYPOINT_RATIO:
        return np.empty(0)
    return np.geomspace(high, low, int(np.ceil(np.log(low / high) / np.log(_WAYPOINT_RATIO))) + 1)[1:-1]
