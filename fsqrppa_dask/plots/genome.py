"""Lay features out along the genome."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._types import Floats, Indices
from ..data.chromosomes import plink_chromosomes
from .style import literal

_GAP, _UNPLACED_SHARE = 0.004, 0.07
_CHARACTER = 0.0105
"""The share of a page-wide axis that one character of a label takes."""


def lay_out(ax: Any, features: pd.DataFrame, count: int, with_unplaced: bool = True) -> tuple[Floats, Indices, str]:
    """Mark the x axis. Returns each feature's place, the number of its chromosome, and the axis' name.

    Variants without a position have the number −1. If they are wanted, they stand apart at the end, in their order.
    """
    placed = np.zeros(count, bool)
    if "position" in features:
        names = plink_chromosomes(features)
        positions = features["position"].to_numpy(float)
        placed = (positions > 0) & (names != "0").to_numpy()
    if not placed.any():
        ax.set_xlim(-0.01 * count - 1, 1.01 * count)
        return np.arange(count, dtype=float), np.zeros(count, np.intp), "Feature number"
    order = sorted(
        names[placed].unique(),
        key=lambda name: [(0, int(s)) if s.isdecimal() else (1, s) for s in re.findall(r"\d+|\D+", name)],
    )
    numbers = np.where(placed, pd.Index(order).get_indexer(names), -1)
    ends = pd.Series(positions[placed]).groupby(numbers[placed]).agg(["min", "max"]).to_numpy()
    lengths = np.maximum(ends[:, 1] - ends[:, 0], 1)
    lengths = lengths / (total := lengths.sum())
    starts = np.cumsum(np.r_[0, lengths + min(_GAP, 0.2 / len(order))])
    places = starts[numbers] + (positions - ends[numbers, 0]) / total
    ticks, end = _spaced(starts[:-1] + lengths / 2, order), starts[-1]
    if with_unplaced and not placed.all():
        places[~placed] = end + 0.02 + np.linspace(0, _UNPLACED_SHARE, np.count_nonzero(~placed))
        ticks[end + 0.02 + _UNPLACED_SHARE / 2], end = "no\nposition", end + 0.02 + _UNPLACED_SHARE
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set_xlim(-0.01, end + 0.01)
    for start, length in list(zip(starts, lengths, strict=False))[1:200:2]:
        ax.axvspan(start, start + length, color="#F2F2F2", linewidth=0, zorder=0)
    return places, numbers, "Chromosome"


def _spaced(middles: Floats, names: list[str]) -> dict[float, str]:
    """The labels that have room. The last one, often X, comes first."""
    ticks: dict[float, str] = {}
    for middle, name in [(middles[-1], names[-1]), *zip(middles, names, strict=True)]:
        if all(abs(middle - at) > _CHARACTER * (len(name) + len(other) + 1) / 2 for at, other in ticks.items()):
            ticks[float(middle)] = literal(name)
    return ticks
