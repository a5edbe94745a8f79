"""What can be read from the table of a scan."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ..._runtime import log, warn
from ..._types import Floats
from .linkage import sites

GENOME_WIDE = 5e-8
_HIGH_INFLATION, _MANY = 1.1, 100
"""Fewer features are candidates, most of which may have an effect."""
COMMON = 10
"""Minor alleles that are expected beyond a level. With fewer, the median of z² says nothing of inflation."""
_REGION, LARGEST_Z = 5_000_000, 3.0


def levels_of(scan: pd.DataFrame) -> list[float]:
    if not {"p", "neg_log10_p", "feature"} <= set(getattr(scan, "columns", ())):
        raise ValueError("This needs the table that quantile_scan returns, with its columns.")
    return sorted(float(name[2:]) for name in scan if str(name).startswith("z_"))


class Summary(NamedTuple):
    """What a whole scan shows."""

    counts: dict[str, int]
    """Of the features, by their `reason`."""
    inflation: dict[float, float]
    """For each level, the median of z² over that of the null."""
    high: list[float]
    """The levels where that is clearly high."""
    n_significant: int
    n_differing: int | None
    """None if heterogeneity was not tested."""

    @staticmethod
    def of(scan: pd.DataFrame) -> "Summary":
        significant, differing = (int((scan[name] < GENOME_WIDE).sum()) for name in ("p", "heterogeneity_p"))
        counts, differs = scan["reason"].value_counts().to_dict(), scan["heterogeneity_p"].notna().any()
        return Summary(counts, *inflation_factors(scan), significant, differing if differs else None)


def inflation_factors(scan: pd.DataFrame) -> tuple[dict[float, float], list[float]]:
    """The `inflation` and the `high` levels of a `Summary`."""
    minor, squares = minor_counts(scan), {}
    for tau in levels_of(scan):
        own = scan[f"z_{tau:.10g}"][minor * min(tau, 1 - tau) >= COMMON].dropna() ** 2
        squares[tau] = len(own), float(own.median()), float(own.clip(upper=LARGEST_Z**2).mean())
    return judge_inflation(squares)


def judge_inflation(squares: dict[float, tuple[int, float, float]]) -> tuple[dict[float, float], list[float]]:
    """From each level's number of z², their median and their clipped mean.

    The mean must be high too, since the median of a z with few values can be anything.
    """
    factors, high = {}, []
    for tau, (count, median, mean) in squares.items():
        factors[tau], least = float(median / chdtri(1, 0.5)), _HIGH_INFLATION + 10 / np.sqrt(max(count, 1))
        high += [tau] * bool(count >= _MANY and factors[tau] > least and mean > (1 + least) / 2)
    return factors, high


def review(summary: Summary, done: dict[str, Any], n_filtered: int) -> None:
    """Say what was not tested, and warn of inflation. `done` are the scan's `attrs`."""
    total = sum(summary.counts.values())
    if n_filtered:
        log.info("Dropped %d of %d variants: min_mac or min_info.", n_filtered, total + n_filtered)
    if not total:
        warn("No variant is left, so the result is empty. Loosen the filters.")
    for reason, count in summary.counts.items():
        if reason:
            log.info("%d of %d features are not tested: %s.", count, total, reason)
    if summary.high:
        worst, remedies = max(summary.high, key=summary.inflation.__getitem__), untried_remedies(done)
        warn(
            f"The genomic inflation factor is high at {len(summary.high)} of {len(summary.inflation)} levels, up to "
            f"{summary.inflation[worst]:.2f} at tau={worst:g}. Many true effects can do that, but so do relatives and "
            "ancestry, and then the p-values are too small. "
            + (f"Try {' or '.join(remedies)}." if remedies else "Confirm the hits in other data.")
        )


def span_of(factors: dict[float, float]) -> str:
    """The least and the greatest inflation factor, as text. It is empty if no level has one."""
    known = [factor for factor in factors.values() if not np.isnan(factor)]
    return " to ".join(dict.fromkeys(f"{factor:.2f}" for factor in (min(known), max(known)))) if known else ""


def untried_remedies(done: dict[Any, Any]) -> list[str]:
    """For inflation, by a scan's `attrs`."""
    has_components = any(re.fullmatch(r"(g?PC|EV)[ _]?\d+", name, re.IGNORECASE) for name in done.get("covariates", ()))
    may_leave_out = not done.get("loco") and done.get("has_chromosomes", True)
    return ["principal components as covariates"] * (not has_components) + ["loco=True (--loco)"] * may_leave_out


def minor_counts(scan: Any) -> Floats:
    """From the columns of a scan. They are infinite for features that are no alleles."""
    if "mac" in scan:
        return np.asarray(scan["mac"])
    n, mean = np.asarray(scan["n"]), np.asarray(scan["mean"])
    minor = n * np.minimum(mean, 2 - mean)
    are_alleles = "allele" in scan or (not (minor < 0).any() and (minor > 0.1 * n.max(initial=0)).any())
    return minor.round() if are_alleles else minor + np.inf


def top_hits(scan: pd.DataFrame, count: int, column: str = "neg_log10_p") -> pd.DataFrame:
    """The features with the least p, without those near a better one, or joined to it by a chain of hits.

    Where such a chain is long, so is linkage, and "near" reaches as far again.
    """
    left, (chromosomes, positions) = scan[column].to_numpy(float, copy=True), sites(scan, len(scan))
    is_placed, is_hit = np.broadcast_to(scan.get("position", 0), len(scan)) > 0, left > -np.log10(GENOME_WIDE)
    chosen: list[int] = []
    while len(chosen) < count and not np.isnan(left).all():
        chosen.append(best := int(np.nanargmax(left)))
        is_here = chromosomes == chromosomes[best]
        reach = _REGION * is_placed[is_here].any()
        hits = np.unique(np.append(positions[is_here & is_hit], positions[best]))
        chains = np.cumsum(np.diff(hits, prepend=hits[0]) > reach)
        first, last = hits[chains == chains[hits.searchsorted(positions[best])]][[0, -1]]
        copies, margin = np.isclose(left, left[best], rtol=1e-9, atol=0), max(reach, last - first)
        left[copies | (is_here & (first - margin < positions) & (positions < last + margin))] = np.nan
    return scan.iloc[chosen]
