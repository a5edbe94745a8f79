"""X as a .npy file."""

from pathlib import Path

import numpy as np

from .._types import Array
from .matrix import BLOCK_BYTES, Matrix, holds_genotypes


class NpyMatrix(Matrix):
    on_disk = True

    def __init__(self, path: Path, genotypes: bool | None) -> None:
        self._path = path
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is not a whole .npy file of numbers ({error}).") from error
        if array.ndim != 2 or array.dtype.kind not in "biuf" or not array.size:
            raise ValueError(
                f"{path} has shape {array.shape} and type {array.dtype}; X must be samples × features, and numeric."
            )
        self.shape, self.dtype = array.shape, array.dtype
        self.genotypes = array.dtype == np.int8 and (
            holds_genotypes(self.read(0, self.width(1))) if genotypes is None else genotypes
        )

    def read(self, start: int, stop: int) -> Array:
        """Rows are mapped a slab at a time, or a C-ordered file would all count as this process's memory."""
        n, p = self.shape
        out, step = (
            np.empty((n, stop - start), self.dtype, order="F"),
            max(4 * BLOCK_BYTES // (p * self.dtype.itemsize), 1),
        )
        step = n if np.load(self._path, mmap_mode="r").flags.f_contiguous else step
        for first in range(0, n, step):
            out[first : first + step] = np.load(self._path, mmap_mode="r")[first : first + step, start:stop]
        return out
