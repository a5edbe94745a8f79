"""Where the path runs: from the α that first admits a feature down to a fraction of the pivotal α."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .._types import Floats, Indices
from ..engine.requests import Broadcast
from ..engine.worker import Worker
from ..penalties import Strength
from .candidates import Candidates
from .problem import Point, Problem
from .scheduling import Steps, ask
from .screening import Query, Shortlist, Terms, screen
from .tuning import TUNING

GRID_FLOOR = {"hbic": 0.25, "validation": 0.1, "cv": 0.1}
"""Where an automatic grid ends, as a fraction of its base."""
_DRAWS = 10


class Landmarks(NamedTuple):
    top: float
    """α_max; for a ridge, where the fit has barely begun."""
    pivotal: float
    """α₀: below it, features without effect begin to enter."""
    base: float
    """The grid ends at a fraction of this: α₀ for a lasso with signal, and lower where a ridge shrinks too."""
    n_usable: int
    """The columns that a model could have."""


class Extent(NamedTuple):
    """Of the penalty at α = 1, over the usable columns that have one."""

    n_usable: int
    """With those that have none."""
    n_penalized: int
    least: float
    greatest: float
    """Of the ℓ1 terms."""
    counts: Floats
    """Of those, in bins of 1% from the `floor` that was asked for."""
    softness: float
    """Σ 1 / ℓ2."""
    entries: Floats
    """For groups: the α at which the first enters, for some draws of pure noise."""

    def join(self, other: "Extent") -> "Extent":
        counts = np.zeros(max(len(self.counts), len(other.counts)))
        for own in self.counts, other.counts:
            counts[: len(own)] += own
        return Extent(
            self.n_usable + other.n_usable, self.n_penalized + other.n_penalized, min(self.least, other.least),
            max(self.greatest, other.greatest), counts, self.softness + other.softness,
            np.maximum(self.entries, other.entries),
        )  # fmt: skip


@dataclass(eq=False)
class Weigh(Broadcast[Extent]):
    terms: Terms
    noise: float
    floor: float | None

    def run(self, worker: Worker) -> Extent:
        facts, at_one, _ = self.terms.on(worker)
        at = np.flatnonzero((facts.scale > 0) & (worker.briefing.weighting.factor[facts.columns] > 0))
        penalty, entries = at_one.take(at), np.zeros(_DRAWS)
        if len(at) and self.terms.family.family.is_grouped:
            generator, every = np.random.default_rng(0), np.arange(len(at))
            draws = (generator.normal(0, self.noise, worker.briefing.n_features)[facts.columns[at]] for _ in entries)
            entries = np.array([1 / penalty.factors(draw, every).min() for draw in draws])
        bins = np.zeros(0, int) if self.floor is None else (100 * np.log(penalty.l1 / self.floor) + 0.5).astype(int)
        return Extent(
            int(np.count_nonzero(facts.scale)), len(at), penalty.l1.min(initial=np.inf), penalty.l1.max(initial=0),
            np.bincount(bins).astype(float), float(np.sum(1 / penalty.l2)) if penalty.l2.any() else 0.0, entries,
        )  # fmt: skip

    def merge(self, replies: Sequence[Extent], positions: Sequence[Indices]) -> Extent:
        return reduce(Extent.join, replies)


def find_landmarks(problem: Problem, candidates: Candidates, null: Point) -> Steps[tuple[Landmarks, Shortlist]]:
    """From a pass with the θ of the model that has only the unpenalized columns, which also gives a first shortlist."""
    family, extent = problem.family, (yield from ask(Weigh(candidates.terms, problem.noise, None)))
    if not extent.n_penalized:
        return Landmarks(1.0, 1.0, 1.0, extent.n_usable), Shortlist()
    objective = max(problem.loss.value(null.residual), problem.negligible)
    # At this α the ridge term alone lets noise lower the loss by 30%, to first order.
    ridge_pivotal = problem.noise**2 * extent.softness / (0.3 * objective) or np.inf
    pivotal = ridge_pivotal if family.is_ridge else (yield from _pivotal(problem, candidates, extent))
    low, length = 1e-8 * pivotal, candidates.shortlist_length(len(null.support))
    queries = [Query(null.theta, Strength(low), 0, False), Query(null.theta, Strength(pivotal), length, True)]
    (excess, *_), (_, shortlist, _) = yield from screen(problem, candidates.terms, null.candidates, queries)
    if family.is_ridge:  # to first order, the ridge lowers the loss by 1% at the top, with the signal and the noise
        top = 2 * low * excess.conjugate / (0.01 * objective) + 30 * pivotal
        return Landmarks(top, pivotal, pivotal / 100, extent.n_usable), shortlist
    top = low / excess.factor if excess.factor < 1 else pivotal
    return Landmarks(top, pivotal, min(top, pivotal, ridge_pivotal / 100), extent.n_usable), shortlist


def _pivotal(problem: Problem, candidates: Candidates, extent: Extent) -> Steps[float]:
    if problem.family.is_grouped:
        return float(np.quantile(extent.entries, 0.9))
    counts = np.array([float(extent.n_penalized)])
    if extent.greatest > 1.005 * extent.least:
        counts = (yield from ask(Weigh(candidates.terms, problem.noise, extent.least))).counts
    return pivotal_alpha(problem.noise / extent.least, counts)


def pivotal_alpha(deviation: float, counts: Floats) -> float:
    """The 0.9 quantile of the largest of independent |N(0, σ²)|, of which `counts`[k] have σ = deviation × e^(−k/100).

    This is the normal approximation of Belloni and Chernozhukov's α₀. It only places the grid.
    """
    relative = np.exp(-np.flatnonzero(counts) / 100)
    z = brentq(lambda z: counts[counts > 0] @ np.log1p(-2 * ndtr(-z / relative)) - np.log(0.9), 0.5, 10)
    return float(z * deviation)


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
