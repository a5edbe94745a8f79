"""What a scan that is never held whole keeps of its rows: counts, a histogram of z, and the best features."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array, Floats, Indices, Mask
from ...data.cohort import Cohort
from .columns import WORDS, Columns
from .results import COMMON, GENOME_WIDE, LARGEST_Z, Summary, judge_inflation, minor_counts, top_hits
from .testing import REASONS

_BINS = 2048
_OF_THE_BEST = ("neg_log10_p", "p", "beta", "se", "heterogeneity_p", "flattest_scale", "flattest_heterogeneity_p")
_NOTABLE, _BEST_OF_A_BLOCK, _MOST_KEPT = 4.0, 20, 10_000
"""A block gives the features with a greater −log10 p than the first, and so many of its best."""
_FEWEST_REGIONS, _MOST_REGIONS = 5, 1000
SIGNIFICANT, DIFFERING, WITH_CONTRASTS, FILTERED, UNFIT = range(len(REASONS), len(REASONS) + 5)
"""Further places among the counts. The last is for rows that the GWAS Catalog would refuse."""


class Extract(NamedTuple):
    """Of one block."""

    counts: Indices
    bins: Array
    """For each level and feature, that of |z|; or one more where it does not count."""
    best: Floats
    """A row for the features' columns in X, and one for each of their numbers."""

    @staticmethod
    def of(columns: Columns, features: Indices, taus: Floats, kept: Mask, unfit: Mask, written: Mask) -> "Extract":
        tested = kept & (columns["reason"] == 0)
        flags = [columns["p"] < GENOME_WIDE, columns["heterogeneity_p"] < GENOME_WIDE, columns["heterogeneity_p"] >= 0]
        counts = [*np.bincount(columns["reason"][kept], minlength=len(REASONS))]
        counts += map(np.count_nonzero, [*flags, ~kept, kept & unfit])
        z = np.abs([columns[f"z_{tau:.10g}"] for tau in taus])
        counted = (minor_counts(columns) * np.minimum(taus, 1 - taus)[:, None] >= COMMON) & (z >= 0)
        bins = np.where(counted, np.minimum(z * (_BINS / LARGEST_Z), _BINS), _BINS + 1).astype(np.uint16)
        heights = np.where(tested & written, columns["neg_log10_p"], -1)
        least = min(np.sort(heights)[-_BEST_OF_A_BLOCK:][0], _NOTABLE)
        at = np.flatnonzero(heights >= max(least, 0))
        return Extract(np.array(counts), bins, np.array([features[at], *(columns[name][at] for name in _OF_THE_BEST)]))


@dataclass
class Digest:
    counts: Indices
    histogram: Indices
    best: Floats

    @staticmethod
    def empty(n_levels: int) -> "Digest":
        histogram = np.zeros((n_levels, _BINS + 2), np.intp)
        return Digest(np.zeros(UNFIT + 1, np.intp), histogram, np.empty((1 + len(_OF_THE_BEST), 0)))

    def plus(self, extracts: list[Extract], n_features: int) -> "Digest":
        """When there are too many of the best, only one stays in each short stretch of X."""
        bins, best = np.hstack([own.bins for own in extracts]), np.hstack([self.best, *(own.best for own in extracts)])
        if best.shape[1] > 2 * _MOST_KEPT:
            best = best[:, np.argsort(-best[1], kind="stable")]
            best = best[:, np.unique(best[0] * _MOST_KEPT // n_features, return_index=True)[1]]
        histogram = self.histogram + np.array([np.bincount(own, minlength=_BINS + 2) for own in bins], np.intp)
        return Digest(self.counts + sum(own.counts for own in extracts), histogram, best)

    def summary(self, taus: Floats) -> Summary:
        edges, squares = np.linspace(0, LARGEST_Z, _BINS + 1), {}
        for tau, counts in sorted(zip(taus.tolist(), self.histogram[:, :-1], strict=True), key=lambda own: own[0]):
            n, middles = int(counts.sum()), np.append(edges[1:] - edges[1] / 2, LARGEST_Z)
            median = np.interp(n / 2, np.append(0, counts[:-1].cumsum()), edges) if n else np.nan
            squares[tau] = n, float(median**2), float(counts @ middles**2) / max(n, 1)
        by_reason = {reason: int(count) for reason, count in zip(REASONS, self.counts, strict=False) if count}
        differing = int(self.counts[DIFFERING]) if self.counts[WITH_CONTRASTS] else None
        return Summary(by_reason, *judge_inflation(squares), int(self.counts[SIGNIFICANT]), differing)

    def regions(self, cohort: Cohort) -> pd.DataFrame:
        """The best feature of each region with a hit, or else of the best few."""
        columns, *numbers = self.best[:, np.argsort(self.best[0])]
        sites: dict[str, Any] = {"feature": columns.astype(np.int64)}
        for name, column in cohort.features.items():
            sites["feature" if name == "feature_id" else str(name)] = column.iloc[columns.astype(int)].to_numpy()
        table = pd.DataFrame(sites | dict(zip(_OF_THE_BEST, numbers, strict=True)))
        table["flattest_scale"] = np.array(WORDS["flattest_scale"], object)[table["flattest_scale"].astype(int)]
        hits = top_hits(table[table["p"] < GENOME_WIDE], _MOST_REGIONS)
        return hits if len(hits) >= _FEWEST_REGIONS else top_hits(table, _FEWEST_REGIONS)
