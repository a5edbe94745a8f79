"""Any X as something whose column ranges can be read, wherever a worker runs."""

import sys
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._runtime import warn
from .._types import Array, Indices
from ..blocks import Block, DosageBlock, GenotypeBlock, RowMajorBlock
from ..blocks.dosage import from_codes
from ..blocks.encodings import CALLS, DOSAGES, SMALL_INTEGERS, Encoding, Numbers

BLOCK_BYTES = 2**25
"""The default size of a block as it is read."""
_STRETCHES, _STRETCH_CELLS = 4, 2**20
_IDS_AT_ONCE = 50_000


class Matrix(ABC):
    """Samples × features. It pickles small unless the data are in memory."""

    shape: tuple[int, int]
    encoding: Encoding
    """Of what `read` gives."""
    on_disk: bool = False
    """Whether a worker can read it by itself, as often as it likes."""
    grain: int = 1
    """So many columns are decoded together, however few are wanted."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.encoding.dtype

    def _describe(self, array: Any, name: object) -> None:
        """Take the shape and type of `array`, if it can be an X."""
        if array.ndim != 2 or array.dtype.kind not in "biuf" or 0 in array.shape:
            raise ValueError(
                f"{name} has shape {array.shape} and type {array.dtype}; X must be samples × features, and numeric."
            )
        self.shape, self.encoding = array.shape, Numbers(array.dtype)

    def _read_int8_as(self, known: Encoding | None) -> None:
        """Where it is not known whether int8 values are calls, the first block decides."""
        if self.dtype == np.int8:
            self.encoding = known or encoding_of_int8(self.read(0, self.width(1)))

    @abstractmethod
    def read(self, start: int, stop: int) -> Array | sp.sparray:
        """All rows of a range of columns."""

    def block(self, start: int, stop: int, rows: Indices | None) -> Block:
        return self.encoding.block(self.read(start, stop), rows)

    def width(self, n_threads: int) -> int:
        """Columns in a block, unless the user says otherwise."""
        n, p = self.shape
        width = max(min(BLOCK_BYTES // (n * self.dtype.itemsize), -(-p // n_threads)), 1)
        return max(width // self.grain, 1) * self.grain

    def column_bytes(self, n_rows: int) -> float:
        """At most what a column takes in a block."""
        return self.encoding.column_bytes(n_rows)

    def narrowed(self, start: int, stop: int) -> tuple["Matrix", int]:
        """What a worker needs to read a range of columns, and the column that this matrix then starts at."""
        return self, 0

    def pieces(self, n_blocks: int | None, n_threads: int) -> list["Piece"]:
        p = self.shape[1]
        if n_blocks is None:
            edges = [*range(0, p, self.width(n_threads)), p]
        else:
            edges = np.linspace(0, p, min(n_blocks, p) + 1).round().astype(int).tolist()
        return [Piece(self, start, stop) for start, stop in pairwise(edges)]


@dataclass(frozen=True)
class Piece:
    """A block that has not been read yet: features `start` to `stop`, in a `matrix` that begins at `offset`."""

    matrix: Matrix
    start: int
    stop: int
    offset: int = 0
    kept: Indices | None = None
    """If not all of those features, which."""

    @property
    def features(self) -> Indices:
        return np.arange(self.start, self.stop) if self.kept is None else self.kept

    @property
    def read_peak(self) -> int:
        """Bytes in use while it is read: the compressed ones, the decoded ones and the block."""
        return 3 * self.matrix.shape[0] * (self.stop - self.start) * self.matrix.dtype.itemsize

    def only(self, features: Indices) -> "Piece":
        return replace(self, kept=None if len(features) == self.stop - self.start else features)

    def read(self) -> Array | sp.sparray:
        return self.matrix.read(self.start - self.offset, self.stop - self.offset)

    def block(self, rows: Indices | None) -> Block:
        block = self.matrix.block(self.start - self.offset, self.stop - self.offset, rows)
        return block if self.kept is None else block.take(self.kept - self.start)

    def portable(self) -> "Piece":
        """The same, without the other pieces' data."""
        matrix, offset = self.matrix.narrowed(self.start, self.stop)
        return replace(self, matrix=matrix, offset=offset)


class DosageMatrix(Matrix):
    """One whose dosages come in bytes."""

    encoding = DOSAGES

    @abstractmethod
    def codes(self, start: int, stop: int) -> Array:
        """A row for each of those columns."""

    def read(self, start: int, stop: int) -> Array:
        return from_codes(self.codes(start, stop)).T

    def block(self, start: int, stop: int, rows: Indices | None) -> Block:
        block = DosageBlock(self.codes(start, stop))
        return block if rows is None else block.take_rows(rows)


class Outline(Matrix):
    """The size and encoding of a matrix that is loaded already, for a process that will not read it."""

    def __init__(self, matrix: Matrix, n_rows: int) -> None:
        self.shape, self.encoding, self._per_row = matrix.shape, matrix.encoding, matrix.column_bytes(n_rows) / n_rows

    def read(self, start: int, stop: int) -> Array:
        raise TypeError("An outline has no values.")

    def column_bytes(self, n_rows: int) -> float:
        return self._per_row * n_rows


