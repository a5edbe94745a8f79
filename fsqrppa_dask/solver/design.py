"""The standardized X of one set of training rows, as the coordinator sees it: products that workers compute."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices, Mask
from ..engine.calls import Call
from .rounds import Pass, Steps


class InfiniteFeatureError(ValueError):
    def __init__(self, feature: int) -> None:
        super().__init__(feature)
        self.feature = feature


@dataclass(frozen=True)
class Design:
    """Column j is (x_j − `mean`_j) × `scale`_j + `shift`_j, with mean square 1 over the training rows.

    The shift undoes the centring in a model without an intercept.
    """

    mean: Floats
    scale: Floats
    """Zero for a column that can explain nothing."""
    shift: Floats
    unit: Floats
    """The coefficient that is penalized, per unit of this column's."""
    fingerprint: Floats
    """Two numbers per column that are equal for columns that are equal up to sign."""
    set_aside: Indices
    """Columns that vary, but too little to be used."""

    @property
    def usable(self) -> Mask:
        return self.scale > 0

    def products(self, columns: Indices, beta: Floats | None, theta: Floats | None) -> Steps[tuple[Floats, Floats]]:
        """X[:, columns] β and X[:, columns]ᵀθ in one round trip; zero for whichever is not asked."""
        beta = np.zeros(len(columns)) if beta is None else beta
        scale, shift = self.scale[columns], self.shift[columns]
        fit, gradient = shift @ beta, np.zeros(len(columns))
        if len(columns):
            reply = yield Call("products", columns, (self.mean[columns], beta * scale), (theta,))
            fit = fit if reply.vector is None else fit + reply.vector
            gradient = gradient if theta is None else reply.by_column * scale + shift * theta.sum()
        return fit, gradient

    def raw_product(self, columns: Indices, coef: Floats) -> Steps[Floats]:
        """X[:, columns] coef in the user's units, with missing values at their training means."""
        mean = self.mean[columns]
        reply = (yield Call("products", columns, (mean, coef), (None,))).vector if coef.any() else 0.0
        return reply + mean @ coef

    def values(self, columns: Indices, rows: Indices) -> Steps[Floats]:
        """X[rows, columns]ᵀ."""
        if not len(columns):
            return np.empty((0, len(rows)))
        values: Floats = (yield Call("values", columns, (self.mean[columns],), (rows,))).by_column
        values *= self.scale[columns, None]
        if self.shift[columns].any():
            values += self.shift[columns, None]
        return values

    def full_pass(self, thetas: Floats) -> Steps[Floats]:
        """Xᵀθ over all features, for each row of `thetas`."""
        gradients: Floats = yield Pass(self.mean, thetas)
        gradients *= self.scale
        if self.shift.any():
            gradients += np.outer(thetas.sum(axis=1), self.shift)
        return gradients

    def copies(self, cost: Floats) -> Mask:
        """Columns that repeat another of no greater `cost`. A lasso has a solution that uses none of them."""
        first, second = self.fingerprint.T
        order = np.argsort(first)
        close = (np.diff(first[order]) < 1e-9) & (np.abs(np.diff(second[order])) < 1e-9)
        if not close.any():
            return np.zeros(len(cost), bool)
        family = np.empty(len(cost), np.intp)
        family[order] = np.concatenate([[0], np.cumsum(~close)])
        ranked = np.lexsort((cost.astype(np.float32), family))  # rounded, so that equal costs keep feature order
        copies = np.zeros(len(cost), bool)
        copies[ranked[1:]] = np.diff(family[ranked]) == 0
        return copies


class Moments(NamedTuple):
    """Of every column, over one set of rows."""

    mean: Floats
    variance: Floats
    probes: Floats
    """Products of the centred column with two fixed random vectors."""
    probe_sums: Floats
    """The sums of those vectors over the rows."""

    def summary(self) -> Floats:
        """A few numbers that change with any value of X in these rows, and not with how X was cut."""
        norm = np.sqrt(np.where(self.variance > 0, self.variance, 1))
        return binned(np.arcsinh(self.mean / norm), np.log(norm), self.probes[:, 0] / norm)


def binned(*by_column: Floats) -> Floats:
    """256 weighted sums of each vector."""
    columns = np.arange(len(by_column[0]))
    return np.array([np.bincount(columns % 256, part * (1 + columns * 0.6180339887 % 1)) for part in by_column])


def measure(n_features: int, weights: Floats) -> Steps[list[Moments]]:
    """The moments under each row of `weights`, from one pass."""
    probes = np.random.default_rng(0).normal(size=(2, weights.shape[1])) / np.sqrt(weights.shape[1])
    table = (yield Call("moments", np.arange(n_features), (), (weights, probes))).by_column
    if not (finite := np.isfinite(table).all(axis=(1, 2))).all():
        raise InfiniteFeatureError(int(np.argmin(finite)))
    return [
        Moments(table[:, s, 0].copy(), table[:, s, 1], table[:, s, 2:], probes @ (w > 0)) for s, w in enumerate(weights)
    ]


def standardize(
    moments: Moments, aside: Mask, fit_intercept: bool, unit_variance: bool, group: Indices | None
) -> Design:
    """`unit_variance` is the estimator's `standardize`. The columns `aside` are treated as constant."""
    mean, variance, n_features = moments.mean, moments.variance, len(aside)
    level = np.zeros(n_features) if fit_intercept else mean
    penalized = np.sqrt(np.where(variance > 0, variance, 1)) if unit_variance else np.ones(n_features)
    norm = np.sqrt(variance + level**2) * ~aside
    norm = norm if group is None else penalized * _pooled(norm / penalized, group)
    scale = np.divide(1, norm, out=np.zeros(n_features), where=norm > 0)
    products = (moments.probes + np.outer(level, moments.probe_sums)) * scale[:, None]
    return Design(
        mean,
        scale,
        level * scale,
        scale * penalized,
        products * np.where(products[:, :1] < 0, -1, 1),
        np.flatnonzero(aside),
    )


def _pooled(norm: Floats, group: Indices) -> Floats:
    """One norm for the usable columns of a group, which keeps its penalty a plain Euclidean length."""
    common = np.sqrt(np.bincount(group, norm**2) / np.maximum(np.bincount(group, norm > 0), 1))
    return np.where((group > 0) & (norm > 0), common[group], norm)
