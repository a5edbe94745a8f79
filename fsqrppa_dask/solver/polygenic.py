"""Signs that HBIC has left a polygenic signal behind, from what its path shows anyway.

Gains are reductions of the log loss on new rows. HBIC's path ends soon after its choice, so it shows only the start of
what larger models would gain. Effects too weak to enter there show as an excess of variance in Xᵀθ.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices

_STRETCHES = 100
"""Of neighbouring features. They vary about independently, which gives the excess a standard error."""
_CLEAR, _PER_FEATURE, _FEW = 16, 4, 5
"""The χ² that a promised gain must be worth; more for each of the first few features, which gain by less shrinkage."""
_SHARE = 0.15
"""Of the gain already made. On a sparse trait, less shrinkage would gain a few hundredths of that."""


class Outlook(NamedTuple):
    """What one point of a path promises for new rows."""

    convex: float
    """The log loss of the plain convex fit."""
    final: float
    """That of the model made from it, by reweighting or a refit."""
    diffuse: float | None
    """The gain from the features that are not in it. Only the last point of each pass has it."""


def stretch_sums(columns: Indices, n_features: int, gradient: Floats, slack: Floats) -> Floats:
    """For each stretch, the count, sum and sum of squares of Xᵀθ over the ascending `columns` outside the model."""
    edges = np.searchsorted(columns, np.arange(_STRETCHES + 1) * n_features // _STRETCHES)
    filled, sums = np.flatnonzero(np.diff(edges)), np.zeros((3, _STRETCHES))
    outside = slack > 1e-2 * (values := np.abs(gradient))
    np.multiply(gradient, outside, out=values)
    for row, terms in zip(sums, (outside, values, values * values), strict=True):
        row[filled] = np.add.reduceat(terms, edges[filled], dtype=float)
    return sums


def diffuse_worth(sums: Floats, noise: float) -> float:
    """The χ² that a score of all those features would add. `noise` is the deviation of a product without effect."""
    counts, firsts, seconds = sums[:, sums[0] > 0]
    if counts.sum() < _STRETCHES:
        return 0.0
    mean = firsts.sum() / counts.sum()
    variances = ((seconds - 2 * mean * firsts) / counts + mean**2) / max(noise**2, 1e-300)
    inflation = float(variances @ counts / counts.sum())
    scatter = np.linalg.norm((variances - inflation) * counts) / counts.sum()
    error = max(float(scatter), inflation * np.sqrt(2 / counts.sum()), 1e-300)
    return float(2 * inflation * ((inflation - 1) / error) ** 2) if inflation > 1 + 2 * error else 0.0


def looks_polygenic(outlooks: list[Outlook], selected: int, size: int, price: float) -> bool:
    """Whether larger models promise clearly more than the selected one, of `size`. A unit of χ² gains `price`."""
    reached = min(outlooks[selected].convex, outlooks[selected].final)
    gained, shown = outlooks[0].convex - reached, reached - min(outlook.convex for outlook in outlooks[selected:])
    promised = (
        max(shown, 0) + [0.0, *(outlook.diffuse for outlook in outlooks[selected:] if outlook.diffuse is not None)][-1]
    )
    return promised > (_CLEAR + _PER_FEATURE * min(size, _FEW)) * price and promised > _SHARE * gained
