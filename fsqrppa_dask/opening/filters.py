"""Choose samples and variants by list, allele frequency and missingness."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime import log
from .._types import Indices, Mask
from ..data.cohort import Cohort
from ..data.frequencies import count, frequencies, homozygote_codes, missing_rates
from ..data.views import subset
from ..tables.cells import TableOptions
from ..tables.lists import LEAVE_OUT, listed


@dataclass(frozen=True)
class Filters:
    """`convert` describes each."""

    keep: Any = None
    remove: Any = None
    extract: Any = None
    exclude: Any = None
    maf: float | None = None
    max_missing: float | None = None

    def __post_init__(self) -> None:
        for name, value, most in ("maf", self.maf, 0.5), ("max_missing", self.max_missing, 1):
            if value is not None and not 0 <= value <= most:
                raise ValueError(f"{name} must be a fraction from 0 to {most}, not {value!r}.")

    def samples(self, cohort: Cohort, options: TableOptions) -> Mask:
        """Those that `keep` and `remove` leave."""
        rows = np.ones(cohort.matrix.shape[0], bool)
        for name, source in ("keep", self.keep), ("remove", self.remove):
            if source is not None and "sample_id" in cohort.samples:
                rows &= listed(cohort, "sample_id", source, name, options, quiet=True) != (name in LEAVE_OUT)
        return rows


def apply_filters(
    cohort: Cohort,
    filters: Filters,
    options: TableOptions,
    progress: bool | None,
    counted: Callable[[Cohort], Indices] | None = None,
) -> Cohort:
    """Lists first; frequencies are then those of the samples that remain, or of those among them that are `counted`."""
    rows, columns = (np.ones(size, bool) for size in cohort.matrix.shape)
    for name, kept, field in (
        ("keep", rows, "sample_id"),
        ("remove", rows, "sample_id"),
        ("extract", columns, "feature_id"),
        ("exclude", columns, "feature_id"),
    ):
        if (source := getattr(filters, name)) is not None:
            passing = listed(cohort, field, source, name, options) != (name in LEAVE_OUT)
            _narrow(kept, passing, name, "samples" if kept is rows else "variants")
    cohort = subset(cohort, np.flatnonzero(rows), np.flatnonzero(columns))
    if filters.maf is None and filters.max_missing is None:
        return cohort
    n, p = cohort.matrix.shape
    counts, columns = (
        count(cohort, counted(cohort) if counted else np.arange(n), np.arange(p), progress),
        np.ones(p, bool),
    )
    if filters.max_missing is not None:
        _narrow(columns, missing_rates(cohort, counts) <= filters.max_missing + 1e-12, "max_missing", "variants")
    if filters.maf is not None:
        values = counts.everyone
        if (codes := homozygote_codes(cohort, values)) is None:
            column = np.argmax((values.low < 0) | (values.high > 2))
            raise ValueError(f"maf applies to genotypes and dosages, but column {column} has values outside 0 to 2.")
        frequency = frequencies(cohort, counts, *codes)
        minor = np.nan_to_num(np.minimum(frequency, 1 - frequency))
        _narrow(columns, minor >= filters.maf - 1e-12, "maf", "variants")
    return subset(cohort, np.arange(n), np.flatnonzero(columns))


def _narrow(kept: Mask, passing: Mask, reason: str, what: str) -> None:
    log.info("Dropped %d of %d %s: %s.", np.count_nonzero(kept & ~passing), np.count_nonzero(kept), what, reason)
    kept &= passing
    if not kept.any():
        raise ValueError(f"No {what} are left after {reason}. Loosen it.")
