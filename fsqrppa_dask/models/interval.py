"""What `ConformalInterval` fits: two levels or more, and what is added to the outer two."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._types import Floats
from .._values import is_number
from ..data.cohort import Cohort
from .applying import Scored
from .base import Wanted
from .levels import Levels
from .scores import Scores
from .seen import RowSketch


def tail_of(coverage: float) -> Fraction:
    """The share that may fall on each side, free of binary rounding: 0.8 gives exactly 1/10."""
    if not is_number(coverage) or not 0 < coverage < 1:
        raise ValueError(f"coverage must be strictly between 0 and 1, not {coverage!r}. An 80% interval is 0.8.")
    return (1 - Fraction(float(coverage)).limit_denominator(10**9)) / 2


def interval_levels(coverage: float) -> Floats:
    tail = tail_of(coverage)
    return np.array([float(tail), float(1 - tail)])


def outer_bounds(quantiles: Floats) -> Floats:
    return np.column_stack([quantiles.min(axis=1), quantiles.max(axis=1)])


@dataclass(frozen=True)
class Interval(Levels):
    coverage: float
    corrections: Floats
    n_calibration: int
    calibrated_on: RowSketch
    calibration: float
    """The share of the rows that was asked for, or that a mask took."""
    random_state: int | None
    kind = "interval"

    def uncalibrated(self) -> Levels:
        return Levels(*(getattr(self, field.name) for field in fields(Levels)))

    def levels(self, wanted: Wanted) -> Floats:
        super().levels(wanted)
        return interval_levels(self.coverage)

    def quantiles(self, scored: Scored, taus: Floats) -> Floats:
        return self.bounds(scored)

    def bounds(self, scored: Scored) -> Floats:
        """Putting crossed bounds in order only moves each outwards, so neither tail's guarantee suffers."""
        return np.sort(outer_bounds(scored.scores) + self.corrections, axis=1)

    def baseline(self, encoded: Floats, taus: Floats, y: Floats | None = None) -> Floats:
        return outer_bounds(super().baseline(encoded, taus, y))

    def predictions(self, scored: Scored, wanted: Wanted) -> dict[str, Floats]:
        return super().predictions(scored, wanted) | dict(zip(("lower", "upper"), self.bounds(scored).T, strict=True))

    def has_seen(self, cohort: Cohort, rows: RowSketch) -> bool:
        return super().has_seen(cohort, rows) or bool(self.calibrated_on.overlaps(rows))

    def facts(self) -> dict[str, str]:
        moves = "bounds move by {:+.4g} and {:+.4g}".format(*self.corrections)
        return super().facts() | {"Interval": f"{100 * self.coverage:g}% conformal; {moves}"}

    def _uses_of_rows(self) -> dict[str, int]:
        fitted, others = super()._uses_of_rows().values()
        return {"fitted": fitted, "for calibration": self.n_calibration, "for validation": others - self.n_calibration}

    def export_facts(self, written: Sequence[Path]) -> dict[str, str]:
        lower, upper = self.corrections
        return {"Interval": f"add {lower:+.10g} to the lowest level's prediction and {upper:+.10g} to the highest's"}

    @classmethod
    def from_plain(cls, scores: Scores, lent: dict[str, Any] | None, plain: dict[str, Any]) -> Self:
        return super().from_plain(scores, lent, plain | {"calibrated_on": RowSketch(*plain["calibrated_on"])})
