"""How the values of X are written down: their type, their mark for missing, their size and their kind of block."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import scipy.sparse as sp

from .._types import Array, Indices
from .base import ColumnBlock
from .dense import DenseBlock, RowMajorBlock
from .dosage import DosageBlock, to_codes
from .genotype import GenotypeBlock
from .sparse import SparseBlock


@dataclass(frozen=True)
class Encoding(ABC):
    dtype: np.dtype[Any]
    """Of the values as they are read."""
    missing: ClassVar[float]
    holds_calls: ClassVar[bool]
    """Whether every value is a whole number of copies, so that none can be a stray code or imputed noise."""
    holds_copies: ClassVar[bool]
    """Whether all are calls or dosages. Its blocks are then of one kind, which is cut and joined without decoding."""
    is_packed: ClassVar[bool]
    """Whether a value takes two bits."""
    shuffle: ClassVar[Literal["noshuffle", "shuffle", "bitshuffle"]]
    """What a store does before it compresses."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def stored(self) -> np.dtype[Any]:
        """The type in a store."""

    def to_stored(self, values: Array) -> Array:
        return np.asarray(values, self.stored, order="F")

    @abstractmethod
    def column_bytes(self, n_rows: int) -> float:
        """At most what a column takes in a block."""

    @abstractmethod
    def block(self, values: Array | sp.sparray, rows: Indices | None = None) -> ColumnBlock:
        """The smallest exact block for the ascending `rows` of a samples × features matrix."""

    @abstractmethod
    def as_numbers(self, values: Array) -> Array:
        """With NaN for missing."""

    @abstractmethod
    def check(self, values: Array, first: int) -> None:
        """Refuse what a store must not hold, in columns that are numbered from `first`."""


@dataclass(frozen=True)
class Calls(Encoding):
    """0, 1 or 2 copies in an int8, and in two bits once they are in a block."""

    missing, holds_calls, holds_copies, is_packed, shuffle = -1, True, True, True, "bitshuffle"
    _REMEDY = "Convert it to float32 if these are plain numbers, or recode its missing calls to -1."

    @property
    def name(self) -> str:
        return "genotypes"

    @property
    def stored(self) -> np.dtype[Any]:
        return self.dtype

    def column_bytes(self, n_rows: int) -> float:
        return -(-n_rows // 256) * 64

    def block(self, values: Array | sp.sparray, rows: Indices | None = None) -> ColumnBlock:
        if (block := GenotypeBlock.from_calls(values)) is None:
            began = "X is int8 and began as genotypes (0, 1, 2, and -1 for missing)"
            raise ValueError(f"{began} but holds other values too. {self._REMEDY}")
        return block if rows is None else block.take_rows(rows)

    def as_numbers(self, values: Array) -> Array:
        return np.where(values < 0, np.float32("nan"), values)

    def check(self, values: Array, first: int) -> None:
        if values.min() < -1 or values.max() > 2:
            row, column = np.argwhere((values < -1) | (values > 2))[0]
            found = f"row {row}, column {first + column} holds {values[row, column]}"
            raise ValueError(f"X is int8 and began as genotypes, but {found}. {self._REMEDY}")


@dataclass(frozen=True)
class Numbers(Encoding):
    """Any others. A block has them in float32 where that is exact, and packs those that turn out to be calls."""

    missing, holds_calls, holds_copies, is_packed = np.nan, False, False, False
    shuffle: ClassVar[Literal["noshuffle", "shuffle"]] = "shuffle"

    @property
    def name(self) -> str:
        return str(self.dtype)

    @property
    def stored(self) -> np.dtype[Any]:
        return np.dtype(np.float32 if np.can_cast(self.dtype, np.float32) else np.float64)

    def column_bytes(self, n_rows: int) -> float:
        return n_rows * self.stored.itemsize

    def block(self, values: Array | sp.sparray, rows: Indices | None = None) -> ColumnBlock:
        if sp.issparse(values):
            return SparseBlock(values if rows is None else sp.csc_array(values)[rows])
        values = np.asarray(values, self.stored)
        if (packed := GenotypeBlock.from_numbers(values)) is not None:
            return packed if rows is None else packed.take_rows(rows)
        if values.flags.c_contiguous:
            values = values if rows is None else values[rows]
            return RowMajorBlock(values, 0, values.shape[1]).take(np.arange(values.shape[1]))
        return DenseBlock(np.ascontiguousarray(values.T if rows is None else values.T[:, rows]))

    def as_numbers(self, values: Array) -> Array:
        return values

    def check(self, values: Array, first: int) -> None:
        if values.dtype.kind == "f" and np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise ValueError(
                f"X holds an infinite value in row {row}, column {first + column}. Use NaN for missing values."
            )


@dataclass(frozen=True)
class Dosages(Numbers):
    """From 0 to 2 copies. They are read as floats, and rounded to a byte in a block or a store."""

    holds_copies, shuffle = True, "noshuffle"

    @property
    def name(self) -> str:
        return "dosages"

    @property
    def stored(self) -> np.dtype[Any]:
        return np.dtype(np.uint8)

    def to_stored(self, values: Array) -> Array:
        return to_codes(np.asarray(values, self.dtype, order="F"))

    def block(self, values: Array | sp.sparray, rows: Indices | None = None) -> ColumnBlock:
        block = DosageBlock(self.to_stored(values).T)
        return block if rows is None else block.take_rows(rows)


DOSAGES = Dosages(np.dtype(np.float32))
CALLS, SMALL_INTEGERS, FLOAT32 = Calls(np.dtype(np.int8)), Numbers(np.dtype(np.int8)), Numbers(np.dtype(np.float32))
"""The first two are the ways to read an int8."""
