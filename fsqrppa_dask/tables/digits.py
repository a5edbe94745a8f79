"""Rows of numbers and words as text, with floats as "%g" writes them. In Python that takes longer than a scan.

A value takes 111 ns here, 245 in NumPy and 973 in pandas. pyarrow takes 101, but is optional.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array, Floats, Indices
from ..blocks.jit import kernel

ROUNDED, WHOLE, TEXT = range(3)
"""The kinds of columns. A cell of the last holds the place of its text."""
_LOWEST = -170
_POWERS = 10.0 ** np.arange(_LOWEST, -_LOWEST + 1)
"""Two of them reach from any float to its digits."""
_ZERO, _POINT, _MINUS, _PLUS, _E, _NEWLINE, _N, _A, _I, _SMALL_N, _F = b"0.-+e\nNAinf"
_TEN, _ONE = np.uint64(10), np.uint64(1)


class Texts(NamedTuple):
    data: Array
    starts: Indices
    """Of each, and of one more. A byte stands between each two."""

    @staticmethod
    def of(columns: Mapping[str, Sequence[str]]) -> tuple["Texts", dict[str, int]]:
        """With the place of each column's first."""
        every = [text for column in columns.values() for text in column]
        if (joined := "\0".join([*every, ""])).count("\0") > len(every):
            joined = "\0".join([*(text.replace("\0", "") for text in every), ""])
        data, firsts = np.frombuffer(joined.encode(), np.uint8), np.cumsum([0, *map(len, columns.values())])
        return Texts(data, np.append(0, np.flatnonzero(data == 0) + 1)), dict(
            zip(columns, firsts.tolist(), strict=False)
        )


def rows_text(
    cells: Floats, kinds: Array, texts: Texts, rows: Indices, separator: str, digits: int
) -> tuple[Array, Indices]:
    """The bytes of some `rows`, and where each begins and the last ends. `cells` has a row for each column of the text.

    Floats get `digits` significant digits, and NaN is NA.
    """
    size = np.diff(texts.starts)[cells[kinds == TEXT].astype(np.intp)].sum() + len(rows) * len(kinds) * max(
        digits + 8, 20
    )
    out, ends = np.empty(size + 32, np.uint8), np.zeros(len(rows) + 1, np.intp)
    _write(cells, kinds, texts, rows, digits, ord(separator), _POWERS, out, ends)
    return out[: ends[-1]], ends


@kernel
def _write(
    cells: Floats, kinds: Array, texts: Texts, rows: Indices, digits: int, separator: int, powers: Floats, out: Array,
    ends: Indices,
) -> None:  # fmt: skip
    """All in one function and with unsigned places, since a call or a check for each value would double the time."""
    at, most, data, starts = np.uint64(0), np.uint64(10**digits), texts.data, texts.starts
    for number in range(len(rows)):
        for column in range(len(kinds)):
            value = cells[column, np.uint64(rows[number])]
            if kinds[column] == TEXT:
                for i in range(np.uint64(starts[np.uint64(value)]), np.uint64(starts[np.uint64(value) + _ONE] - 1)):
                    out[at], at = data[i], at + _ONE
            elif value != value:
                out[at], out[at + _ONE], at = _N, _A, at + np.uint64(2)
            else:
                out[at], at, value = _MINUS, at + np.uint64(value < 0), abs(value)
                if value == np.inf:
                    out[at], out[at + _ONE], out[at + np.uint64(2)], at = _I, _SMALL_N, _F, at + np.uint64(3)
                else:
                    whole, count, exponent = np.uint64(value), 1, 0
                    if kinds[column] == WHOLE or value == 0:
                        while value >= powers[count - _LOWEST]:
                            count, exponent = count + 1, count
                    else:
                        count, exponent = digits, _exponent(value)
                        shift = digits - 1 - exponent
                        value = min(value * powers[(shift >> 1) - _LOWEST], 1e300)  # or the powers are multiplied first
                        value *= powers[shift - (shift >> 1) - _LOWEST]
                        is_over = np.rint(value) >= most
                        whole, exponent = np.uint64(np.rint(value / 10 if is_over else value)), exponent + is_over
                    is_plain = -4 <= exponent < count
                    before = exponent + 1 if is_plain else 1
                    for i in range(5):
                        out[at + np.uint64(i)] = _POINT if i == 1 else _ZERO
                    at += np.uint64(2 - before if before <= 0 else 0)
                    before = before if before > 0 else count + 1
                    out[at + np.uint64(before)] = _POINT
                    for k in range(count - 1, -1, -1):
                        out[at + np.uint64(k + (k >= before))], whole = np.uint64(_ZERO) + whole % _TEN, whole // _TEN
                    at += np.uint64(count + (before <= count))
                    while out[at - _ONE] == _ZERO:
                        at -= _ONE
                    at -= np.uint64(out[at - _ONE] == _POINT)
                    if not is_plain:
                        at = _write_exponent(exponent, out, at)
            out[at], at = separator, at + _ONE
        out[at - _ONE], ends[number + 1] = _NEWLINE, at


@kernel
def _exponent(value: float) -> int:
    """The power of ten below it, or one less."""
    if value < 1e-300:
        return np.int64(np.floor(np.log10(value) - 0.5))  # type: ignore[return-value]
    return ((np.float64(value).view(np.int64) >> 52) - 1023) * 78913 >> 18  # type: ignore[return-value]


@kernel
def _write_exponent(exponent: int, out: Array, at: int) -> int:
    size, first = abs(exponent), np.int64(at)
    out[first], out[first + 1], end = _E, _MINUS if exponent < 0 else _PLUS, first + 4 + (size > 99)
    out[first + 2], out[end - 2], out[end - 1] = _ZERO + size // 100, _ZERO + size // 10 % 10, _ZERO + size % 10
    return np.uint64(end)  # type: ignore[return-value]
