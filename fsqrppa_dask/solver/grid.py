"""Where the path runs: from the α that first admits a feature down to a fraction of the pivotal level."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .._types import Floats
from ..penalties import ScaledFamily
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
    l1, l2, gradient = family.l1[penalized], family.l2[penalized], gradient[penalized]
    if not penalized.any():
        return Landmarks(1.0, 1.0, 1.0)
    objective = max(null_objective, problem.negligible)
    if not l1.any():
        top, pivotal = _ridge_level(gradient**2 + problem.noise**2, l2, 0.01 * objective), np.inf
    else:
        top, pivotal = float(np.max(np.abs(gradient) / l1)), pivotal_level(problem.noise / l1)
        top = top if top > 1e-8 * pivotal else pivotal
    ridge_pivotal = _ridge_level(problem.noise**2, l2, 0.3 * objective) if l2.any() else np.inf
    return Landmarks(top, pivotal if l1.any() else ridge_pivotal, min(top, pivotal, ridge_pivotal / 100))


def _ridge_level(gradient_squared: Floats | float, l2: Floats, gain: float) -> float:
    """The α at which a ridge lowers the loss by `gain`, to first order."""
    return float(np.sum(gradient_squared / l2)) / gain


def pivotal_level(deviations: Floats) -> float:
    """The 0.9 quantile of the largest of independent |N(0, deviation²)|.

    This is the normal approximation of Belloni and Chernozhukov's level. It only places the grid.
    """
    counts, edges = np.histogram(np.log(deviations), bins=200) if np.ptp(deviations) > 1e-9 * deviations[0] else ([len(deviations)], np.log(deviations[[0, 0]]))
    relative = np.exp((edges[1:] + edges[:-1]) / 2) / deviations.max()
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