def stretches(matrix: Matrix) -> Iterator[tuple[Indices, Array]]:
    """Column numbers and their dense values: all of a small matrix, and a few evenly spread parts of a large one."""
    n, p = matrix.shape
    starts = np.arange(0, p, width := max(_STRETCH_CELLS // n, 1))
    for start in starts[np.unique(np.linspace(0, len(starts) - 1, _STRETCHES).astype(int))].tolist():
        values = matrix.read(start, stop := min(start + width, p))
        yield np.arange(start, stop), values if isinstance(values, np.ndarray) else values.toarray()


def glimpse(matrix: Matrix, features: Any) -> dict[str, int]:
    """What tells one X from another without reading it all."""
    ids, of_ids = np.asarray(features.get("feature_id", ()), object), 0
    for first in range(0, len(ids), _IDS_AT_ONCE):
        text = "\n" * bool(first) + "\n".join(map(str, ids[first : first + _IDS_AT_ONCE]))
        of_ids = zlib.crc32(text.encode(errors="replace"), of_ids)
    values = np.nan_to_num(np.hstack([values for _, values in stretches(matrix)]), nan=-1).astype(np.float32)
    return {"X (its features)": of_ids, "X (its values)": zlib.crc32(values.tobytes())}


def encoding_of_int8(values: Array) -> Encoding:
    """They are calls if they are 0, 1, 2, and −1 for missing."""
    if not values.size:
        return SMALL_INTEGERS
    low, high = values.min(), values.max()
    if low == -1 and high < 2:
        warn(
            "X is int8 with -1 but no 2, so it is read as markers coded -1/0/1, not as genotypes with -1 for "
            "missing. Convert it to float32 (with NaN for missing) to say which you mean."
        )
        return SMALL_INTEGERS
    return CALLS if low >= -1 and high <= 2 else SMALL_INTEGERS


class InMemory(Matrix):
    """A NumPy or SciPy sparse matrix. On threads a contiguous float array is used without a copy."""

    def __init__(self, values: Array | sp.sparray, int8_as: Encoding | None = None) -> None:
        self._values = sp.csc_array(values) if sp.issparse(values) else values
        self.shape, self.encoding = values.shape, Numbers(values.dtype)
        self._row_major = False
        if isinstance(values, np.ndarray):
            if values.dtype == np.int8:
                self.encoding = int8_as or encoding_of_int8(values)
            is_float = values.dtype in (np.float32, np.float64)
            self._row_major = is_float and values.flags.c_contiguous and values.shape[1] >= 64

    def read(self, start: int, stop: int) -> Array | sp.sparray:
        return self._values[:, start:stop]

    def block(self, start: int, stop: int, rows: Indices | None) -> Block:
        if self._row_major and rows is None:
            return GenotypeBlock.from_numbers(self.read(start, stop)) or RowMajorBlock(self._values, start, stop)
        return super().block(start, stop, rows)

    def width(self, n_threads: int) -> int:
        even = -(-self.shape[1] // n_threads)
        if sp.issparse(self._values):
            return even
        return min(even, 2048) if self._row_major else super().width(n_threads)

    def column_bytes(self, n_rows: int) -> float:
        if isinstance(self._values, np.ndarray):
            return super().column_bytes(n_rows)
        return float(16 + 12 * self._values.nnz / self.shape[1])

    def narrowed(self, start: int, stop: int) -> tuple[Matrix, int]:
        part = InMemory(self.read(start, stop), self.encoding)
        part._row_major = False
        return part, start


class DaskMatrix(Matrix):
    """A Dask array. On a cluster its pieces are computed by the workers that will hold them."""

    def __init__(self, array: Any, int8_as: Encoding | None = None) -> None:
        self.array = array.compute_chunk_sizes() if np.isnan(array.shape).any() else array
        self._describe(self.array, "X")
        self._read_int8_as(int8_as)

    def read(self, start: int, stop: int) -> Array | sp.sparray:
        """Chunks that were persisted come from the client that holds them, which need not be the default one."""
        held = sys.modules["distributed"].futures_of(self.array) if "distributed" in sys.modules else []
        return self.array[:, start:stop].compute(scheduler=held[0].client if held else None)

    def width(self, n_threads: int) -> int:
        return whole_chunks(self, max(self.array.chunks[1]), super().width(n_threads), n_threads)


def whole_chunks(matrix: Matrix, chunk: int, wanted: int, n_threads: int) -> int:
    """A block width near `wanted` that decodes the chunks of a foreign array as few times as memory allows."""
    if wanted >= chunk:
        return wanted // chunk * chunk
    n, p = matrix.shape
    return max(min(chunk, -(-p // n_threads), 8 * BLOCK_BYTES // (n * matrix.dtype.itemsize)), 1)
