"""What `CalibratedQuantiles` fits: two linear scores, and the table that turns them into quantiles."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Floats, Mask
from ...estimator.scores import Scores
from .calibration import LEVELS, Calibration
from .stacking import scale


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
class Distribution(Scores):
    """Its scores are the location and the spread. The spread there leaves out `coupling` times the location."""

    coupling: float
    selected: Mask
    """For each feature of the support, whether the sparse fit of the location chose it, and that of the spread."""
    calibration: Calibration
    baseline_effects: Floats
    baseline_calibration: Calibration
    """The same method with the covariates alone."""
    components: list[Component]
    by: list[str]
    n_folds: int
    n_calibration: int
    owner = "CalibratedQuantiles"

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> "Distribution":
        rebuilt: dict[str, Any] = {
            name: Calibration.from_plain(plain[name]) for name in ("calibration", "baseline_calibration")
        }
        rebuilt["components"] = [Component(*component) for component in plain["components"]]
        return Distribution(**Scores.fields_of_plain(plain | rebuilt))

    def quantiles(self, scores: Floats, encoded: Floats, taus: Floats) -> Floats:
        return scores[:, :1] + self.calibration.quantiles(encoded, taus) * self._scale(scores)[:, None]

    def level_of(self, scores: Floats, encoded: Floats, values: Floats, inclusive: bool) -> Floats:
        return self.calibration.level_of(encoded, (values - scores[:, 0]) / self._scale(scores), inclusive)

    def baseline(self, encoded: Floats, taus: Floats) -> Floats:
        location, spread = (self.baseline_effects[0] + encoded @ self.baseline_effects[1:]).T
        return location[:, None] + self.baseline_calibration.quantiles(encoded, taus) * scale(spread)[:, None]

    def quantile_table(self) -> pd.DataFrame:
        """z by level: a `constant`, and what each term adds as its covariate goes from one value to the other."""
        ramps = [f"{self.terms[column]}[{start:.10g},{stop:.10g}]" for column, start, stop in self.calibration.terms]
        table = pd.DataFrame(self.calibration.table, columns=["constant", *ramps])
        table.insert(0, "tau", LEVELS.round(10))
        return table[np.minimum(LEVELS, 1 - LEVELS) * (self.n_calibration + 1) >= 1 - 1e-9]

    def _scale(self, scores: Floats) -> Floats:
        return scale(scores[:, 1] + self.coupling * scores[:, 0])
