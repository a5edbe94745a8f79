"""Numbers that stand for "missing" or "unknown", told from real values by how they sit among the others."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Array, Floats
from .cohort import Cohort, examples
from .matrix import Matrix, stretches

_NINES = [float("9" * digits + decimals) for digits in range(1, 10) for decimals in ("", ".9", ".99", ".999")]
_REPEATED = [float(digit * count) for digit in "678" for count in range(2, 7)]
_BELOW_NINES = [10.0**digits - less for digits in range(2, 6) for less in (2, 3)]
_BIOBANK = [-1, -2, -3, -4, -5, -6, -7, -8, -10, -11, -13, -17, -21, -23, -27, -121, -313, -818]
_INTEGER_LIMITS = [-127, -128, 255, -32767, -32768, 32767, 65535, -(2**31), 2**31 - 1]
_EITHER_SIGN = [*_NINES, *_REPEATED, *_BELOW_NINES]
_USUAL = np.array([*_EITHER_SIGN, *np.negative(_EITHER_SIGN), *_BIOBANK, *_INTEGER_LIMITS, 7, 8])
_IN_ANY_FLOAT = np.union1d(_USUAL, np.setdiff1d(_USUAL.astype(np.float32), np.outer([-1, 1], 10.0 ** np.arange(11))))
"""But for those that it rounds to a power of ten."""
_AMONG_CALLS = (3, 5)

_TAIL = 20
"""So many of the outermost values show how fast a distribution thins out."""
_SURPRISE = 12.0
"""Minus the log of the chance that real values lie as far out as a code does."""
_HEAP = 5
"""A code amid real values must be so many times as common as any of them."""
MOST_COPIES, _FEWEST_CELLS = 6, 100
_GLANCE_CELLS, _WORTH_A_LOOK = 2**16, 0.25
"""So much of X shows whether it is worth a closer look: if that share of its columns are like calls."""
_REMEDY = "If missing is meant, write NA or NaN in its place, or say missing=[{0}] to convert (--missing={0})."


def review_codes(columns: Mapping[Any, Any] | pd.DataFrame) -> None:
    """One warning for all the traits or covariates, by name, that seem to hold a code. No value is changed."""
    findings, every_code = [], set()
    for name, column in columns.items():
        values = pd.Series(column).dropna()
        if values.dtype == "category":
            values, codes = _codes_among_words(values)
        else:
            codes = codes_among(values.to_numpy(float))
        if codes:
            findings.append(f"{_listed(codes, ' and ')} in {name!r} ({values.isin(codes).sum()} of {len(values)} rows)")
            every_code.update(codes)
    if findings:
        shown = "; ".join(findings[:10]) + ("; ..." if findings[10:] else "")
        warn(
            f"What looks like a code for missing or unknown is kept as a value: {shown}. "
            + _REMEDY.format(_listed(every_code, ","))
        )


def review_calls(cohort: Cohort) -> None:
    """The same for X."""
    if cohort.matrix.encoding.holds_copies:
        return
    columns, values = sample_of(cohort.matrix)
    if codes := codes_among_features(values):
        coded = np.isin(values, codes)
        names = np.asarray(cohort.features.get("feature_id", range(columns[-1] + 1)))[columns[coded.any(axis=0)]]
        warn(
            f"X holds {_listed(codes, ' and ')} in {100 * coded.mean():.2g}% of its cells (columns "
            f"{examples(names, 3)}). That looks like a code for missing, but here {_listed(codes[:1], '')} is a value. "
            + _REMEDY.format(_listed(codes, ","))
        )


def _listed(codes: Collection[float], separator: str) -> str:
    return separator.join(f"{code:.12g}" for code in sorted(codes))


def _is_usual(values: Array) -> Array:
    """Also after a passage through float32."""
    found = (values == np.rint(values)) | (np.abs(values) > 9)  # most measurements end here, and quickly
    found[found] = _IN_ANY_FLOAT.take(_IN_ANY_FLOAT.searchsorted(values[found]), mode="clip") == values[found]
    return np.asarray(found)


def _codes_among_words(labels: pd.Series) -> tuple[pd.Series, list[float]]:
    """The labels as numbers, and the codes among them."""
    numbers = pd.to_numeric(pd.Series(labels.cat.categories, dtype=object), errors="coerce").iloc[labels.cat.codes]
    distinct = numbers.dropna().unique()
    are_codes = numbers.isna().any() and (_is_usual(distinct) & ((distinct < 0) | (distinct >= 99))).all()
    return numbers, distinct.tolist() if are_codes else []


def codes_among(values: Floats) -> list[float]:
    """The usual codes that lie apart from the other values of a trait, or are heaped up among them."""
    values = np.sort(values[~np.isnan(values)])
    if not _is_usual(values).any():
        return []
    codes = _codes_below(values, 1)
    codes += _codes_below(-values[~np.isin(values, codes)][::-1], -1)
    codes += _heaps(values[~np.isin(values, codes)])
    rest = values[~np.isin(values, codes)]
    if set(rest[rest < 0]) == {-1} and (set(codes) & set(_BIOBANK) or _ends_abruptly(rest)):
        codes.append(-1.0)
    return sorted(codes)


def _codes_below(values: Floats, sign: int) -> list[float]:
    """The longest run of usual codes that stands apart at the low end of ascending `values`, which are signed."""
    distinct = np.unique(values)
    if not len(distinct) or sign * distinct[0] in (7, 8):  # those only come with a 9
        return []
    for length in range(np.argmin(np.r_[_is_usual(sign * distinct[:-1]), False]), 0, -1):
        code = distinct[length - 1]
        rest, alike = values[values > code], int(np.count_nonzero((values <= code) & (values > -10 * abs(code))))
        is_sparse_tail = length > 1 and sign > 0 and code > -9 and rest[0] < -1
        if not 0 < code < 99 and not is_sparse_tail and _stands_apart(code, alike, rest, sign):
            return list((sign * distinct[:length]).tolist())
    return []


def _stands_apart(code: float, count: int, rest: Floats, sign: int) -> bool:
    """Whether `count` values at `code` lie further below `rest` than its tail can explain."""
    wrong_sign = sign > 0 and code < 0 <= rest[0]
    if wrong_sign and (code == -9 or code <= -99):
        return True
    steps = np.diff(np.unique(rest)[:6])
    if not len(steps):
        return bool(code <= -99 and abs(rest[0]) < 10)
    gap, step, tail = rest[0] - code, steps.max(), rest[: min(_TAIL, len(rest) // 2 + 1)]
    decay = tail[-1] - tail.mean() + steps.min() / 2
    if gap < 2 * max(step, decay):
        return False
    if wrong_sign:
        return bool(count * (gap - step) / decay > _SURPRISE / 2)
    quartiles = np.quantile(rest, [0.25, 0.75])
    return bool(count * (gap - step) / max(decay, np.ptp(quartiles) / 5) > _SURPRISE)


def _heaps(values: Floats) -> list[float]:
    """A heap at an end is a limit of the scale, and one at a small whole number may be a baseline."""
    distinct, counts = np.unique(values, return_counts=True)
    suspect = _is_usual(distinct) & (np.abs(distinct) >= 9)
    if len(distinct) < _TAIL:
        return []
    commonest = int(np.r_[1, counts[~suspect & (distinct != 0)]].max())
    heaped = suspect & (counts >= _HEAP * commonest)
    return list(distinct[1:-1][heaped[1:-1]].tolist())


def _ends_abruptly(values: Floats) -> bool:
    """Whether widely spread whole numbers have so many at −1 that a real tail would go on to −2."""
    at_minus_one, at_zero = int((values == -1).sum()), int((values == 0).sum())
    return bool(len(np.unique(values)) > 10 and at_minus_one**2 > _SURPRISE * max(at_zero, 1))


def seem_real(codes: Collection[float], values: Floats) -> list[float]:
    """Those of the declared `codes` that occur in `values`, and fit among the others there."""
    rest = values[~np.isnan(values) & ~np.isin(values, list(codes))]
    if not len(rest):
        return []
    low, high = rest.min(), rest.max()
    codes = [code for code in codes if code in (*_USUAL, *_AMONG_CALLS)]  # any other was chosen for this column
    within = [code for code in codes if low < code < high or (abs(code) > 1 and low - 1 <= code <= high + 1)]
    return sorted(set(values[np.isin(values, within)].tolist()) - set(codes_among(values))) if within else []


def sample_of(matrix: Matrix) -> tuple[Array, Array]:
    """Column numbers and their values: all of a small matrix of calls, and otherwise a few stretches."""
    parts = stretches(matrix)
    columns, values = first = next(parts)
    width = max(_GLANCE_CELLS // matrix.shape[0], 8)
    if _like_calls(values[:, :width]).mean() < _WORTH_A_LOOK:
        return columns[:width], values[:, :width]
    all_columns, all_values = zip(first, *parts, strict=True)
    return np.concatenate(all_columns), np.hstack(all_values)


def _like_calls(values: Array) -> Array:
    """The columns that are mostly small whole numbers or dosages, apart from any code."""
    fitting = ((values >= 0) & (values <= MOST_COPIES)) | np.isnan(values)
    fitting[~fitting] = _is_usual(values[~fitting])
    return np.asarray(fitting.mean(axis=0) > 0.9)


def codes_among_features(values: Array) -> list[float]:
    """The codes in some columns of X. Where these are no calls, only long codes count."""
    calls = values[:, _like_calls(values)]
    goes_on_below = 0 < 1.5 * np.count_nonzero(calls == -2) < np.count_nonzero(calls == -1)  # as rounded numbers do
    if 2 * calls.shape[1] <= values.shape[1] or goes_on_below or values.size < _FEWEST_CELLS:
        return _long(codes_among(values.ravel().astype(float)))
    outside = calls[(calls < 0) | (calls > 2)]
    distinct, counts = np.unique(outside.astype(float), return_counts=True)
    suspect = _is_usual(distinct) | np.isin(distinct, _AMONG_CALLS)
    if not suspect.any() or not ((calls >= 0) & (calls <= 2)).any():
        return []
    top = float(calls.max(where=calls <= 2, initial=0))
    for value in distinct[distinct > 2]:  # polyploids and counts go on without a gap
        top = value if value <= top + 1 and (value > 3 or 4 in distinct or not _three_is_a_code(calls)) else top
    if top > MOST_COPIES or not suspect[(distinct < 0) | (distinct > top)].all():
        return _long(distinct[suspect].tolist())
    above = (distinct > top) & ((counts > 2) | (top <= 2))
    is_centred = top <= 1 or -2 in distinct  # as markers coded −1/0/1 or −2…2 are
    below = (distinct < 0) & ~(is_centred & (distinct >= -max(top, 1)))
    if top > 2 and np.count_nonzero(calls == -1) ** 2 < 2 * np.count_nonzero(calls == 0):  # a tail that thins out
        below &= distinct != -1
    return list(distinct[above | below].tolist())


def _long(codes: list[float]) -> list[float]:
    return [code for code in codes if code <= -99 or code >= 999]


def _three_is_a_code(calls: Array) -> bool:
    """Among triploids and counts, 3 continues the shares of 0, 1 and 2, and those are not a diploid's."""
    none, one, two, three = (np.count_nonzero(calls == copies, axis=0).astype(float) for copies in range(4))
    if not 0 < three.sum() < calls.size / 4 or not none.any():
        return False
    heterozygosity = (one * (one - 1)).sum() / max((none * two).sum(), 1)  # 4 for diploids, and 3 for triploids
    falling = two < one / 2
    most_for_counts = (two * (two + 1))[falling] @ (1 / one[falling])
    usual_for_triploids = (two * two / (3 * one + 1)).sum()
    is_diploid = heterozygosity < 0.3 or (3.6 < heterozygosity < 4.5 and three.sum() > 1.2 * usual_for_triploids)
    return bool(is_diploid or three[falling].sum() > 1.5 * most_for_counts + 5)
