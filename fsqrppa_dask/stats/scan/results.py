"""What can be read from the table of a scan."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from .linkage import sites

GENOME_WIDE = 5e-8
_HIGH_INFLATION, _MANY = 1.1, 100
"""Fewer features are candidates, most of which may have an effect."""
_COMMON = 10
"""Minor alleles that are expected beyond a level. With fewer, the median of z² says nothing of inflation."""
_REGION = 5_000_000


def levels_of(scan: pd.DataFrame) -> list[float]:
    if not {"p", "neg_log10_p", "feature"} <= set(getattr(scan, "columns", ())):
        raise ValueError("This needs the table that quantile_scan returns, with its columns.")
    return sorted(float(name[2:]) for name in scan if str(name).startswith("z_"))


def inflation_factors(scan: pd.DataFrame) -> tuple[dict[float, float], list[float]]:
    """For each level the median of z² over that of the null; and the levels where that is clearly high.

    The mean must be high too, since the median of a z with few values can be anything.
    """
    minor, factors, high = _minor_counts(scan), {}, []
    for tau in levels_of(scan):
        squares = scan[f"z_{tau:.10g}"][minor * min(tau, 1 - tau) >= _COMMON].dropna() ** 2
        factors[tau] = float(squares.median() / chdtri(1, 0.5))
        least, mean = _HIGH_INFLATION + 10 / np.sqrt(max(len(squares), 1)), squares.clip(upper=9).mean()
        high += [tau] * bool(len(squares) >= _MANY and factors[tau] > least and mean > (1 + least) / 2)
    return factors, high


def span_of(factors: dict[float, float]) -> str:
    """The least and the greatest inflation factor, as text. It is empty if no level has one."""
    known = [factor for factor in factors.values() if not np.isnan(factor)]
    return " to ".join(dict.fromkeys(f"{factor:.2f}" for factor in (min(known), max(known)))) if known else ""


def untried_remedies(done: dict[Any, Any]) -> list[str]:
    """For inflation, by a scan's `attrs`."""
    has_components = any(re.fullmatch(r"(g?PC|EV)[ _]?\d+", name, re.IGNORECASE) for name in done.get("covariates", ()))
    may_leave_out = not done.get("loco") and done.get("has_chromosomes", True)
    return ["principal components as covariates"] * (not has_components) + ["loco=True (--loco)"] * may_leave_out


def _minor_counts(scan: pd.DataFrame) -> pd.Series:
    """Infinite for features that are no alleles."""
    if "mac" in scan:
        return scan["mac"]
    minor = scan["n"] * np.minimum(scan["mean"], 2 - scan["mean"])
    are_alleles = "allele" in scan or ((minor.dropna() >= 0).all() and minor.max() > 0.1 * scan["n"].max())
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
