"""What `CalibratedQuantiles` fits: two linear scores, and the table that turns them into quantiles.

quantile at τ = location + z(τ, subgroup) × (spread + √(spread² + 1))
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._runtime import log, warn
from .._types import Floats, Mask
from .._values import check_taus
from .applying import Scored
from .base import Model, Wanted
from .calibration import LEVELS, Calibration
from .interval import interval_levels
from .levels import level_name
from .scores import Scores

COARSE = 0.025
"""Rows that support no smaller tail than this cannot give a 95% interval."""
_USUAL_COVERAGE = 0.8


def scale(spread: Floats) -> Floats:
    """spread + √(spread² + 1), which is always positive."""
    return np.exp(np.arcsinh(spread))


class Component(NamedTuple):
    """One of the penalized fits behind the scores."""

    score: str
    penalty: str
    alpha: float
    features: int
    weight: float
    """In its score. 0 if it dropped out."""
    gap: float
    converged: bool


@dataclass(frozen=True)
class Distribution(Model):
    """Its scores are the location and the spread. The spread there leaves out `coupling` times the location."""

    coupling: float
    selected: Mask
    """For each feature of the support, whether the sparse fit of the location chose it, and that of the spread."""
    calibration: Calibration
    baseline_effects: Floats
    baseline_calibration: Calibration
    """The same method with the covariates alone."""
    components: list[Component]
    weights_converged: bool
    by: list[str]
    n_folds: int
    n_calibration: int
    parameters: dict[str, Any]
    """The estimator's own, as they were given."""
    left_out_gain: float = np.nan
    kind, gives_every_level = "distribution", True

    @property
    def converged(self) -> bool:
        return self.weights_converged and all(component.converged for component in self.components)

    @property
    def gain(self) -> float:
        return self.left_out_gain

    @property
    def subgroups(self) -> list[str]:
        return self.by

    def levels(self, wanted: Wanted) -> Floats:
        if not wanted.rearrange:
            raise ValueError("The quantiles of a distribution never cross, so --no-rearrange has no use. Leave it out.")
        interval = interval_levels(_USUAL_COVERAGE if wanted.coverage is None else wanted.coverage)
        return interval if wanted.tau is None else np.sort(check_taus(wanted.tau))

    def quantiles(self, scored: Scored, taus: Floats) -> Floats:
        """At any levels, in any order."""
        quantiles = (
            scored.scores[:, :1] + self.calibration.quantiles(scored.encoded, taus) * self._scale(scored)[:, None]
        )
        if (infinite := np.isinf(quantiles)).any():
            levels = ", ".join(f"{tau:g}" for tau in taus[infinite.any(axis=0)])
            warn(
                f"Too few calibration rows support tau={levels} for "
                f"{infinite.any(axis=1).sum()} of {len(quantiles)} samples, so those quantiles are infinite. A tail "
                "of t needs 1 / t rows in a subgroup, and none is below 0.0001. Ask for less, or merge subgroups."
            )
        return quantiles

    def tail(self, scored: Scored, threshold: Any, upper: bool) -> Floats:
        """The probability of lying above the threshold, or else below it."""
        z = (threshold - scored.scores[:, 0]) / self._scale(scored)
        level, least = self.calibration.level_of(scored.encoded, z, upper), self.calibration.least_tail(scored.encoded)
        is_bound = np.minimum(level, 1 - level) <= least * (1 + 1e-9)
        if count := np.count_nonzero((least > COARSE) & is_bound):
            warn(
                f"For {count} samples the threshold lies beyond all the few calibration rows of their subgroup, so "
                "their probabilities are only bounds. Merge small subgroups."
            )
        elif is_bound.all():
            log.warning("The threshold is out of everyone's range, so these are only bounds. Check its units.")
        return np.where(np.isnan(threshold), np.nan, 1 - level if upper else level)

    def _scale(self, scored: Scored) -> Floats:
        return scale(scored.scores[:, 1] + self.coupling * scored.scores[:, 0])

    def baseline(self, encoded: Floats, taus: Floats, y: Floats | None = None) -> Floats:
        location, spread = (self.baseline_effects[0] + encoded @ self.baseline_effects[1:]).T
        return location[:, None] + self.baseline_calibration.quantiles(encoded, taus) * scale(spread)[:, None]

    def predictions(self, scored: Scored, wanted: Wanted) -> dict[str, Floats]:
        """Without any wish, the median and the 80% interval."""
        coverage = _USUAL_COVERAGE if wanted == Wanted() else wanted.coverage
        levels = {level_name(tau): tau for tau in check_taus(wanted.tau or 0.5)}
        if coverage is not None:
            levels["lower"], levels["upper"] = interval_levels(coverage)
        columns = dict(zip(levels, self.quantiles(scored, np.array([*levels.values()])).T, strict=True))
        for side, values in ("above", wanted.above), ("below", wanted.below):
            columns |= {f"{side}_{value:.10g}": self.tail(scored, value, side == "above") for value in values or ()}
        return columns

    def selected_features(self) -> pd.DataFrame:
        kinds = np.array(["background", "location", "spread", "both"], object)
        return super().selected_features().assign(moves=kinds[self.selected @ np.array([1, 2])])

    def facts(self) -> dict[str, str]:
        return super().facts() | {
            "Distribution": f"calibrated on {self.n_calibration:,} samples, left out in {self.n_folds} folds",
            "Holds within": ", ".join(self.by) or "the whole cohort",
        }

    def component_table(self) -> pd.DataFrame:
        return pd.DataFrame(self.components, columns=list(Component._fields))

    def fit_table(self) -> pd.DataFrame:
        table, formats = self.component_table(), {"alpha": "{:.4g}", "weight": "{:.2f}", "gap": "{:.1e}"}
        texts = {name: table[name].map(form.format) for name, form in formats.items()}
        return table.assign(**texts, converged=table["converged"].map({True: "yes", False: "NO"}))

    def for_export(self) -> tuple[Scores, dict[str, pd.DataFrame]]:
        scores, mixing = self.scores, np.array([[1, self.coupling], [0, 1]])
        whole = replace(scores, weights=scores.weights @ mixing, effects=scores.effects @ mixing)
        return whole, {".quantiles.tsv": self._quantile_table()}

    def _quantile_table(self) -> pd.DataFrame:
        """z by level: a `constant`, and what each term adds as its covariate goes from one value to the other."""
        names = self.scores.terms
        ramps = [f"{names[column]}[{start:.10g},{stop:.10g}]" for column, start, stop in self.calibration.terms]
        table = pd.DataFrame(self.calibration.table, columns=["constant", *ramps])
        table.insert(0, "tau", LEVELS.round(10))
        return table[np.minimum(LEVELS, 1 - LEVELS) * (self.n_calibration + 1) >= 1 - 1e-9]

    def export_facts(self, written: Sequence[Path]) -> dict[str, str]:
        formula = f"location + z * (spread + sqrt(spread^2 + 1)), with z from {written[-1]}"
        return {"Quantiles": f"add the effects in {written[-2]} to each score; then {formula}"}

    @classmethod
    def from_plain(cls, scores: Scores, lent: dict[str, Any] | None, plain: dict[str, Any]) -> Self:
        rebuilt: dict[str, Any] = {"components": [Component(*component) for component in plain["components"]]}
        rebuilt |= {name: Calibration.from_plain(plain[name]) for name in ("calibration", "baseline_calibration")}
        return cls(scores, lent, **plain | rebuilt)
