"""The standardized X of one set of training rows, as the driver sees it: products that workers compute."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices, Mask
from ..engine.columns import Share
from ..engine.requests import ColumnRequest, in_order
from ..engine.worker import Worker
from .scheduling import Steps, ask


class Product(NamedTuple):
    fit: Floats | float
    """X β; a number stands for a constant."""
    gradient: Floats
    """Xᵀθ."""


@dataclass(eq=False)
class Multiply(ColumnRequest[Product]):
    """Both products of the centred columns. Without a `theta`, the gradient is zero."""

    mean: Floats
    coef: Floats
    theta: Floats | None

    def part(self, positions: Indices) -> "Multiply":
        return Multiply(self.columns[positions], self.mean[positions], self.coef[positions], self.theta)

    def run(self, worker: Worker) -> Product:
        return self.merge(*worker.columns.map_shares(self.columns, self._of_share, worker.columns.cost(self.columns)))

    def _of_share(self, share: Share) -> Product:
        block, slots, at = share
        mean, coef = self.mean[at], self.coef[at]
        (used,) = coef.nonzero()
        fit = block.combine(slots[used], mean[used], coef[used]) if len(used) else 0.0
        return Product(fit, np.zeros(len(at)) if self.theta is None else block.dot(slots, mean, self.theta))

    def merge(self, replies: Sequence[Product], positions: Sequence[Indices]) -> Product:
        fit = sum((reply.fit for reply in replies[1:] if not isinstance(reply.fit, float)), replies[0].fit)
        return Product(fit, in_order([reply.gradient for reply in replies], positions))


@dataclass(eq=False)
class Gather(ColumnRequest[Floats]):
    """The centred X[rows]ᵀ, dense."""

    mean: Floats
    rows: Indices

    def part(self, positions: Indices) -> "Gather":
        return Gather(self.columns[positions], self.mean[positions], self.rows)

    def run(self, worker: Worker) -> Floats:
        def of_share(share: Share) -> Floats:
            return share.block.values(share.slots, self.mean[share.positions], self.rows)

        return self.merge(*worker.columns.map_shares(self.columns, of_share, 8 * len(self.columns) * len(self.rows)))

    def merge(self, replies: Sequence[Floats], positions: Sequence[Indices]) -> Floats:
        return in_order(replies, positions)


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
    is_copy: Mask
    """Columns that repeat another of no greater penalty. A lasso has a solution that uses none of them."""
    set_aside: Indices
    """Columns that vary, but too little to be used."""

    @property
    def usable(self) -> Mask:
        return self.scale > 0

    def products(self, columns: Indices, beta: Floats | None, theta: Floats | None) -> Steps[Product]:
        """X[:, columns] β and X[:, columns]ᵀθ in one round trip; zero for whichever is not asked."""
        if not len(columns):
            return Product(0.0, np.empty(0))
        beta = np.zeros(len(columns)) if beta is None else beta
        scale, shift = self.scale[columns], self.shift[columns]
        fit, gradient = yield from ask(Multiply(columns, self.mean[columns], beta * scale, theta))
        return Product(fit + shift @ beta, gradient if theta is None else gradient * scale + shift * theta.sum())

    def raw_product(self, columns: Indices, coef: Floats) -> Steps[Floats | float]:
        """X[:, columns] coef in the user's units, with missing values at their training means."""
        if not len(columns):
            return 0.0
        return (yield from ask(Multiply(columns, self.mean[columns], coef, None))).fit + self.mean[columns] @ coef

    def values(self, columns: Indices, rows: Indices) -> Steps[Floats]:
        """X[rows, columns]ᵀ."""
        if not len(columns):
            return np.empty((0, len(rows)))
        values = yield from ask(Gather(columns, self.mean[columns], rows))
        values *= self.scale[columns, None]
        if self.shift[columns].any():
            values += self.shift[columns, None]
        return values
