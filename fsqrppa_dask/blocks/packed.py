"""Kernels for genotypes held in two bits: 0, 1 or 2 copies, and 3 for a missing call.

A column is a row of bytes, four samples to a byte from the low end, padded with missing calls to a
multiple of 64 bytes. A table of four values per column turns codes into numbers, which centres, scales
and imputes at no cost. Kernels read a column as words as wide as their floats and take the same field of
neighbouring words together, so their n-vectors are in *lane order* (see `to_lanes`).
"""

import numpy as np

from .._types import Array, Indices
from .buffers import aligned
from .jit import kernel
from .simd import (
    EXTRACTS,
    WIDTH,
    add,
    count_bits,
    extract_fields,
    load,
    load_table,
    lookup,
    multiply_add,
    next_field,
    prefetch,
    store,
    total,
    zeros,
)

_COLUMNS_AT_ONCE, _WORDS_AT_ONCE = 128, 32


def allocate(n_rows: int, n_cols: int) -> Array:
    """Room for packed columns, aligned to cache lines and not initialised."""
    return aligned((n_cols, -(-n_rows // 256) * 64), np.uint8)


@kernel
def to_lanes(vector: Array, out: Array) -> None:
    """Write `vector` into `out` in lane order, with zeros for the padding."""
    lanes, fields = WIDTH // out.itemsize, 4 * out.itemsize
    for tile in range(0, len(out), lanes * fields):
        for lane in range(lanes):
            for field in range(fields):
                i = tile + lane * fields + field
                out[tile + field * lanes + lane] = vector[i] if i < len(vector) else 0


@kernel
def add_from_lanes(vector: Array, out: Array) -> None:
    """Add the lane-ordered `vector` to `out`, which is in sample order."""
    lanes, fields = WIDTH // vector.itemsize, 4 * vector.itemsize
    for tile in range(0, len(vector), lanes * fields):
        for lane in range(lanes):
            for field in range(fields):
                i = tile + lane * fields + field
                if i < len(out):
                    out[i] += vector[tile + field * lanes + lane]


@kernel
def pack_calls(calls: Array, out: Array) -> bool:
    """Pack int8 columns (rows of `calls`, −1 missing). False if a value is no genotype."""
    n = calls.shape[1]
    for j in range(len(calls)):
        column, packed = calls[j], out[j]
        quads = column[: n // 4 * 4].view(np.uint32)
        for i in range(len(quads)):
            quad = quads[i] & np.uint32(0x03030303)
            packed[i] = np.uint8(quad | quad >> 6 | quad >> 12 | quad >> 18)
        packed[n // 4 :] = 0xFF
        for i in range(n // 4 * 4, n):
            packed[i // 4] ^= (~column[i] & 3) << 2 * (i % 4)
        seen = np.uint8(0)
        for i in range(n):
            seen = np.uint8(seen | np.uint8(column[i] + 1))
        if seen > 3:
            return False
    return True


@kernel
def recode_bed(codes: Array, n_rows: int, out: Array) -> None:
    """In a .bed the fields 0, 1, 2 and 3 stand for 2 copies, a missing call, 1 copy and none."""
    for j in range(len(codes)):
        source, target = codes[j], out[j]
        for i in range(len(source)):
            target[i] = (source[i] ^ 0xAA) ^ (source[i] >> 1 & 0x55)
        pad(target, n_rows)


@kernel
def pad(column: Array, n_rows: int) -> None:
    """Fill all that follows the last row with missing calls."""
    if n_rows % 4:
        column[n_rows // 4] |= 0xFF << 2 * (n_rows % 4) & 0xFF
    column[-(-n_rows // 4) :] = 0xFF


@kernel
def count_codes(words: Array, chosen: Array) -> Array:
    """For each set of rows, flagged in a row of `chosen`: how many have 0, 1 and 2 copies in each column."""
    masks, sizes, one = np.zeros((len(chosen), words.shape[1]), np.uint64), chosen.sum(axis=1), np.uint64(1)
    for k in range(len(chosen)):
        for i in np.flatnonzero(chosen[k]):
            masks[k, i >> 5] |= one << np.uint64(2 * (i & 31))
    counts = np.empty((len(chosen), 3, len(words)))
    for j in range(len(words)):
        for k in range(len(masks)):
            column, mask, low, high, both = words[j], masks[k], 0, 0, 0
            for w in range(len(mask)):
                first, second = column[w] & mask[w], column[w] >> one & mask[w]
                low, high, both = low + count_bits(first), high + count_bits(second), both + count_bits(first & second)
            counts[k, 0, j], counts[k, 1, j], counts[k, 2, j] = sizes[k] - low - high + both, low - both, high - both
    return counts


@kernel
def numbers_to_calls(values: Array, out: Array) -> bool:
    """Copy floats to int8 with −1 for NaN. False as soon as a value is not 0, 1, 2 or NaN."""
    for i in range(values.shape[0]):
        valid = True
        for j in range(values.shape[1]):
            x = values[i, j]
            out[i, j] = (x == 0) + 2 * (x == 1) + 3 * (x == 2) - 1
            valid &= (x == 0) | (x == 1) | (x == 2) | (x != x)
        if not valid:
            return False
    return True


@kernel
def _field_moves(rows: Indices, n_words: int) -> Array:
    """For each word, which fields move down by 1, 2, 4, 8 and 16 places in turn, to close the gaps between `rows`."""
    moves, kept = np.zeros((n_words, 5), np.uint64), np.zeros(n_words, np.intp)
    for i in rows:
        word, place = i >> 5, i & 31
        distance = place - kept[word]
        kept[word] += 1
        for stage in range(5):
            if distance >> stage & 1:
                moves[word, stage] |= np.uint64(3) << np.uint64(2 * place)
                place -= 1 << stage
    return moves


@kernel
def take_rows(words: Array, cols: Indices, rows: Indices, out: Array) -> None:
    """Copy the ascending `rows` of `cols`; `words` and `out` are viewed as uint64."""
    masks = np.zeros(words.shape[1], np.uint64)
    widths = np.zeros(words.shape[1], np.uint64)
    for i in rows:
        masks[i >> 5] |= np.uint64(3) << np.uint64(2 * (i & 31))
        widths[i >> 5] += np.uint64(2)
    moves = _field_moves(rows[:0] if EXTRACTS else rows, len(masks))
    ones, one, last = ~np.uint64(0), np.uint64(1), np.uint64(63)
    for j in range(len(cols)):
        source, target = words[cols[j]], out[j]
        pending, filled, written = np.uint64(0), np.uint64(0), 0
        following = cols[min(j + 1, len(cols) - 1)] * len(masks)
        for w in range(len(masks)):
            prefetch(words, following + w)
            if EXTRACTS:
                bits = extract_fields(source[w], masks[w])
            else:
                bits = source[w] & masks[w]
                for stage in range(5):
                    moving = bits & moves[w, stage]
                    bits = bits ^ moving | moving >> np.uint64(2 << stage)
            pending |= bits << filled
            if filled + widths[w] > last:
                target[written] = pending
                written += 1
                pending = (bits >> one) >> (last - filled)
            filled = (filled + widths[w]) & last
        target[written:] = ones
        if filled:
            target[written] = pending | ones << filled


@kernel
def expand(packed: Array, cols: Indices, tables: Array, rows: Indices, out: Array) -> None:
    """out[j, i] = the value of column cols[j] in sample rows[i]."""
    for j in range(len(cols)):
        column, table = packed[cols[j]], tables[j]
        for i in range(len(rows)):
            out[j, i] = table[(column[rows[i] >> 2] >> 2 * (rows[i] & 3)) & 3]


@kernel
def expand_lanes(words: Array, cols: Indices, tables: Array, out: Array) -> None:
    """out[j] = column cols[j], in lane order."""
    size, lanes, fields = words.shape[1], WIDTH // words.itemsize, 4 * words.itemsize
    for j in range(len(cols)):
        table = load_table(tables, 4 * j)
        for tile in range(0, size, lanes):
            w = load(words, cols[j] * size + tile)
            for field in range(fields):
                store(out, (j * size + tile) * fields + field * lanes, lookup(table, w))
                w = next_field(w)


@kernel
def _prefetch_four(words: Array, cols: Indices, first: int, tile: int) -> None:
    for j in range(first, min(first + 4, len(cols))):
        prefetch(words, cols[j] * words.shape[1] + tile)


@kernel
def dot(words: Array, cols: Indices, tables: Array, vector: Array, out: Array) -> None:
    """out[j] = column cols[j] · vector. Four columns share each load of the vector."""
    size, lanes, fields = words.shape[1], WIDTH // words.itemsize, 4 * words.itemsize
    end = len(cols) - 1
    for a in range(0, len(cols), 4):
        b, c, d = min(a + 1, end), min(a + 2, end), min(a + 3, end)
        ta, tb = load_table(tables, 4 * a), load_table(tables, 4 * b)
        tc, td = load_table(tables, 4 * c), load_table(tables, 4 * d)
        sa = sb = sc = sd = zeros(vector)
        for tile in range(0, size, lanes):
            wa, wb = load(words, cols[a] * size + tile), load(words, cols[b] * size + tile)
            wc, wd = load(words, cols[c] * size + tile), load(words, cols[d] * size + tile)
            _prefetch_four(words, cols, a + 4, tile)
            for field in range(fields):
                v = load(vector, tile * fields + field * lanes)
                sa, sb = multiply_add(lookup(ta, wa), v, sa), multiply_add(lookup(tb, wb), v, sb)
                sc, sd = multiply_add(lookup(tc, wc), v, sc), multiply_add(lookup(td, wd), v, sd)
                wa, wb, wc, wd = next_field(wa), next_field(wb), next_field(wc), next_field(wd)
        out[a], out[b], out[c], out[d] = total(sa), total(sb), total(sc), total(sd)


@kernel
def accumulate(words: Array, cols: Indices, tables: Array, out: Array) -> None:
    """out += the sum of columns `cols`; their coefficients are in the tables."""
    size, lanes, fields = words.shape[1], WIDTH // words.itemsize, 4 * words.itemsize
    end = len(cols) - 1
    for a in range(0, len(cols), 4):
        b, c, d = min(a + 1, end), min(a + 2, end), min(a + 3, end)
        ta = load_table(tables, 4 * a)
        tb = load_table(tables, 4 * b) if b > a else zeros(out)
        tc = load_table(tables, 4 * c) if c > b else zeros(out)
        td = load_table(tables, 4 * d) if d > c else zeros(out)
        for tile in range(0, size, lanes):
            wa, wb = load(words, cols[a] * size + tile), load(words, cols[b] * size + tile)
            wc, wd = load(words, cols[c] * size + tile), load(words, cols[d] * size + tile)
            _prefetch_four(words, cols, a + 4, tile)
            for field in range(fields):
                at = tile * fields + field * lanes
                four = add(add(lookup(ta, wa), lookup(tb, wb)), add(lookup(tc, wc), lookup(td, wd)))
                store(out, at, add(load(out, at), four))
                wa, wb, wc, wd = next_field(wa), next_field(wb), next_field(wc), next_field(wd)


@kernel
def dot_several(words: Array, tables: Array, vectors: Array, out: Array, offset: int) -> None:
    """out[v, offset + j] += column j · vectors[v]. Four vectors share each lookup, on rows that stay in cache."""
    size, lanes, fields = words.shape[1], WIDTH // words.itemsize, 4 * words.itemsize
    length, last = vectors.shape[1], len(vectors) - 1
    for first in range(0, len(tables), _COLUMNS_AT_ONCE):
        end = min(first + _COLUMNS_AT_ONCE, len(tables)) - 1
        for start in range(0, size, _WORDS_AT_ONCE):
            for u in range(0, len(vectors), 4):
                v, w, x = min(u + 1, last), min(u + 2, last), min(u + 3, last)
                for a in range(first, end + 1, 2):
                    b = min(a + 1, end)
                    ta, tb = load_table(tables, 4 * a), load_table(tables, 4 * b)
                    au = av = aw = ax = bu = bv = bw = bx = zeros(vectors)
                    for tile in range(start, min(start + _WORDS_AT_ONCE, size), lanes):
                        wa, wb = load(words, a * size + tile), load(words, b * size + tile)
                        prefetch(words, a * size + tile + _WORDS_AT_ONCE)
                        prefetch(words, b * size + tile + _WORDS_AT_ONCE)
                        for field in range(fields):
                            at = tile * fields + field * lanes
                            xa, xb, wa, wb = lookup(ta, wa), lookup(tb, wb), next_field(wa), next_field(wb)
                            y = load(vectors, u * length + at)
                            au, bu = multiply_add(xa, y, au), multiply_add(xb, y, bu)
                            y = load(vectors, v * length + at)
                            av, bv = multiply_add(xa, y, av), multiply_add(xb, y, bv)
                            y = load(vectors, w * length + at)
                            aw, bw = multiply_add(xa, y, aw), multiply_add(xb, y, bw)
                            y = load(vectors, x * length + at)
                            ax, bx = multiply_add(xa, y, ax), multiply_add(xb, y, bx)
                    for k, (of_a, of_b) in enumerate(((au, bu), (av, bv), (aw, bw), (ax, bx))):
                        if u + k <= last:
                            out[u + k, offset + a] += total(of_a)
                            out[u + k, offset + b] += total(of_b) * (b > a)


@kernel
def missing_rows(words: Array, cols: Indices, n_rows: int) -> tuple[Indices, Indices]:
    """As `ColumnBlock.missing` gives them."""
    low_bits, one, starts = np.uint64(0x5555555555555555), np.uint64(1), np.zeros(len(cols) + 1, np.intp)
    for j in range(len(cols)):
        count = n_rows - 32 * words.shape[1]  # the padding is missing too
        for word in words[cols[j]]:
            count += np.intp(count_bits(word & (word >> one) & low_bits))
        starts[j + 1] = starts[j] + count
    rows = np.empty(starts[-1], np.intp)
    for j in range(len(cols)):
        at, w, column = starts[j], 0, words[cols[j]]
        while at < starts[j + 1]:
            bits = column[w] & (column[w] >> one) & low_bits
            while bits and at < starts[j + 1]:
                rows[at] = 32 * w + np.intp(count_bits((bits - one) & ~bits)) // 2
                bits &= bits - one
                at += 1
            w += 1
    return starts, rows
