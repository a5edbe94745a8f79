"""What `CalibratedQuantiles` fits: two linear scores, and the table that turns them into quantiles.

quantile at τ = location + z(τ, subgroup) × (spread + √(spread² + 1)), taken from its working scale to the trait's units
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._runtime import log, warn
from .._types import Floats, Mask
from .._values import check_taus
from ..data.cohort import Cohort
from .applying import Scored
from .base import Model, Wanted
from .calibration import LEVELS, Calibration
from .interval import interval_levels
from .levels import level_name
from .scale import IDENTITY, Bounds, Scale
from .scores import Scores
from .seen import RowSketch
from .settling import settle, within

COARSE = 0.025
"""Rows that support no smaller tail than this cannot give a 95% interval."""
_USUAL_COVERAGE, _ROUNDS = 0.8, 30


def stretch(spread: Floats) -> Floats:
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


class Recalibration(NamedTuple):
    """In another cohort the location is a shift plus multiples of the features' part and of the covariates'."""

    shift: float
    of_features: float
    of_covariates: float
    moved: str
    """What its people could support, in words."""
    n_samples: int
    rows: RowSketch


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
    scale: Scale = IDENTITY
    n_censored: int = 0
    censored_by: str | None = None
    recalibration: Recalibration | None = None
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

    @property
    def censoring_column(self) -> str | None:
        return self.censored_by

    def levels(self, wanted: Wanted) -> Floats:
        if not wanted.rearrange:
            raise ValueError("The quantiles of a distribution never cross, so --no-rearrange has no use. Leave it out.")
        interval = interval_levels(_USUAL_COVERAGE if wanted.coverage is None else wanted.coverage)
        return interval if wanted.tau is None else np.sort(check_taus(wanted.tau))

    def quantiles(self, scored: Scored, taus: Floats) -> Floats:
        """At any levels, in any order."""
        z = self.calibration.quantiles(scored.encoded, taus)
        quantiles = self.scale.to_units(self._location(scored)[:, None] + z * self._stretch(scored)[:, None])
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
        level, least = self.level_of(scored, threshold, upper), self.calibration.least_tail(scored.encoded)
        is_bound = (np.minimum(level, 1 - level) <= least * (1 + 1e-9)) & (level % 1 > 0)
        if count := np.count_nonzero((least > COARSE) & is_bound):
            warn(
                f"For {count} samples the threshold lies beyond all the few calibration rows of their subgroup, so "
                "their probabilities are only bounds. Merge small subgroups."
            )
        elif is_bound.all():
            log.warning("The threshold is out of everyone's range, so these are only bounds. Check its units.")
        return np.where(np.isnan(threshold), np.nan, 1 - level if upper else level)

    def level_of(self, scored: Scored, values: Any, inclusive: bool) -> Floats:
        """The probability of lying below each person's value, or at it too. Past a bound it is 0 or 1."""
        working = self.scale.bounds(np.broadcast_to(values, len(scored.scores)))[inclusive]
        level = self.calibration.level_of(
            scored.encoded, (working - self._location(scored)) / self._stretch(scored), inclusive
        )
        return np.where(np.isinf(working) & np.isfinite(values) & ~np.isnan(level), working > 0, level)

    def expected_tails(self, scored: Scored, quantiles: Floats) -> Floats | None:
        below, at_most = (
            np.column_stack([self.level_of(scored, own, side) for own in quantiles.T]) for side in (False, True)
        )
        return np.array([below, 1 - at_most]) if len(self.scale.working) and (at_most - below > 1e-3).any() else None

    def completed(self, scored: Scored, y: Floats, censored: Floats) -> Floats:
        """By where the other rows lie in their own distributions, so that a wrong model does not vouch for itself."""
        rows, levels = np.flatnonzero(~np.isnan(y)), (self.level_of(scored, y, side) for side in (False, True))
        normal = Bounds(*(ndtri(np.clip(level, 1e-6, 1 - 1e-6)) for level in levels)).opened(censored).take(rows)
        scores = np.zeros(len(y))
        scores[rows] = settle(normal, np.ones(len(rows)), within, _ROUNDS)
        z = self.calibration.quantile_at(scored.encoded, scores)
        beyond = self.scale.to_units(self._location(scored) + z * self._stretch(scored))
        return np.where((beyond - y) * censored > 0, beyond, y)

    def parts_of_location(self, scored: Scored) -> Floats:
        """As it was fitted: that of the features with the intercept, and that of the covariates."""
        of_covariates = scored.encoded @ self.scores.effects[1:, 0]
        return np.array([scored.scores[:, 0] - of_covariates, of_covariates])

    def spread(self, scored: Scored) -> Floats:
        return scored.scores[:, 1] + self.coupling * scored.scores[:, 0]

    def _location(self, scored: Scored) -> Floats:
        if (own := self.recalibration) is None:
            return scored.scores[:, 0]
        return own.shift + np.array([own.of_features, own.of_covariates]) @ self.parts_of_location(scored)

    def _stretch(self, scored: Scored) -> Floats:
        return stretch(self.spread(scored))

    def centres(self, scored: Scored, y: Floats) -> Floats:
        return np.hstack([self.quantiles(scored, half := np.array([0.5])), self.baseline(scored.encoded, half)])

    def has_seen(self, cohort: Cohort, rows: RowSketch) -> bool:
        return super().has_seen(cohort, rows) or bool(self.recalibration and self.recalibration.rows.overlaps(rows))

    def baseline(self, encoded: Floats, taus: Floats, y: Floats | None = None) -> Floats:
        location, spread = (self.baseline_effects[0] + encoded @ self.baseline_effects[1:]).T
        z = self.baseline_calibration.quantiles(encoded, taus)
        return self.scale.to_units(location[:, None] + z * stretch(spread)[:, None])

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
        own = self.recalibration
        again = {} if own is None else {"Recalibrated": f"on {own.n_samples:,} samples, which moved {own.moved}"}
        return super().facts() | {
            "Scale": self.scale.name + (f", with {self.n_censored:,} censored values" if self.n_censored else ""),
            "Distribution": f"calibrated on {self.n_calibration:,} samples, left out in {self.n_folds} folds",
            "Holds within": ", ".join(self.by) or "the whole cohort",
            **again,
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
        if (own := self.recalibration) is not None:
            whole.weights[:, 0] *= own.of_features
            whole.effects[:, 0] = (
                own.shift + own.of_features * whole.effects[0, 0],
                *own.of_covariates * whole.effects[1:, 0],
            )
        tables = {".quantiles.tsv": self._quantile_table()}
        tables |= {} if self.scale.is_plain else {".scale.tsv": self._scale_table()}
        return whole, tables

    def _scale_table(self) -> pd.DataFrame:
        working = self.scale.working
        if not len(working):  # the logarithm: steps of 0.002 interpolate to six digits
            centre = self.baseline_effects[0, 0] + np.median(self.baseline_calibration.table[:, 0])
            working = np.round(centre) + np.arange(-10_000, 10_001) / 500
            return pd.DataFrame({"working": working, "value": np.exp(working)})
        return pd.DataFrame({"working": working, "value": self.scale.values})

    def _quantile_table(self) -> pd.DataFrame:
        """z by level: a `constant`, and what each term adds as its covariate goes from one value to the other."""
        names = self.scores.terms
        ramps = [f"{names[column]}[{start:.10g},{stop:.10g}]" for column, start, stop in self.calibration.terms]
        table = pd.DataFrame(self.calibration.table, columns=["constant", *ramps])
        table.insert(0, "tau", LEVELS.round(10))
        return table[np.minimum(LEVELS, 1 - LEVELS) * (self.n_calibration + 1) >= 1 - 1e-9]

    def export_facts(self, written: Sequence[Path]) -> dict[str, str]:
        effects, z, *scale = written[-2 if self.scale.is_plain else -3 :]
        formula = f"location + z * (spread + sqrt(spread^2 + 1)), with z from {z}"
        facts = {"Quantiles": f"add the effects in {effects} to each score; then {formula}"}
        return facts | ({"Units": f"that is a working value; look it up in {scale[0]}"} if scale else {})

    @classmethod
    def from_plain(cls, scores: Scores, lent: dict[str, Any] | None, plain: dict[str, Any]) -> Self:
        rebuilt: dict[str, Any] = {"components": [Component(*component) for component in plain["components"]]}
        rebuilt |= {name: Calibration.from_plain(plain[name]) for name in ("calibration", "baseline_calibration")}
        rebuilt["scale"] = Scale(*plain.get("scale", IDENTITY))
        if (own := plain.get("recalibration")) is not None:
            rebuilt["recalibration"] = Recalibration(*own)._replace(rows=RowSketch(*own[-1]))
        return cls(scores, lent, **plain | rebuilt)
