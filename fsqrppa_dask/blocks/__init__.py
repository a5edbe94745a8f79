"""Blocks of columns (dense, 2-bit, sparse) and their kernels."""

import numpy as np
import scipy.sparse as sp

from .._types import Array, Indices
from .base import Block, ColumnBlock
from .dense import DenseBlock, RowMajorBlock
from .genotype import GenotypeBlock
from .sparse import SparseBlock

__all__ = ["Block", "ColumnBlock", "DenseBlock", "GenotypeBlock", "RowMajorBlock", "SparseBlock", "make_block"]


def make_block(values: Array | sp.sparray, rows: Indices | None = None, *, genotypes: bool = False) -> ColumnBlock:
    """The smallest exact block for the ascending `rows` of a samples × features matrix.

    With `genotypes` the values are int8 calls with −1 for missing.
    """
    if sp.issparse(values):
        return SparseBlock(values if rows is None else sp.csc_array(values)[rows])
    if genotypes:
        block = GenotypeBlock.from_calls(values)
        if block is None:
            raise ValueError(
                "X is int8 and began as genotypes (0, 1, 2, and -1 for missing) but holds other values too. "
                "Convert it to float32 if these are plain numbers, or recode its missing calls to -1."
            )
    else:
        values = as_floats(values)
        block = GenotypeBlock.from_numbers(values)
    if block is not None:
        return block if rows is None else block.take_rows(rows)
    if values.flags.c_contiguous:
        values = values if rows is None else values[rows]
        return RowMajorBlock(values, 0, values.shape[1]).take(np.arange(values.shape[1]))
    return DenseBlock(np.ascontiguousarray(values.T if rows is None else values.T[:, rows]))


def as_floats(values: Array) -> Array:
    """float32 where that is exact, and float64 otherwise; no copy if it is one of them already."""
    return np.asarray(values, dtype=np.float32 if np.can_cast(values.dtype, np.float32) else np.float64)
