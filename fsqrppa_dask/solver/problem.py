"""One quantile regression in the solver's units, and a point on the way to its solution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array, Floats, Indices, Mask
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
        multiples = weights[self.train] / weights[self.train].min()
        repeats = np.round(multiples)
        self.n_counted = float(repeats.sum()) if np.abs(multiples - repeats).max() < 1e-9 else None
        """The sample size, if the weights are whole multiples of the least and so stand for repeated rows."""
        self.y_centre = float(np.median(y[self.train])) if fit_intercept else 0.0
        spread = np.abs(y[self.train] - self.y_centre)
        self.y_scale = float(np.median(spread[spread > 0])) if spread.any() else 1.0
        self.y = (y - self.y_centre) / self.y_scale
        self.basis, self._to_original = _orthonormal(covariates, self.weights, fit_intercept)
        """Q, transposed: rows that span the intercept and the covariates, each with mean square 1."""

    def original_scale(self, support: Indices, beta: Floats, gamma: Floats) -> tuple[float, Floats, Floats]:
        """The intercept, and the coefficients of the covariates and of the features `support`, in the user's units."""
        design = self.design
        coef = beta * design.scale[support] * self.y_scale
        unpenalized = self._to_original @ gamma * self.y_scale
        centring = (design.mean[support] * (design.shift[support] == 0)) @ coef
        return float(self.y_centre + unpenalized[0] - centring), unpenalized[1:], coef


def _orthonormal(covariates: Floats, weights: Floats, fit_intercept: bool) -> tuple[Floats, Floats]:
    """A basis, and the map from its coefficients to an intercept and those of `covariates`.

    Constant covariates get zero, and collinear ones share their effect.
    """
    train, n = weights > 0, weights.sum()
    centre = np.zeros(covariates.shape[1])
    if fit_intercept:
        origin = covariates[np.argmax(train)]
        centre = origin + weights @ (covariates - origin) / n
    centred = covariates - centre
    norm = np.sqrt(weights @ centred**2 / n)
    scale = np.divide(1, norm, out=np.zeros_like(norm), where=norm > 0)
    _, singular, rotation = np.linalg.svd((centred * scale * np.sqrt(weights / n)[:, None])[train], full_matrices=False)
    kept = singular > 1e-7
    mixing = scale[:, None] * rotation[kept].T / singular[kept]
    basis, to_original = (centred @ mixing).T, np.vstack([-centre @ mixing, mixing])
    if fit_intercept:
        basis = np.vstack([np.ones(len(weights)), basis])
        to_original = np.column_stack([np.eye(len(to_original), 1), to_original])
    return np.ascontiguousarray(basis), to_original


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
        sample = self.sample
        size = sample.n / np.sqrt(sample.n_counted) if sample.n_counted else np.linalg.norm(sample.weights)
        return float(np.sqrt(self.tau * (1 - self.tau)) * size)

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
