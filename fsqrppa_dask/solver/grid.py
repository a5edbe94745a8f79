"""Where the path runs: from the α that first admits a feature down to a fraction of the pivotal α."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .._types import Floats
from ..penalties import Penalty, Strength
from .candidates import Candidates
from .problem import Point, Problem
from .scheduling import Steps
from .screening import Query, Shortlist, screen
from .tuning import TUNING

GRID_FLOOR = {"hbic": 0.25, "validation": 0.1, "cv": 0.1}
"""Where an automatic grid ends, as a fraction of its base."""


class Landmarks(NamedTuple):
    top: float
    """α_max; for a ridge, where the fit has barely begun."""
    pivotal: float
    """α₀: below it, features without effect begin to enter."""
    base: float
    """The grid ends at a fraction of this: α₀ for a lasso with signal, and lower where a ridge shrinks too."""


def find_landmarks(problem: Problem, candidates: Candidates, null: Point) -> Steps[tuple[Landmarks, Shortlist]]:
    """From a pass with the θ of the model that has only the unpenalized columns, which also gives a first shortlist."""
    family, noise = candidates.family.family, problem.noise
    penalized = np.flatnonzero(problem.design.usable & (family.factor > 0))
    if not len(penalized):
        return Landmarks(1.0, 1.0, 1.0), Shortlist()
    objective = max(problem.loss.value(null.residual), problem.negligible)
    pivotal, ridge_pivotal = _pivotal_alphas(
        candidates.family.at_one.take(penalized), family.is_ridge, noise, objective
    )
    del penalized  # every path waits here for the pass
    low, length = 1e-8 * pivotal, candidates.shortlist_length(len(null.support))
    queries = [Query(null.theta, Strength(low), 0, False), Query(null.theta, Strength(pivotal), length, True)]
    (excess, *_), (_, shortlist, _) = yield from screen(problem, candidates.terms, null.candidates, queries)
    if family.is_ridge:  # to first order, the ridge lowers the loss by 1% at the top, with the signal and the noise
        return Landmarks(
            2 * low * excess.conjugate / (0.01 * objective) + 30 * pivotal, pivotal, pivotal / 100
        ), shortlist
    top = low / excess.factor if excess.factor < 1 else pivotal
    return Landmarks(top, pivotal, min(top, pivotal, ridge_pivotal / 100)), shortlist


def _pivotal_alphas(penalty: Penalty, is_ridge: bool, noise: float, objective: float) -> tuple[float, float]:
    """α₀; and the α at which the ridge term alone lets noise lower the loss by 30%, to first order."""
    ridge = float(np.sum(noise**2 / penalty.l2)) / (0.3 * objective) if penalty.l2.any() else np.inf
    if is_ridge:
        return ridge, ridge
    if not penalty.group_terms()[1].any():
        return pivotal_alpha(noise / penalty.l1), ridge
    generator, every = np.random.default_rng(0), np.arange(len(penalty.l1))
    entries = [1 / penalty.factors(generator.normal(0, noise, len(every)), every).min() for _ in range(10)]
    return float(np.quantile(entries, 0.9)), ridge


def pivotal_alpha(deviations: Floats) -> float:
    """The 0.9 quantile of the largest of independent |N(0, deviation²)|.

    This is the normal approximation of Belloni and Chernozhukov's α₀. It only places the grid.
    """
    bins = np.bincount((100 * np.log(deviations.max() / deviations) + 0.5).astype(int))
    counts, relative = bins[bins > 0], np.exp(-np.flatnonzero(bins) / 100)
    z = brentq(lambda z: counts @ np.log1p(-2 * ndtr(-z / relative)) - np.log(0.9), 0.5, 10)
    return float(z * deviations.max())


def automatic_grid(marks: Landmarks, n_alphas: int, floor: float) -> Floats:
    """Geometric, down to `floor` times the base."""
    return np.geomspace(marks.top, floor * marks.base, n_alphas)


def intermediate_alphas(marks: Landmarks, previous: float, alpha: float) -> list[float]:
    """Values to solve loosely on the way from `previous` to `alpha`."""
    high, low = min(previous, marks.top, 2 * marks.pivotal), max(alpha, 0.05 * marks.base)
    if low >= high * TUNING.step_ratio:
        return []
    values = np.geomspace(high, low, int(np.ceil(np.log(low / high) / np.log(TUNING.step_ratio))) + 1)
    return values[1 : None if low < TUNING.preview_below * marks.pivotal else -1].tolist()
