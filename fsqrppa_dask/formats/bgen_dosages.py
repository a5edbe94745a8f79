"""From the probabilities of one BGEN variant to dosages of its second allele, a byte each.

The libraries that read BGEN hold Python's lock while they decode, or cannot begin at a variant without an index. So
only the decompression is left to one.
"""

import struct
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..blocks.dense import MISSING_BYTE
from ..blocks.dosage import PER_COPY
from ..blocks.jit import kernel

_START = struct.Struct("<IHBB")
_IS_MISSING, _PLOIDY = 0x80, 0x3F
_MOST_OVER_ONE = 1.02
"""Probabilities that add up to more were not merely rounded."""


class Layout(NamedTuple):
    number: int
    compression: int
    """0 for none, 1 for zlib and 2 for zstd."""
    n_samples: int


@cache
def _inflater() -> Callable[[memoryview, int], Any]:
    """libdeflate, of the extra "bgen", is about three times as fast as zlib."""
    try:
        from deflate import zlib_decompress
    except ImportError:
        return lambda data, size: zlib.decompress(data, bufsize=size)
    return zlib_decompress


def _unpacked(data: memoryview, layout: Layout, n_alleles: int) -> Array:
    if not layout.compression:
        return np.array(data)
    size = 6 * layout.n_samples
    if layout.number == 2:
        (size,), data = struct.unpack_from("<I", data), data[4:]
    if size > 10 + layout.n_samples * (1 + 4 * (n_alleles + 1) ** 3):
        raise ValueError("its size is impossible")
    out = np.empty(size, np.uint8)
    try:
        if layout.compression == 2:
            from numcodecs.zstd import decompress

            decompress(data, out)
            return out
        if len(inflated := _inflater()(data, size)) != size:
            raise ValueError("it has another size than it states")
    except MemoryError:
        raise
    except Exception as error:  # each library has its own
        raise ValueError(f"it cannot be decompressed: {error}") from error
    out[:] = np.frombuffer(inflated, np.uint8)
    return out


def decode(data: memoryview, layout: Layout, n_alleles: int, out: Array) -> None:
    """A ValueError or a struct.error says that the data are damaged, and a NotImplementedError that we cannot."""
    values, n = _unpacked(data, layout, n_alleles), layout.n_samples
    if layout.number == 1:
        _of_three(values.view("<u2"), out)
        return
    *sizes, least, most = _START.unpack_from(values.data)
    if sizes != [n, n_alleles] or len(values) < n + 10:
        raise ValueError("it has another number of samples or alleles")
    ploidies, (is_phased, bits), packed = values[8 : n + 8], values[n + 8 : n + 10].tolist(), values[n + 10 :]
    if most > 2:
        raise NotImplementedError(f"has a ploidy of {most}. Only haploid and diploid BGEN is read.")
    if is_phased > 1 or not 1 <= bits <= 32:
        raise ValueError("its phasing or its bits are impossible")
    if n_alleles == least == 2 and bits in (8, 16) and len(packed) == n * bits // 4:
        is_sound = _of_pairs(packed.view(f"<u{bits // 8}"), ploidies, is_phased, 2**bits - 1, out)
    else:
        is_sound = _of_any(packed, ploidies, is_phased, bits, n_alleles, out)
    if not is_sound:
        raise ValueError("its probabilities do not add up")


@kernel
def _code(copies: float) -> int:
    return np.int32(max(copies * np.float32(PER_COPY) + np.float32(0.5), np.float32(0)))  # type: ignore[return-value]


@kernel
def _of_three(probabilities: Array, out: Array) -> None:
    """BGEN 1.1 gives all three, which may add up to less than one, and to nothing for a missing call."""
    for i in range(len(out)):
        none, one, two = probabilities[3 * i], probabilities[3 * i + 1], probabilities[3 * i + 2]
        whole = np.float32(none) + np.float32(one) + np.float32(two)
        out[i] = _code((np.float32(one) + 2 * np.float32(two)) / whole) if whole else MISSING_BYTE


@kernel
def _of_pairs(pairs: Array, ploidies: Array, is_phased: int, certain: int, out: Array) -> bool:
    """Two alleles in diploids. Phased, a pair is of the first allele on each haplotype; else of 0 and 1 copies."""
    unit, first_weight, largest = np.float32(1 / certain), np.int32(2 - is_phased), np.int32(0)
    for i in range(len(out)):
        first, second = np.int32(pairs[2 * i]), np.int32(pairs[2 * i + 1])
        code = _code(np.float32(2) - np.float32(np.int32(first_weight * first + second)) * unit)
        is_there = ploidies[i] < _IS_MISSING
        out[i], largest = code if is_there else MISSING_BYTE, max(largest, np.int32((first + second) * is_there))
    return is_phased == 1 or largest <= _MOST_OVER_ONE * certain  # type: ignore[return-value]


@kernel
def _of_any(packed: Array, ploidies: Array, is_phased: int, bits: int, n_alleles: int, out: Array) -> bool:
    """Each haplotype, or each unphased genotype, has a list of probabilities whose last is left out."""
    single = np.zeros(n_alleles)
    single[1] = 1
    paired = np.array([single[a] + single[b] for b in range(n_alleles) for a in range(b + 1)])
    unit, mask, pending, n_pending, at = 1 / (2.0**bits - 1), (1 << bits) - 1, np.int64(0), 0, 0
    for i in range(len(out)):
        ploidy, copies = ploidies[i] & _PLOIDY, 0.0
        if ploidy > 2:
            return False
        outcomes = single if is_phased or ploidy == 1 else paired
        for _ in range(ploidy if is_phased else min(ploidy, 1)):
            left = 1.0
            for k in range(len(outcomes) - 1):
                while n_pending < bits:
                    if at == len(packed):
                        return False
                    pending, n_pending, at = pending | np.int64(packed[at]) << n_pending, n_pending + 8, at + 1
                probability, pending, n_pending = (pending & mask) * unit, pending >> bits, n_pending - bits
                copies, left = copies + probability * outcomes[k], left - probability
            if left < 1 - _MOST_OVER_ONE and ploidies[i] < _IS_MISSING:
                return False
            copies += max(left, 0.0) * outcomes[-1]
        out[i] = _code(min(copies * 2 / ploidy, 2.0)) if ploidy and ploidies[i] < _IS_MISSING else MISSING_BYTE
    return at == len(packed)
