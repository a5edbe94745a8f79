"""Memory for columns: aligned to cache lines, and able to grow."""

import math

import numpy as np
from numpy.typing import DTypeLike

from .._types import Array


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array that starts on a cache line; not initialised."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def append_rows(buffer: Array, used: int, rows: Array) -> Array:
    """Write `rows` after the first `used` rows of `buffer`, moving to a larger one when it is full."""
    needed = used + len(rows)
    if needed > len(buffer):
        grown = aligned((2 * needed, buffer.shape[1]), buffer.dtype)  # pages cost nothing until written
        grown[:used] = buffer[:used]
        buffer = grown
    buffer[used:needed] = rows
    return buffer
