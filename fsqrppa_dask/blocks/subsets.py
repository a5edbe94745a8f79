"""Sums of 2-bit genotypes over many sets of rows at once.

The four calls in a byte of a column have sixteen subsets. With their sums as its table, one lookup serves as many sets
as a register has bytes.
"""

from collections.abc import Sequence

import numpy as np

from .._types import Array, Mask
from .buffers import aligned
from .jit import kernel
from .simd import WIDTH, load, zeros
from .simd_bytes import add_looked_up, add_widened, load_tables

_SETS_AT_ONCE = 2 * WIDTH
_STEPS = 31
"""Each adds up to 8 to a byte."""
_BYTES_AT_ONCE = 8 * _STEPS
"""So that the sets stay in the first-level cache."""
_COPIES = (np.arange(257)[:, None] >> np.arange(0, 8, 2) & 3) % 3
_TABLES = (_COPIES @ (np.arange(16) >> np.arange(4)[:, None] & 1)).astype(np.uint8)
"""For each byte, and one more because tables are loaded in pairs. A missing call counts as none."""


def as_nibbles(members: Mask) -> Array:
    """From a row for each set, padded as a column is, to a row for each byte of a column."""
    fours = members.reshape(len(members), -1, 4).astype(np.uint8)
    return np.ascontiguousarray((fours[..., 0] | fours[..., 1] << 1 | fours[..., 2] << 2 | fours[..., 3] << 3).T)


def side_by_side(nibbles: Sequence[Array]) -> Array:
    """In the layout of `sums_over`, with empty sets to fill it."""
    n_bytes, n_sets = len(nibbles[0]), sum(own.shape[1] for own in nibbles)
    whole = np.hstack([*nibbles, np.zeros((n_bytes, -n_sets % _SETS_AT_ONCE), np.uint8)])
    sets = aligned((whole.shape[1] // _SETS_AT_ONCE, n_bytes * _SETS_AT_ONCE), np.uint8)
    sets.reshape(len(sets), n_bytes, -1)[:] = whole.reshape(n_bytes, len(sets), -1).swapaxes(0, 1)
    return sets


def sums_over(columns: Array, sets: Array) -> Array:
    """A row for each column."""
    out = np.zeros((len(sets), len(columns) + 3, _SETS_AT_ONCE), np.int32)
    _add_sums(columns, sets, _TABLES, out)
    return np.hstack(out[:, : len(columns)])  # type: ignore[call-overload, no-any-return]


@kernel
def _add_sums(columns: Array, sets: Array, tables: Array, out: Array) -> None:
    """Four columns meet two registers of sets at a time. `out` has room for the last column's repeats."""
    size, last, none = columns.shape[1], len(columns) - 1, zeros(tables)
    for start in range(0, size, _BYTES_AT_ONCE):
        stop = min(start + _BYTES_AT_ONCE, size)
        for tile in range(len(sets)):
            own, sums = sets[tile], out[tile]
            for a in range(0, last + 1, 4):
                b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                for first in range(start, stop, _STEPS):
                    au = av = bu = bv = cu = cv = du = dv = none
                    for i in range(np.uintp(first), np.uintp(min(first + _STEPS, stop))):
                        u, v = load(own, np.intp(i) * _SETS_AT_ONCE), load(own, np.intp(i) * _SETS_AT_ONCE + WIDTH)
                        table = load_tables(tables, 16 * np.intp(columns[a, i]))[0]
                        au, av = add_looked_up(au, table, u), add_looked_up(av, table, v)
                        table = load_tables(tables, 16 * np.intp(columns[b, i]))[0]
                        bu, bv = add_looked_up(bu, table, u), add_looked_up(bv, table, v)
                        table = load_tables(tables, 16 * np.intp(columns[c, i]))[0]
                        cu, cv = add_looked_up(cu, table, u), add_looked_up(cv, table, v)
                        table = load_tables(tables, 16 * np.intp(columns[d, i]))[0]
                        du, dv = add_looked_up(du, table, u), add_looked_up(dv, table, v)
                    add_widened(sums, a * _SETS_AT_ONCE, (au, av, bu, bv, cu, cv, du, dv))
