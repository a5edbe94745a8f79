"""The user's own codes for missing, applied to a source that is already open."""

from dataclasses import replace

import numpy as np

from .._runtime import log, warn
from .._types import Array
from ..blocks.encodings import CALLS, Numbers
from ..data.codes import MOST_COPIES, codes_among_features, sample_of
from ..data.cohort import Cohort
from ..data.matrix import Matrix
from ..tables.cells import TableOptions, missing_numbers


class WithoutCodes(Matrix):
    """A matrix in which `codes` are missing. A parsed table that then holds only calls becomes genotypes."""

    def __init__(self, whole: Matrix, codes: list[float]) -> None:
        self._whole, self._codes, self.shape, self.on_disk = whole, codes, whole.shape, whole.on_disk
        self.encoding = Numbers(np.result_type(np.float32, whole.dtype))
        if not whole.on_disk and all(_are_calls(piece.read()) for piece in self.pieces(None, 1)):
            self.encoding = CALLS

    def read(self, start: int, stop: int) -> Array:
        values = self._whole.read(start, stop).astype(np.result_type(np.float32, self._whole.dtype))
        values[np.isin(values, np.array(self._codes, values.dtype))] = np.nan
        return np.where(np.isnan(values), self.encoding.missing, values).astype(self.dtype)

    def width(self, n_threads: int) -> int:
        return self._whole.width(n_threads)


def _are_calls(values: Array) -> bool:
    return bool((np.isnan(values) | (values == 0) | (values == 1) | (values == 2)).all())


def without_declared_codes(cohort: Cohort, options: TableOptions, only_table: bool) -> Cohort:
    """Unless X is the only table, a code may be meant for the traits alone, so X keeps one that fits its values."""
    codes = missing_numbers(options)
    if not codes or cohort.matrix.encoding.holds_copies:
        return cohort
    if not only_table:
        values = sample_of(cohort.matrix)[1]
        foreign = _foreign_to(values, codes)
        if kept := [f"{code:g}" for code in codes if code not in foreign and (values == code).any()]:
            warn(
                f"In the features of {cohort.origin}, {' and '.join(kept)} fits among the other values, so it is not "
                "read as missing there. If it is missing there too, write NA, or convert that table by itself with "
                "missing= (--missing)."
            )
        codes = foreign
    if not codes:
        return cohort
    log.info("%s: reading %s as missing.", cohort.origin, ", ".join(f"{code:g}" for code in codes))
    return replace(cohort, matrix=WithoutCodes(cohort.matrix, codes))


def _foreign_to(values: Array, codes: list[float]) -> list[float]:
    """Those that cannot be values of X. Only of calls do the columns that were seen tell about the others."""
    rest = values[~np.isnan(values) & ~np.isin(values, codes)].astype(float)
    low, high, stray = rest.min(initial=np.inf), rest.max(initial=-np.inf), codes_among_features(values)
    are_calls = low >= -1 and high <= MOST_COPIES
    apart = [code for code in codes if not low - 1 <= code <= high + 1 or (code, low, high) == (3, 0, 2)]
    return sorted({*set(stray) & set(codes), *(code for code in apart if are_calls or code in values)})
