"""Blocks of columns (dense, 2-bit, dosages, sparse), their kernels, and the encodings that make them."""

from .base import Block, ColumnBlock
from .dense import DenseBlock, RowMajorBlock
from .dosage import DosageBlock
from .genotype import GenotypeBlock
from .sparse import SparseBlock

__all__ = ["Block", "ColumnBlock", "DenseBlock", "DosageBlock", "GenotypeBlock", "RowMajorBlock", "SparseBlock"]
