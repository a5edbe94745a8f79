"""Figures of an association scan."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from .._types import Floats, Indices
from ..data.cohort import examples
from ..data.views import subset
from ..opening.inputs import as_cohort
from ..stats.scan.linkage import columns_in, correlations, sites
from ..stats.scan.results import GENOME_WIDE, inflation_factors, levels_of, span_of, top_hits
from .genome import lay_out
from .style import (
    BLUE,
    GREEN,
    GREY,
    MARKERS,
    MOST_VECTOR_POINTS,
    ORANGE,
    PAGE,
    PURPLE,
    SKY,
    SMALL,
    TEXT,
    axes,
    colours,
    label,
    legend,
    literal,
    trait_name,
)  # fmt: skip

_LOG_P = r"$-\log_{10}\,p$"
_TITLES = {
    "any": "an effect at any level",
    "shift": "a shift of all levels",
    "heterogeneity": "an effect that differs between levels",
}
_MOST_LABELS = 10
_LD_BINS = {0.0: "#B8B8B8", 0.2: SKY, 0.4: BLUE, 0.6: GREEN, 0.8: ORANGE}


def _of_test(scan: pd.DataFrame, test: str | float) -> tuple[Floats, str]:
    levels = levels_of(scan)
    if test in _TITLES and (name := f"{test}_neg_log10_p".removeprefix("any_")) in scan:
        return scan[name].to_numpy(float), _TITLES[str(test)]
    if isinstance(test, str) or not np.isclose(levels, test).any():
        raise ValueError(f"test must be 'any', 'shift', 'heterogeneity' or one of the levels {levels}, not {test!r}.")
    level = levels[int(np.argmax(np.isclose(levels, test)))]
    return scan[f"neg_log10_p_{level:.10g}"].to_numpy(float), f"an effect at τ = {level:g}"


def _visible(x: Floats, y: Floats) -> Indices:
    """One point for each cell of a grid that is finer than the markers."""
    if not len(known := np.flatnonzero(~np.isnan(y))):
        return known
    column, row = ((v[known] - v[known].min()) / (np.ptp(v[known]) or 1) * cells for v, cells in ((x, 1200), (y, 400)))
    return known[np.unique(column.astype(int) * 401 + row.astype(int), return_index=True)[1]]


def _rows_of(scan: pd.DataFrame, features: Any) -> Indices:
    """Of several rows with one ID, the best."""
    if len(absent := pd.Index(np.atleast_1d(features)).difference(scan["feature"])):
        raise ValueError(f"The scan has no feature {examples(absent)}.")
    rows = np.flatnonzero(scan["feature"].isin(np.atleast_1d(features)))
    rows = rows[np.argsort(-scan["neg_log10_p"].to_numpy(float)[rows], kind="stable")]
    return np.sort(rows[~scan["feature"].iloc[rows].duplicated()])


def plot_manhattan(scan: pd.DataFrame, test: str | float = "any", ax: Any = None, *, leads: Any = None) -> Any:
    """Draw −log10 p along the genome from the table of `quantile_scan`, with a line at 5e-8.

    `test` is "any" for an effect at any level, "shift" for one of all levels, "heterogeneity" for one that differs
    between levels, or a level. `leads` are the features to label, as far as there is room: by default the best of each
    region above the line. Variants without a position are left out, and counted in a note.
    """
    (heights, title), ax = _of_test(scan, test), axes(ax, PAGE)
    places, numbers, x_name = lay_out(ax, scan, len(scan), with_unplaced=False)
    if count := np.count_nonzero((numbers < 0) & ~np.isnan(heights)):
        above = np.count_nonzero((numbers < 0) & (heights > -np.log10(GENOME_WIDE)))
        note = f"{count:,} without a position are not shown" + f" ({above:,} above the line)" * bool(above)
        ax.annotate(note, (1, 0), (0, -28), "axes fraction", "offset points", ha="right", va="top", size=SMALL - 1)
    heights = np.where(numbers < 0, np.nan, heights)
    shown = _visible(places, heights)
    look = {"markersize": 2.2, "markeredgewidth": 0, "rasterized": len(shown) > MOST_VECTOR_POINTS}
    for kind, colour in enumerate([BLUE, SKY]):
        own = shown[numbers[shown] % 2 == kind]
        ax.plot(places[own], heights[own], "o", color=colour, **look)
    ax.axhline(-np.log10(GENOME_WIDE), color=ORANGE, linestyle="--", linewidth=0.8)
    ax.set_ylim(0, 1.06 * ax.get_ylim()[1])
    if leads is None:
        hits = scan.reset_index(drop=True).assign(height=heights)[heights > -np.log10(GENOME_WIDE)]
        rows = top_hits(hits, _MOST_LABELS, "height").index.to_numpy()
    else:
        rows = _rows_of(scan, leads)
    _label_points(ax, scan["feature"].to_numpy()[rows], places[rows], heights[rows])
    ax.set_title(f"{trait_name(scan.attrs.get('response'), 'Response')}: {title}", fontsize=TEXT, loc="left")
    return label(ax, x_name, _LOG_P)


def _label_points(ax: Any, names: Any, x: Floats, y: Floats) -> None:
    """The highest first, and none over another."""
    (left, right), top, taken = ax.get_xlim(), ax.get_ylim()[1], list[tuple[float, float, float]]()
    for k in np.argsort(-y)[: np.count_nonzero(~np.isnan(y))]:
        text = literal(names[k])
        half, across, up = 0.0052 * len(text), (x[k] - left) / (right - left), y[k] / top
        middle = min(max(across, half), 1 - half)
        if len(taken) < _MOST_LABELS and all(abs(middle - a) > half + b or abs(up - c) > 0.07 for a, b, c in taken):
            taken.append((middle, half, up))
            ax.text(middle, up + 0.015, text, transform=ax.transAxes, ha="center", va="bottom", size=SMALL - 1)


def plot_region(
    scan: pd.DataFrame,
    X: Any,
    feature: Any = None,
    *,
    window: int = 1_000_000,
    test: str | float = "any",
    ax: Any = None,
) -> Any:
    """Draw −log10 p within `window` base pairs of a feature, coloured by r² with it among all the samples of X.

    By default it is the best feature. Only that region of X is read. `test` is as for `plot_manhattan`.
    """
    (heights, title), (chromosomes, positions) = _of_test(scan, test), sites(scan, len(scan))
    has_positions = "position" in scan and bool((scan["position"] > 0).any())
    is_drawn = ~np.isnan(heights) & (scan["position"].to_numpy() > 0 if has_positions else True)
    if not is_drawn.any():
        raise ValueError("No feature was tested, so there is no region to plot.")
    lead = int(np.argmax(np.where(is_drawn, heights, -1)) if feature is None else _rows_of(scan, feature)[0])
    rows = np.flatnonzero((chromosomes == chromosomes[lead]) & (np.abs(positions - positions[lead]) <= window))
    rows = rows[is_drawn[rows] | (rows == lead)]
    cohort = as_cohort(X)
    columns = columns_in(cohort, scan.iloc[rows], pd.Series(rows == lead, scan.index[rows]))
    present, at = np.unique(columns[columns >= 0]), np.arange(cohort.matrix.shape[0])
    linkage = correlations(subset(cohort, at, present), at, int(present.searchsorted(columns[rows == lead][0]))) ** 2
    bins = np.digitize(np.where(columns < 0, 0, linkage[present.searchsorted(columns)]), list(_LD_BINS)) - 1
    ax, x = axes(ax, PAGE), positions / 1e6 if has_positions else np.arange(len(scan))
    for k, (least, colour) in enumerate(_LD_BINS.items()):
        own, name = rows[(bins == k) & (rows != lead)], f"r² ≥ {least:g}" if k else "r² < 0.2"
        ax.plot(
            x[own],
            heights[own],
            "o",
            color=colour,
            ms=3.2,
            mew=0,
            label=name,
            rasterized=len(rows) > MOST_VECTOR_POINTS,
        )
    ax.plot(
        x[lead], heights[lead], "D", color=PURPLE, mec="black", mew=0.5, ms=5, label=literal(scan["feature"].iloc[lead])
    )
    ax.axhline(-np.log10(GENOME_WIDE), color=GREY, linestyle="--", linewidth=0.8)
    ax.set_ylim(bottom=0)
    ax.ticklabel_format(axis="x", useOffset=False)
    legend(ax, 6)
    x_name = (
        f"Position on chromosome {literal(scan['chromosome'].iloc[lead])} (Mb)" if has_positions else "Feature number"
    )
    return label(ax, x_name, f"{trait_name(scan.attrs.get('response'), 'Response')}: {_LOG_P}\nfor {title}")


def plot_qq(scan: pd.DataFrame, ax: Any = None) -> Any:
    """Draw the p-values of `quantile_scan` against those of no effect, whose 95% band assumes independent tests.

    λ is the range of the levels' genomic inflation factors.
    """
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
    if span := span_of(inflation_factors(scan)[0]):
        ax.text(0.03, 0.97, f"λ = {span}", transform=ax.transAxes, va="top", size=SMALL)
    legend(ax)
    return label(ax, f"Expected {_LOG_P}", f"{trait_name(scan.attrs.get('response'), 'Response')}\nObserved {_LOG_P}")


def plot_hits(scan: pd.DataFrame, features: Any = None, ax: Any = None) -> Any:
    """Draw approximate effects against τ from the table of `quantile_scan`, with 95% bands.

    `features` lists values of its column `feature`. By default they are the best of the three strongest regions.
    """
    levels = levels_of(scan)
    hits = top_hits(scan, 3) if features is None else scan.iloc[_rows_of(scan, features)]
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
    units = f" ({scan.attrs.get('scale')} scale)" * (scan.attrs.get("scale", "identity") != "identity")
    return label(ax, "Quantile level τ", f"Effect on {trait_name(scan.attrs.get('response'))}{units}")
