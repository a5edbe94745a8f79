"""One quantile regression in the solver's units, and a point on the way to its solution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices, Mask
from ..engine.worker import new_handle
from ..losses import Loss
from ..penalties import Family, Penalty, ScaledFamily, Strength
from .covariates import orthonormalise
from .design import Design
from .standardizing import Facts
from .termination import Goal
from .tuning import TUNING


@dataclass(frozen=True)
class Options:
    solver: str
    goal: Goal
    mu: float | None
    relax: bool
    descends: bool
    """Whether the path is followed by descent, and only its selected point certified."""
    simplex_support: int
    """Up to this many nonzeros, the simplex is used where it applies."""
    block_starts: Indices
    column_limit: Callable[[int], int]
    """How many columns the workers can have at hand, given how many must be."""
    n_problems: int
    """How many problems share that limit."""


class Sample:
    """The response and covariates under one set of training weights (zero for a held-out row)."""

    def __init__(self, y: Floats, covariates: Floats, weights: Floats, fit_intercept: bool) -> None:
        self.fit_intercept = fit_intercept
        self.train = np.flatnonzero(weights)
        self.n = len(self.train)
        self.weights = weights / weights[self.train].mean()
        self.n_effective = effective_size(self.weights)
        self.y_centre = float(np.median(y[self.train])) if fit_intercept else 0.0
        spread = np.abs(y[self.train] - self.y_centre)
        self.y_scale = float(np.median(spread[spread > 0])) if spread.any() else 1.0
        self.y = (y - self.y_centre) / self.y_scale
        self.covariates = orthonormalise(covariates, self.weights, fit_intercept)
        self.basis = self.covariates.rows
        """Q, transposed: rows that span the intercept and the covariates, each with mean square 1."""

    def original_scale(self, support: Facts, beta: Floats, gamma: Floats) -> tuple[float, Floats, Floats]:
        """The intercept, and the coefficients of the covariates and of the features `support`, in the user's units."""
        coef = beta * support.scale * self.y_scale
        unpenalized = self.covariates.to_original @ gamma * self.y_scale
        centring = support.mean @ coef if self.fit_intercept else 0.0
        return float(self.y_centre + unpenalized[0] - centring), unpenalized[1:], coef

    def solver_scale(self, support: Facts, coef: Floats, covariate_coef: Floats) -> tuple[Floats, Floats]:
        """β and γ again, for a loss that finds its own intercept."""
        gamma = np.zeros(len(self.basis))
        mixing = self.covariates.to_original[1:, 1:]
        norms = np.linalg.norm(mixing, axis=1) + 1e-300
        gamma[1:] = np.linalg.lstsq(mixing / norms[:, None], covariate_coef / norms / self.y_scale)[0]
        return coef / (support.scale * self.y_scale), gamma


def effective_size(weights: Floats) -> float:
    """Kish's: as many equally weighted rows give a mean of the same precision. It is continuous in the weights."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


class Problem:
    """A sample and its design, under a loss and a family of penalties."""

    def __init__(self, sample: Sample, design: Design, loss: Loss, family: Family) -> None:
        self.sample, self.design, self.loss, self.handle = sample, design, loss, new_handle()
        self.family, self.scaled = family, ScaledFamily(family, sample.n, sample.y_scale)
        self.noise = loss.deviation * float(np.linalg.norm(sample.weights))
        """The standard deviation of x_jᵀθ for a column without effect."""
        self.rounding = 1e-10 * self.noise
        """What float64 may leave of a product of θ with a standardized column that should be zero."""
        self.negligible = 1e-8 * sample.n * loss.radius
        """An objective below this counts as a perfect fit: gaps are relative to at least this much."""

    def penalty(self, columns: Indices, strength: Strength) -> Penalty:
        """Of ascending columns that the design knows."""
        at_one = self.scaled.at_one(self.design.weighting, columns, self.design.facts(columns).unit)
        return strength.applied_to(at_one, columns)

    @cached_property
    def jitter(self) -> Floats:
        """A fixed draw for each row, to break ties."""
        return np.random.default_rng(0).uniform(-1, 1, len(self.sample.y))


class Vertex(NamedTuple):
    """A simplex basis: rows fitted exactly, and the coefficients that they determine (covariates are negative)."""

    rows: Indices
    columns: Indices

    @staticmethod
    def none() -> "Vertex":
        return Vertex(np.empty(0, np.intp), np.empty(0, np.intp))


@dataclass(frozen=True)
class Point:
    """A primal and dual point, evaluated exactly. β and Xᵀθ line up with the `candidates`; other β are zero."""

    candidates: Indices
    beta: Floats
    gamma: Floats
    theta: Floats
    residual: Floats
    gradient: Floats
    vertex: Vertex = field(default_factory=Vertex.none)

    @cached_property
    def support(self) -> Indices:
        return self.candidates[self.beta != 0]

    @cached_property
    def in_use(self) -> Mask:
        """Over the candidates: the support, and any other features in the basis."""
        in_use = self.beta != 0
        in_use[np.searchsorted(self.candidates, self.vertex.columns[self.vertex.columns >= 0])] = True
        return in_use

    def change_since(self, earlier: "Point") -> tuple[float, float]:
        """The `drift` and the `motion` that `Learnt` describes."""
        moved, turned = self.residual - earlier.residual, self.theta - earlier.theta
        return float(np.sqrt(turned @ turned)), float(np.sqrt(moved @ moved / len(moved)))

    def beyond(self, earlier: "Point", stride: float) -> "Point":
        """The primal point, so many times further on the line from an `earlier` one of the same candidates."""
        beta, gamma, residual = (
            now + stride * (now - then)
            for now, then in ((self.beta, earlier.beta), (self.gamma, earlier.gamma), (self.residual, earlier.residual))
        )
        return replace(self, beta=beta, gamma=gamma, residual=residual)

    def on(self, candidates: Indices, gradient: Floats) -> "Point":
        """The same point over other candidates, which hold its support."""
        beta = np.zeros(len(candidates))
        beta[np.searchsorted(candidates, self.support)] = self.beta[self.beta != 0]
        return replace(self, candidates=candidates, beta=beta, gradient=gradient)

    @staticmethod
    def origin(problem: Problem) -> "Point":
        sample, empty = problem.sample, np.empty(0)
        return Point(np.empty(0, np.intp), empty, np.zeros(len(sample.basis)), np.zeros(len(sample.y)), sample.y, empty)


@dataclass
class Work:
    """What has been spent on one α."""

    iterations: int = 0
    """Pivots count too."""
    history: list[tuple[int, float]] = field(default_factory=list)
    """The iterations so far and the gap over the candidates, at each exact evaluation."""


@dataclass
class Attempt:
    """Where a solve stands. The solver keeps it up to date, so it can be saved at any time."""

    point: Point
    work: Work

    def move(self, point: Point, gap: float) -> None:
        self.point = point
        self.work.history.append((self.work.iterations, gap))


@dataclass
class Learnt:
    """What one solve along a path teaches the next."""

    weight: float = TUNING.first_weight
    """ω of the Halpern iteration."""
    coupling: float = TUNING.first_coupling
    """Its L."""
    drift: float = 0.0
    """‖Δθ‖ of the last solve: the standard deviation of the change in a product x_jᵀθ."""
    motion: float = 0.1
    """The root mean square change of the fit in the last solve."""
    slow: bool = False
    """Whether the iteration has proved slow on these data."""
    stretch: float = 1.0
    """c of the descent."""
