"""One quantile regression in the solver's units, and a point on the way to its solution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array, Floats, Indices, Mask
from .covariates import orthonormalise
from .design import Design


@dataclass(frozen=True)
class Options:
    solver: str
    tol: float
    max_iter: int
    mu: float | None
    relax: bool
    block_starts: Indices
    column_limit: Callable[[], int]
    """How many columns the workers can have at hand just now."""
    n_problems: int
    """How many problems share that limit."""


class Sample:
    """The response and covariates under one set of training weights (zero for a held-out row)."""

    def __init__(self, y: Floats, covariates: Floats, weights: Floats, fit_intercept: bool, design: Design) -> None:
        self.design = design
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

    def original_scale(self, support: Indices, beta: Floats, gamma: Floats) -> tuple[float, Floats, Floats]:
        """The intercept, and the coefficients of the covariates and of the features `support`, in the user's units."""
        design = self.design
        coef = beta * design.scale[support] * self.y_scale
        unpenalized = self.covariates.to_original @ gamma * self.y_scale
        centring = (design.mean[support] * (design.shift[support] == 0)) @ coef
        return float(self.y_centre + unpenalized[0] - centring), unpenalized[1:], coef


def effective_size(weights: Floats) -> float:
    """Kish's: as many equally weighted rows give a mean of the same precision. It is continuous in the weights."""
    return float(weights.sum() ** 2 / (weights @ weights))


class Problem:
    """A sample at one level τ: θ lies between `lower` and `upper`."""

    def __init__(self, sample: Sample, tau: float) -> None:
        self.sample, self.design, self.tau = sample, sample.design, tau
        self.lower, self.upper = (tau - 1) * sample.weights, tau * sample.weights

    def loss(self, residual: Floats) -> float:
        return float(self.upper @ residual - self.sample.weights @ np.minimum(residual, 0))

    @cached_property
    def noise(self) -> float:
        """The standard deviation of x_jᵀθ for a column without effect."""
        return float(np.sqrt(self.tau * (1 - self.tau)) * np.linalg.norm(self.sample.weights))

    @cached_property
    def jitter(self) -> Floats:
        """A fixed draw for each row, to break ties."""
        return np.random.default_rng(0).uniform(-1, 1, len(self.lower))

    @cached_property
    def negligible(self) -> float:
        """An objective below this counts as a perfect fit: gaps are relative to at least this much."""
        return 1e-8 * self.sample.n * min(self.tau, 1 - self.tau)


class Vertex(NamedTuple):
    """A simplex basis: rows fitted exactly, and the coefficients that they determine (covariates are negative)."""

    rows: Indices
    columns: Indices

    @staticmethod
    def none() -> "Vertex":
        return Vertex(np.empty(0, np.intp), np.empty(0, np.intp))


@dataclass(frozen=True)
class Point:
    """A primal and dual point, evaluated exactly. β and Xᵀθ line up with the features `pool`; other β are zero."""

    pool: Indices
    beta: Floats
    gamma: Floats
    theta: Floats
    residual: Floats
    gradient: Floats
    vertex: Vertex = field(default_factory=Vertex.none)

    @cached_property
    def support(self) -> Indices:
        return self.pool[self.beta != 0]

    @cached_property
    def in_use(self) -> Mask:
        """Over the pool: the support, and any other features in the basis."""
        in_use = self.beta != 0
        in_use[np.searchsorted(self.pool, self.vertex.columns[self.vertex.columns >= 0])] = True
        return in_use

    def essentials(self) -> list[Array]:
        """What the rest can be computed from: features, β, γ, θ and the two halves of the basis."""
        return [self.pool[self.in_use], self.beta[self.in_use], self.gamma, self.theta, *self.vertex]

    def on(self, pool: Indices, gradient: Floats) -> "Point":
        """The same point over another pool, which holds its support."""
        beta = np.zeros(len(pool))
        beta[np.searchsorted(pool, self.support)] = self.beta[self.beta != 0]
        return replace(self, pool=pool, beta=beta, gradient=gradient)

    @staticmethod
    def origin(problem: Problem) -> "Point":
        sample, empty = problem.sample, np.empty(0)
        return Point(np.empty(0, np.intp), empty, np.zeros(len(sample.basis)), np.zeros(len(sample.y)), sample.y, empty)
