"""What can be read from the table of a scan."""

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ..._types import Floats, Indices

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
    """For each level the median of z² over that of the null; and the levels where that is clearly high."""
    frequency = scan["frequency"] if "frequency" in scan else scan["mean"] / 2
    minor, factors, high = np.rint(2 * scan["n"] * np.minimum(frequency, 1 - frequency)), {}, []
    are_alleles = "allele" in scan or (
        scan["mean"].dropna().between(0, 2).all() and minor.max() > 0.1 * scan["n"].max()
    )
    for tau in levels_of(scan):
        z = scan[f"z_{tau:.10g}"]
        z = (z[minor * min(tau, 1 - tau) >= _COMMON] if are_alleles else z).dropna()
        factors[tau] = float(np.median(z**2) / chdtri(1, 0.5)) if len(z) else np.nan
        high += [tau] * bool(len(z) >= _MANY and factors[tau] > _HIGH_INFLATION + 10 / np.sqrt(len(z)))
    return factors, high


def top_hits(scan: pd.DataFrame, count: int) -> pd.DataFrame:
    """The features with the least p, without those near a better one."""
    left, (chromosomes, positions) = scan["neg_log10_p"].to_numpy(float, copy=True), _sites(scan)
    chosen: list[int] = []
    while len(chosen) < count and not np.isnan(left).all():
        chosen.append(best := int(np.nanargmax(left)))
        copies = np.isclose(left, left[best], rtol=1e-9, atol=0)
        left[copies | ((chromosomes == chromosomes[best]) & (np.abs(positions - positions[best]) < _REGION))] = np.nan
    return scan.iloc[chosen]


def _sites(scan: pd.DataFrame) -> tuple[Indices, Floats]:
    """A variant without a position is taken to be at its neighbour's in the table, if its chromosome has any."""
    if "position" not in scan:
        return np.zeros(len(scan), np.intp), np.full(len(scan), np.nan)
    chromosomes, known = pd.factorize(scan["chromosome"])[0], scan["position"].astype(float).where(lambda at: at > 0)
    return chromosomes, known.groupby(chromosomes).ffill().groupby(chromosomes).bfill().to_numpy()
