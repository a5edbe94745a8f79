"""Figures of predictions beside the values that were observed."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .._types import Floats
from ..data.cohort import as_text
from ..estimators.base import model_of, open_for, resources_of
from ..models.applying import apply
from ..models.evaluation import interval_metrics
from ..models.interval import interval_levels
from .style import BLUE, GREY, ORANGE, PAGE, SMALL, axes, colours, label, legend, literal, trait_name

_MOST_GROUPS = 12


def _wilson(share: Floats, n: Any) -> Floats:
    """The distances to the ends of its 95% interval."""
    middle = (share + 1.92 / n) / (1 + 3.84 / n)
    half = 1.96 * np.sqrt(share * (1 - share) / n + 0.96 / n**2) / (1 + 3.84 / n)
    return np.maximum([share - middle + half, middle + half - share], 0)


def plot_intervals(y: ArrayLike, intervals: ArrayLike, group_size: int = 100, ax: Any = None) -> Any:
    """Draw the interval and the value of the `group_size` people with the lowest, the middle and the highest values.

    `intervals` has a row of two bounds for each value of `y`. If `y` is a Series, its name labels the axis.
    """
    interval_metrics(y, intervals, 0.5)  # checks the shapes
    values, bounds, ax = np.asarray(y, float), np.asarray(intervals, float), axes(ax, PAGE)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    size = max(min(group_size, len(order) // 3), 1)
    people = np.concatenate([order[first:][:size] for first in (0, (len(order) - size) // 2, len(order) - size)])
    places = np.arange(3 * size) + np.repeat([0, 1, 2], size) * size / 8
    missed = (values[people] < bounds[people, 0]) | (values[people] > bounds[people, 1])
    ax.vlines(places, *bounds[people].T, color=BLUE, alpha=0.45, linewidth=0.7, label="Interval")
    for which, marker, colour, name in (~missed, "o", "black", "Value inside"), (missed, "x", ORANGE, "Value outside"):
        ax.plot(places[which], values[people][which], marker, color=colour, markersize=2, mew=0.6, label=name)
    ax.set_xticks(places.reshape(3, size).mean(axis=1), [f"{size} {name}" for name in ("lowest", "middle", "highest")])
    legend(ax)
    return label(ax, "Individuals, in the order of their values", trait_name(getattr(y, "name", None), "Response"))


def plot_coverage(y: ArrayLike, intervals: ArrayLike | Mapping[str, ArrayLike], coverage: float, ax: Any = None) -> Any:
    """Draw the shares of `y` below, inside and above the intervals, with 95% error bars and the nominal `coverage`.

    `intervals` has a row of two bounds for each value, or is a dict of several such arrays by name.
    """
    named, ax = intervals if isinstance(intervals, Mapping) else {"Observed": intervals}, axes(ax)
    width, nominal = 0.8 / len(named), [(1 - coverage) / 2, coverage, (1 - coverage) / 2]
    for i, ((name, bounds), colour) in enumerate(zip(named.items(), colours(len(named)), strict=True)):
        metrics = interval_metrics(y, bounds, coverage)
        shares, places = metrics[["below", "coverage", "above"]].to_numpy(), np.arange(3) - 0.4 + width * (i + 0.5)
        errors = {"yerr": _wilson(shares, metrics["n"]), "error_kw": {"linewidth": 0.8}}
        bars = ax.bar(places, shares, width * 0.9, color=colour, label=literal(name), **errors)
        ax.bar_label(bars, fmt="%.2f", padding=2, fontsize=SMALL)
    ax.hlines(nominal, np.arange(3) - 0.45, np.arange(3) + 0.45, "black", ":", linewidth=0.8, label="Nominal")
    ax.set_xticks(range(3), ["below", "inside", "above"])
    ax.set_ylim(0, 1.05)
    legend(ax)
    return label(ax, f"{trait_name(getattr(y, 'name', None), 'Value')} beside its interval", "Share of individuals")


def plot_calibration(y: ArrayLike, intervals: ArrayLike, coverage: float, by: Any = None, ax: Any = None) -> Any:
    """Draw how often `y` falls below and above its interval in each subgroup, with 95% error bars.

    `by` has a label or a number for each value; numbers are cut into fifths. Without it, the subgroups are fifths of
    the predicted value, which is the middle of the interval. Calibrated points lie on the dotted line.
    """
    interval_metrics(y, intervals, coverage)  # checks the shapes
    values, bounds, ax = np.asarray(y, float), np.asarray(intervals, float), axes(ax)
    known, trait = ~np.isnan(values), trait_name(getattr(y, "name", None), "value")
    if by is None:
        with np.errstate(invalid="ignore"):
            by = pd.Series(np.nan_to_num(bounds.mean(axis=1), posinf=np.nan, neginf=np.nan), name=f"Predicted {trait}")
    if len(by) != len(values):
        raise ValueError(f"by needs a label for each of the {len(values)} values, and has {len(by)}.")
    codes, names = _subgroups(pd.Series(by).reset_index(drop=True)[known])
    counts = np.bincount(codes[codes >= 0], minlength=len(names))
    sides = ("Below the interval", values < bounds[:, 0], "v", BLUE), ("Above", values > bounds[:, 1], "^", ORANGE)
    for shift, (name, outside, marker, colour) in zip((-0.1, 0.1), sides, strict=True):
        shares = np.bincount(codes[codes >= 0], outside[known][codes >= 0], len(names)) / counts
        look = {"fmt": marker, "color": colour, "markersize": 4, "linewidth": 0.8, "label": name}
        ax.errorbar(np.arange(len(names)) + shift, shares, _wilson(shares, counts), **look)
    ax.axhline((1 - coverage) / 2, color="black", linestyle=":", linewidth=0.8, label="Nominal")
    crowded = sum(map(len, names)) > 30 or len(names) > 6
    ticks = [f"{name}{', ' if crowded else chr(10)}n = {count:,}" for name, count in zip(names, counts, strict=True)]
    ax.set_xticks(range(len(names)), ticks, **({"rotation": 45, "ha": "right"} if crowded else {}))
    ax.set(xlim=(-0.6, len(names) - 0.4), ylim=(0, max(ax.get_ylim()[1], 1 - coverage)))
    legend(ax)
    return label(
        ax, trait_name(getattr(by, "name", None), "Subgroup"), f"Share outside the {100 * coverage:g}% interval"
    )


def _subgroups(column: pd.Series) -> tuple[Any, list[str]]:
    """Each row's number, or −1, and their names. Of many labels only the commonest are kept."""
    if column.dtype.kind in "iuf" and column.nunique() > _MOST_GROUPS:
        fifths = pd.qcut(column.rank(method="first"), 5, labels=False)
        return fifths.fillna(-1).to_numpy(int), [f"{value:.3g}" for value in column.groupby(fifths).median()]
    codes, labels = pd.factorize(column.where(column.isin(column.value_counts().index[:_MOST_GROUPS])), sort=True)
    return codes, [literal(name) for name in as_text(pd.Index(np.asarray(labels)))]


