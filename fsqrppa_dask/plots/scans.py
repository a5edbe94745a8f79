"""Figures of an association scan."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from .._types import Floats, Indices
from ..data.cohort import examples
from ..stats.scan.results import GENOME_WIDE, levels_of, top_hits
from .genome import lay_out
from .style import (
    BLUE,
    GREY,
    MARKERS,
    MOST_VECTOR_POINTS,
    ORANGE,
    PAGE,
    SKY,
    TEXT,
    axes,
    colours,
    label,
    legend,
    literal,
    trait_name,
)  # fmt: skip

_LOG_P = r"$-\log_{10}\,p$"
_TITLES = {"any": "an effect at any level", "heterogeneity": "an effect that differs between levels"}


def _of_test(scan: pd.DataFrame, test: str | float) -> tuple[Floats, str]:
    levels = levels_of(scan)
    if test in _TITLES:
        return scan["neg_log10_p" if test == "any" else "heterogeneity_neg_log10_p"].to_numpy(float), _TITLES[str(test)]
    if isinstance(test, str) or not np.isclose(levels, test).any():
        raise ValueError(f"test must be 'any', 'heterogeneity' or one of the levels {levels}, not {test!r}.")
    level = levels[int(np.argmax(np.isclose(levels, test)))]
    return scan[f"neg_log10_p_{level:.10g}"].to_numpy(float), f"an effect at τ = {level:g}"


def _visible(x: Floats, y: Floats) -> Indices:
    """One point for each cell of a grid that is finer than the markers."""
    if not len(known := np.flatnonzero(~np.isnan(y))):
        return known
    column, row = ((v[known] - v[known].min()) / (np.ptp(v[known]) or 1) * cells for v, cells in ((x, 1200), (y, 400)))
    return known[np.unique(column.astype(int) * 401 + row.astype(int), return_index=True)[1]]


def plot_manhattan(scan: pd.DataFrame, test: str | float = "any", ax: Any = None) -> Any:
    """Draw −log10 p along the genome from the table of `quantile_scan`, with a line at 5e-8.

    `test` is "any" for an effect at any level, "heterogeneity" for one that differs between levels, or a level.
    """
    (heights, title), ax = _of_test(scan, test), axes(ax, PAGE)
    places, numbers, x_name = lay_out(ax, scan, len(scan))
    shown = _visible(places, heights)
    look = {"markersize": 2.2, "markeredgewidth": 0, "rasterized": len(shown) > MOST_VECTOR_POINTS}
    for kind, colour in enumerate([BLUE, SKY, GREY]):
        own = shown[np.where(numbers[shown] < 0, 2, numbers[shown] % 2) == kind]
        ax.plot(places[own], heights[own], "o", color=colour, **look)
    ax.axhline(-np.log10(GENOME_WIDE), color=ORANGE, linestyle="--", linewidth=0.8)
    ax.set_ylim(bottom=0)
    ax.set_title(f"{trait_name(scan.attrs.get('response'), 'Response')}: {title}", fontsize=TEXT, loc="left")
    return label(ax, x_name, _LOG_P)


def plot_qq(scan: pd.DataFrame, ax: Any = None) -> Any:
    """Draw the p-values of `quantile_scan` against those of no effect, whose 95% band assumes independent tests."""
    ax, count = axes(ax), 1
    for test, name, marker, colour in ("any", "Any level", "o", BLUE), ("heterogeneity", "Differs", "^", ORANGE):
        observed = _of_test(scan, test)[0]
        if len(observed := -np.sort(-observed[~np.isnan(observed)])):
            expected, count = -np.log10((np.arange(len(observed)) + 0.5) / len(observed)), len(observed)
            shown = _visible(expected, observed)
            ax.plot(expected[shown], observed[shown], marker, color=colour, markersize=2.5, mew=0, label=name)
    ranks = np.unique(np.geomspace(1, count, 200).round())
    expected = -np.log10((ranks - 0.5) / count)
    band = -np.log10(betaincinv(ranks, count + 1 - ranks, [[0.025], [0.975]]))
    ax.fill_between(expected, *band, color="#E3E3E3", linewidth=0, zorder=0)
    ax.plot(expected, expected, color="black", linewidth=0.6, label="No effect")
    ax.set(xlim=(0, None), ylim=(0, None))
    legend(ax)
    return label(ax, f"Expected {_LOG_P}", f"{trait_name(scan.attrs.get('response'), 'Response')}\nObserved {_LOG_P}")


def plot_hits(scan: pd.DataFrame, features: Any = None, ax: Any = None) -> Any:
    """Draw approximate effects against τ from the table of `quantile_scan`, with 95% bands.

    `features` lists values of its column `feature`. By default they are the best of the three strongest regions.
    """
    levels = levels_of(scan)
    if features is not None and len(absent := pd.Index(np.atleast_1d(features)).difference(scan["feature"])):
        raise ValueError(f"The scan has no feature {examples(absent)}.")
    hits = top_hits(scan, 3) if features is None else scan[scan["feature"].isin(np.atleast_1d(features))]
    if hits.empty:
        raise ValueError("No feature was tested, so there are no effects to plot.")
    ax = axes(ax)
    for k, ((_, hit), colour) in enumerate(zip(hits.iterrows(), colours(len(hits)), strict=True)):
        beta, se = (np.array([hit[f"{name}_{tau:.10g}"] for tau in levels], float) for name in ("beta", "se"))
        if len(levels) > 1:
            ax.fill_between(levels, beta - 1.96 * se, beta + 1.96 * se, color=colour, alpha=0.15, linewidth=0)
        else:
            ax.vlines(levels, beta - 1.96 * se, beta + 1.96 * se, color=colour, linewidth=0.8)
        ax.plot(levels, beta, f"{MARKERS[k % 5]}-", color=colour, markersize=3, lw=1, label=literal(hit["feature"]))
    ax.axhline(0, color=GREY, linestyle="--", linewidth=0.8)
    legend(ax, 3 if hits["feature"].astype(str).str.len().max() <= 12 else 2)
    return label(ax, "Quantile level τ", f"Effect on {trait_name(scan.attrs.get('response'))}")
