"""X as a .npy file."""

from pathlib import Path

import numpy as np

from .._types import Array
from ..blocks.encodings import Encoding
from ..data.matrix import BLOCK_BYTES, Matrix
from ..disk.pins import Pin


class NpyMatrix(Matrix):
    on_disk = True

    def __init__(self, path: Path, int8_as: Encoding | None) -> None:
        self._path, self._pin = path, Pin(path)
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path} is not a whole .npy file of numbers ({error}).") from error
        self._describe(array, path)
        self._by_column = array.flags.f_contiguous
        self._read_int8_as(int8_as)

    def read(self, start: int, stop: int) -> Array:
        return self._pin.read(lambda: self._read(start, stop))

    def _read(self, start: int, stop: int) -> Array:
        """Rows are mapped a slab at a time, or a C-ordered file would all count as this process's memory."""
        n, p = self.shape
        out = np.empty((n, stop - start), self.dtype, order="F")
        step = n if self._by_column else max(4 * BLOCK_BYTES // (p * self.dtype.itemsize), 1)
        for first in range(0, n, step):
            out[first : first + step] = np.load(self._path, mmap_mode="r")[first : first + step, start:stop]
        return out