def plot_distribution(
    model: Any, X: Any, covariates: Any = None, *, person: int | str = 0, coverage: float = 0.8,
    ax: Any = None,
) -> Any:  # fmt: skip
    """Draw one person's predictive distribution and interval, beside the distribution from the covariates alone.

    X and `covariates` are as for `predict`, and `person` is a row number or a sample ID. The curves are smoothed.
    """
    if not (fitted := model_of(model)).gives_every_level:
        raise ValueError("Only CalibratedQuantiles (fsqr fit --distribution) gives a whole distribution.")
    cohort = open_for(fitted.scores, X)
    ids = list(cohort.samples.get("sample_id", ()))
    if not (person in ids if isinstance(person, str) else 0 <= person < cohort.matrix.shape[0]):
        raise ValueError(f"X has no sample {person!r}. Give a sample ID as text, or a row number from 0.")
    row = ids.index(person) if isinstance(person, str) else person
    scored, ax = apply(fitted.scores, cohort, covariates, resources_of(model)).take([row]), axes(ax)
    levels = (np.arange(500) + 0.5) / 500
    with warnings.catch_warnings(action="ignore"):  # the far tails may be infinite, and are not drawn
        own, baseline = fitted.quantiles(scored, levels)[0], fitted.baseline(scored.encoded, levels)[0]
    low, high = fitted.quantiles(scored, interval_levels(coverage))[0]
    finite = np.concatenate([part[np.isfinite(part)] for part in (own, baseline)])
    grid = np.linspace(np.quantile(finite, 0.002), np.quantile(finite, 0.998), 400)
    density, whose = _smoothed(own, grid), literal(ids[row]) if ids else f"Row {row}"
    ax.plot(grid, density, color=BLUE, linewidth=1.3, label=whose)
    inside = {"where": (low <= grid) & (grid <= high), "label": f"{100 * coverage:g}% interval"}
    ax.fill_between(grid, density, color=BLUE, alpha=0.2, linewidth=0, **inside)
    ax.plot(grid, _smoothed(baseline, grid), color=GREY, linestyle="--", linewidth=1, label="Covariates alone")
    ax.set_ylim(bottom=0)
    legend(ax)
    return label(ax, trait_name(fitted.scores.response, "Response"), "Probability density")


def _smoothed(quantiles: Floats, grid: Floats) -> Floats:
    finite, step = quantiles[np.isfinite(quantiles)], max(grid[1] - grid[0], 1e-12)
    edges = np.append(grid, grid[-1] + step) - step / 2
    width = max(np.ptp(np.quantile(finite, [0.25, 0.75])) / 6, step)
    return np.diff(ndtr((edges[:, None] - finite) / width).sum(axis=1)) / len(quantiles) / step
