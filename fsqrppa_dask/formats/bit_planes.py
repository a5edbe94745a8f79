"""Genotypes straight from a Blosc frame of bit-shuffled int8 calls.

Undoing the shuffle takes four fifths of the time to decode a chunk, and packing would only redo it: the two lowest bit
planes of 0, 1, 2 and −1 are already our 2-bit codes. So Blosc is told that the frame is not shuffled.
"""

import numpy as np
from numcodecs import blosc

from .._types import Array
from ..blocks import GenotypeBlock, packed
from ..blocks.jit import kernel

_VERSION, _FLAGS, _TYPE_SIZE, _BLOCK_SIZE = 0, 2, 3, slice(8, 12)
"""Places in the header of a frame."""
_BYTE_SHUFFLE, _STORED, _BIT_SHUFFLE = 1, 2, 4


def genotypes_of(frame: Array, n_rows: int, n_cols: int) -> GenotypeBlock | None:
    """From a frame of `n_cols` columns. None if it has another layout, or values that are no calls."""
    size, flags = (
        int.from_bytes(frame[_BLOCK_SIZE].data, "little"),
        frame[_FLAGS] & (_BYTE_SHUFFLE | _STORED | _BIT_SHUFFLE),
    )
    if (frame[_VERSION], flags, frame[_TYPE_SIZE]) != (2, _BIT_SHUFFLE, 1) or size % 8 or not size:
        return None
    plain, planes = frame.copy(), np.empty(n_rows * n_cols, np.uint8)
    plain[_FLAGS] ^= _BIT_SHUFFLE
    blosc.decompress(plain, planes)
    stream, columns = np.zeros(len(planes) // 8 + 2, np.uint16), packed.allocate(n_rows, n_cols)
    if not _interleave(planes, size, stream):
        return None
    _cut_columns(stream.view(np.uint8), n_rows, columns)
    return GenotypeBlock(columns, n_rows)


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
