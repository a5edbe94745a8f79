"""Genotypes straight from a Blosc frame of bit-shuffled int8 calls.

Undoing the shuffle takes four fifths of the time to decode a chunk, and packing would only redo it: the two lowest bit
planes of 0, 1, 2 and −1 are already our 2-bit codes. So Blosc is told that the frame is not shuffled.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numcodecs import blosc

from .._types import Array
from ..blocks import GenotypeBlock, packed
from ..blocks.jit import kernel

_VERSION, _FLAGS, _TYPE_SIZE = 0, 2, 3
"""Bytes of a frame's header. From `_SIZES` on it has integers: the sizes of the data, of a block and of the frame,
and where each block starts."""
_SIZES, _STARTS = 4, 16
_BYTE_SHUFFLE, _STORED, _BIT_SHUFFLE = 1, 2, 4
_DECODED_AT_ONCE = 2**19
"""Bytes that stay in cache."""


def genotypes_of(frame: Array, n_rows: int, n_cols: int) -> GenotypeBlock | None:
    """From a frame of `n_cols` columns. None if it has another layout, or values that are no calls."""
    size, flags = int(frame[_SIZES:_STARTS].view("<i4")[1]), frame[_FLAGS] & (_BYTE_SHUFFLE | _STORED | _BIT_SHUFFLE)
    if (frame[_VERSION], flags, frame[_TYPE_SIZE]) != (2, _BIT_SHUFFLE, 1) or size % 8 or size <= 0:
        return None
    stream, columns = np.empty(n_rows * n_cols // 8 + 2, np.uint16), packed.allocate(n_rows, n_cols)
    stream[-size // 8 - 2 :] = 0
    for start, planes in _decoded(frame, n_rows * n_cols, size):
        if not _interleave(planes, size, stream[start // 8 :]):
            return None
    _cut_columns(stream.view(np.uint8), n_rows, columns)
    return GenotypeBlock(columns, n_rows)


def _decoded(frame: Array, length: int, size: int) -> Iterator[tuple[int, Array]]:
    """The bit planes, a few blocks of `size` bytes at a time, each lot as a frame of its own. One buffer is reused."""
    starts, count = frame[_STARTS:][: 4 * -(-length // size)].view("<i4"), max(_DECODED_AT_ONCE // size, 1)
    ascending = np.append(np.sort(starts), len(frame))  # several threads write blocks in any order
    ends, planes = ascending[np.searchsorted(ascending, starts, "right")], np.empty((count + 1) * size, np.uint8)
    edges = [*range(0, max(length // size, 1), count), len(starts)]  # a short last block cannot be on its own
    for first, last in pairwise(edges):
        low, high, out = (
            starts[first:last].min(),
            ends[first:last].max(),
            planes[: min(last * size, length) - first * size],
        )
        head = _STARTS + 4 * (last - first)
        numbers = np.array([len(out), size, head + high - low, *(starts[first:last] - low + head)], "<i4")
        part = np.concatenate([frame[:_SIZES], numbers.view(np.uint8), frame[low:high]])
        part[_FLAGS] ^= _BIT_SHUFFLE
        blosc.decompress(part, out)
        yield first * size, out


@kernel
def _spread(bits: int) -> int:
    """Eight bits, moved to the even places of sixteen."""
    wide = np.uint16(bits)
    wide = np.uint16((wide | wide << 4) & 0x0F0F)
    wide = np.uint16((wide | wide << 2) & 0x3333)
    return np.uint16((wide | wide << 1) & 0x5555)  # type: ignore[return-value]


@kernel
def _interleave(planes: Array, block_size: int, stream: Array) -> bool:
    """Write all calls as 2-bit fields. Each block has eight planes, unless its length is no multiple of eight."""
    wrong = np.uint8(0)
    for start in range(0, len(planes), block_size):
        block, out = planes[start : start + block_size], stream[start // 8 :]
        if len(block) % 8:
            for i in range(len(block)):
                out[i // 8] |= (block[i] & 3) << 2 * (i % 8)
                wrong = np.uint8(wrong | np.uint8(block[i] + 1) >> 2)
            continue
        length = len(block) // 8
        low, high = block[:length], block[length : 2 * length]
        for i in range(length):
            out[i] = _spread(low[i]) | _spread(high[i]) << 1
        for plane in range(2, 8):  # only −1 sets these
            other = block[plane * length : (plane + 1) * length]
            for i in range(length):
                wrong = np.uint8(wrong | other[i] ^ (low[i] & high[i]))
    return not wrong


@kernel
def _cut_columns(stream: Array, n_rows: int, out: Array) -> None:
    length = -(-n_rows // 4)
    for j in range(len(out)):
        source, shift, target = stream[j * n_rows // 4 :], np.uint16(2 * (j * n_rows % 4)), out[j]
        following = source[1:]
        for i in range(length):
            target[i] = np.uint16(np.uint16(source[i]) | np.uint16(following[i]) << 8) >> shift
        packed.pad(target, n_rows)
