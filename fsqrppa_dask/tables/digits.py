"""Floats as text, the way "%g" writes them. Python takes longer over the numbers of a scan than the scan does."""

import math

import numpy as np

from .._types import Array, Floats
from ..blocks.jit import kernel

_LOWEST = -170
_POWERS = 10.0 ** np.arange(_LOWEST, -_LOWEST + 1)
"""Two of them reach from any float to its digits."""
_ZERO, _POINT, _MINUS, _PLUS, _E, _NEWLINE, _N, _A, _I, _SMALL_N, _F = b"0.-+e\nNAinf"


def rounded_rows(values: Floats, separator: str, digits: int) -> list[str]:
    """Each row as one text, with `digits` significant digits and NA for NaN."""
    out = np.empty(values.size * (digits + 8), np.uint8)
    length = _write(np.ascontiguousarray(values), digits, ord(separator), _POWERS, out)
    return str(out[:length].data, "ascii").splitlines()


@kernel
def _write(values: Floats, digits: int, separator: int, powers: Floats, out: Array) -> int:
    at, least = 0, 10 ** (digits - 1)
    for row in values:
        for value in row:
            if value < 0:
                out[at], at, value = _MINUS, at + 1, -value
            if value != value:
                out[at], out[at + 1], at = _N, _A, at + 2
            elif value == np.inf:
                out[at], out[at + 1], out[at + 2], at = _I, _SMALL_N, _F, at + 3
            elif value == 0:
                out[at], at = _ZERO, at + 1
            else:
                exponent = math.floor(math.log10(value))
                shift = digits - 1 - exponent
                value = min(value * powers[shift // 2 - _LOWEST], 1e300)  # or the two powers are multiplied first
                whole = round(value * powers[shift - shift // 2 - _LOWEST])
                if whole == 10 * least:
                    whole, exponent = least, exponent + 1
                at = _write_number(whole, digits, exponent, out, at)
            out[at], at = separator, at + 1
        out[at - 1] = _NEWLINE
    return at


@kernel
def _write_number(whole: int, digits: int, exponent: int, out: Array, at: int) -> int:
    """`whole` has the digits, and the first of them stands for 10 ** exponent. Returns the place after the text."""
    plain = -4 <= exponent < digits
    before = max(exponent, 0) + 1 if plain else 1
    after = digits - 1 - exponent * plain
    while after and not whole % 10:
        whole, after = whole // 10, after - 1
    end = at + before + after + (after > 0)
    for place in range(end - 1, at - 1, -1):
        if place == at + before:
            out[place] = _POINT
        else:
            out[place], whole = _ZERO + whole % 10, whole // 10
    if plain:
        return end
    out[end], out[end + 1], size = _E, _MINUS if exponent < 0 else _PLUS, abs(exponent)
    end += 4 + (size > 99)
    out[end - 2], out[end - 1] = _ZERO + size // 10 % 10, _ZERO + size % 10
    if size > 99:
        out[end - 3] = _ZERO + size // 100
    return end
