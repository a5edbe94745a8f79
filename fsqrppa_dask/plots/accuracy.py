"""Figures of how closely a prediction follows the trait."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._types import Floats
from .style import BLUE, GREY, axes, label, legend, trait_name


def _pairs(y: ArrayLike, predicted: ArrayLike) -> Floats:
    if np.ndim(y) != 1 or np.shape(y) != np.shape(predicted):
        raise ValueError(f"Give one prediction for each value; the shapes are {np.shape(y)} and {np.shape(predicted)}.")
    both = np.array([y, predicted], float)
    if (known := np.isfinite(both).all(axis=0)).sum() < 2:
        raise ValueError("Fewer than two people have both a value and a prediction.")
    return both[:, known]


def plot_predicted(y: ArrayLike, predicted: ArrayLike, ax: Any = None) -> Any:
    """Draw the values against their predictions, with the line of equality and that of least squares."""
    (values, centres), ax, trait = _pairs(y, predicted), axes(ax), trait_name(getattr(y, "name", None), "value")
    opacity, ends = float(np.clip(20 / np.sqrt(len(values)), 0.05, 0.7)), np.array([centres.min(), centres.max()])
    ax.plot(centres, values, ".", color=GREY, markersize=3, mew=0, alpha=opacity, rasterized=True)
    ax.plot(ends, ends, ":", color="black", linewidth=0.8, label="Equal")
    if np.ptp(centres) and np.ptp(values):
        line, r = np.polyfit(centres, values, 1), np.corrcoef(centres, values)[0, 1]
        ax.plot(ends, np.polyval(line, ends), color=BLUE, linewidth=1.3, label=f"Slope {line[0]:.2f}, r = {r:.2f}")
    legend(ax)
    return label(ax, f"Predicted {trait}", f"Observed {trait}")


def plot_tenths(y: ArrayLike, score: ArrayLike, ax: Any = None) -> Any:
    """Draw the mean of `y` in each tenth of the `score`, with 95% error bars, and the middle 80% of the values."""
    (values, scores), ax = _pairs(y, score), axes(ax)
    tenths = pd.Series(values).groupby(np.ceil(10 * pd.Series(scores).rank() / len(scores)))
    means = tenths.mean()
    look = {"color": BLUE, "alpha": 0.25, "linewidth": 7, "label": "Middle 80%"}
    ax.vlines(means.index, tenths.quantile(0.1), tenths.quantile(0.9), **look)
    ax.errorbar(means.index, means, 1.96 * tenths.sem(), fmt="o", color=BLUE, markersize=3, linewidth=0.8, label="Mean")
    ax.set_xticks(range(1, 11))
    legend(ax)
    return label(ax, "Tenth of the score", trait_name(getattr(y, "name", None), "Value"))
