"""What the engine may ask of a block of columns."""

from abc import ABC, abstractmethod

import numpy as np

from .._types import Floats, Indices
from .panels import Panel


class Block(ABC):
    """Some columns of X with all their rows; enough for a pass over the data.

    Wherever `mean` is given, a column stands for its values minus its mean, and for zero where a
    value is missing. All arithmetic is in float64.
    """

    n_rows: int
    n_cols: int
    holds_whole_numbers = False
    """True only where that is known without a look at every entry."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Weighted means, and variances after imputing them.

        The variance is exactly zero for a constant or all-missing column, and not finite for a
        column that holds an infinity.
        """

    def moments_of_each(self, weights: Floats) -> list[tuple[Floats, Floats]]:
        """For each row of `weights`."""
        return [self.moments(own) for own in weights]

    @abstractmethod
    def correlate(self, vectors: Floats, means: Floats) -> Floats:
        """The product of each row of `vectors` with every column, centred by that row of `means`."""

    def correlate_roughly(self, vectors: Floats, means: Floats) -> Floats:
        """The same to about six digits, where that is quicker."""
        return self.correlate(vectors, means)

    @abstractmethod
    def take(self, cols: Indices) -> "ColumnBlock":
        """A copy of some columns."""


class ColumnBlock(Block):
    """A block whose columns are cheap to reach one by one. Per-column arguments line up with `cols`."""

    def correlate(self, vectors: Floats, means: Floats) -> Floats:
        cols = np.arange(self.n_cols)
        return np.array([self.dot(cols, mean, vector) for vector, mean in zip(vectors, means, strict=True)])

    @abstractmethod
    def dot(self, cols: Indices, mean: Floats, vector: Floats) -> Floats:
        """X[:, cols]ᵀ vector."""

    @abstractmethod
    def combine(self, cols: Indices, mean: Floats, coef: Floats) -> Floats:
        """X[:, cols] coef."""

    @abstractmethod
    def values(self, cols: Indices, mean: Floats, rows: Indices) -> Floats:
        """X[rows, cols]ᵀ as a dense array."""

    @abstractmethod
    def missing(self, cols: Indices) -> tuple[Indices, Indices]:
        """Where each column's part begins, with the end of the last; and in those parts, the rows that it lacks."""

    @abstractmethod
    def panel(self, cols: Indices, mean: Floats, rows: Indices) -> Panel:
        """A compact single-precision copy of X[rows, cols] to iterate on; `rows` ascend."""

    def reserve(self, n_cols: int) -> None:
        """Make room for `n_cols` columns in all, if that spares `extend` from moving them."""

    @abstractmethod
    def extend(self, other: "ColumnBlock") -> None:
        """Append the columns of a block of the same type."""
