"""How good predictions are, with standard errors that allow for families."""

from typing import Any

import numpy as np
import pandas as pd

from .._types import Floats, Indices
from ..losses.base import pinball

_FEWEST_FAMILIES = 10
"""Fewer say too little of how families differ, so people then count as unrelated."""


def measures(y: Floats, taus: Floats, quantiles: Floats) -> dict[str, Any]:
    """Each measure is the mean of one of these vectors."""
    residuals = y[:, None] - quantiles
    losses, below, above = pinball(residuals, taus), residuals[:, 0] < 0, residuals[:, -1] > 0
    if len(taus) == 1:
        return {"below": below, "above": above, "pinball": losses[:, 0]}
    by_name = {
        "coverage": ~below & ~above,
        "below": below,
        "above": above,
        "width": quantiles[:, -1] - quantiles[:, 0],
        "pinball_lower": losses[:, 0],
        "pinball_upper": losses[:, -1],
        "pinball": losses.mean(axis=1),
    }
    for k, tau in enumerate(taus if len(taus) > 2 else ()):
        by_name |= {f"pinball_{tau:.10g}": losses[:, k], f"below_{tau:.10g}": residuals[:, k] < 0}
    return by_name


def expectations(tails: Floats | None, taus: Floats) -> dict[str, Floats]:
    if tails is None:
        return {}
    below, above = tails[0, :, 0], tails[1, :, -1]
    by_name = {"expected_below": below, "expected_above": above}
    by_name |= {"expected_coverage": 1 - below - above} if len(taus) > 1 else {}
    return by_name | {f"expected_below_{tau:.10g}": tails[0, :, k] for k, tau in enumerate(taus) if len(taus) > 2}


class Errors:
    """Of means over some people. Any smooth statistic has the error of the mean of each person's influence on it."""

    def __init__(self, families: Indices | None) -> None:
        codes = None if families is None else pd.factorize(families)[0]
        self._families = codes if codes is not None and codes.max() + 1 >= _FEWEST_FAMILIES else None

    def of(self, values: Floats) -> float:
        sums = values - values.mean()
        if not np.std(values) > 1e-12 * abs(values.mean()):  # the rest is rounding
            return float(0 * np.std(values) / np.sqrt(len(values) - 1))
        sums = sums if self._families is None else np.bincount(self._families, sums)
        return float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)) / len(values))


def of_quantiles(ours: dict[str, Any], theirs: dict[str, Any], errors: Errors) -> dict[str, float]:
    """From the `measures` of a model and of its baseline."""
    row: dict[str, float] = {name: float(values.mean()) for name, values in ours.items()}
    loss, base = ours["pinball"], theirs["pinball"]
    ratio = loss.mean() / base.mean()
    row |= {"n": len(loss), "gain": 1 - ratio}
    row |= {f"{name}_se": errors.of(values) for name, values in ours.items() if name in theirs}
    row["gain_se"] = errors.of((loss - ratio * base) / base.mean())
    for name, values in theirs.items():
        row |= {f"baseline_{name}": float(values.mean()), f"baseline_{name}_se": errors.of(values)}
    return row


def of_centres(y: Floats, centres: Floats, errors: Errors) -> dict[str, float]:
    """`centres` has a column for the model and one for its baseline. R² is 1 − Σ error² / Σ (y − its mean)²."""
    (ours, theirs), own = np.square(y[:, None] - centres).T, y - y.mean()
    total, predicted = own**2, (centres[:, 0] - centres[:, 0].mean()) * (np.ptp(centres[:, 0]) > 1e-12 * np.ptp(y))
    found = {}
    for name, saved in ("r2", total - ours), ("baseline_r2", total - theirs), ("r2_gain", theirs - ours):
        found[name] = (share := saved.mean() / total.mean()), (saved - share * total) / total.mean()
    a, b, variance = own / own.std(), predicted / predicted.std(), np.mean(predicted**2)
    r, slope = np.mean(a * b), np.mean(own * predicted) / variance
    found["correlation"] = r, a * b - r * (a**2 + b**2) / 2
    found["slope"] = slope, predicted * (own - slope * predicted) / variance
    return {
        key: number
        for name, (value, influence) in found.items()
        for key, number in ((name, float(value)), (f"{name}_se", errors.of(influence)))
    }


def within(y: Floats, centres: Floats, groups: Indices, errors: Errors) -> dict[str, float]:
    """The same once each group's means have been taken out."""
    both = pd.DataFrame(np.column_stack([y, centres]))
    centred = (both - both.groupby(groups).transform("mean")).to_numpy()
    found = of_centres(centred[:, 0], centred[:, 1:], errors)
    return {f"within_{name}": value for name, value in found.items() if not name.startswith("baseline")}
