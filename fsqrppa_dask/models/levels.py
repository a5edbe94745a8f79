"""What `DaskFSQR` fits: a path for each level, whose selected points are its scores."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._runtime import log
from .._types import Floats
from ..solver.covariates import orthonormalise
from ..solver.simplex import solve_unpenalized
from .applying import Scored
from .base import Model, Wanted
from .paths import Paths
from .scores import Scores


def level_name(tau: float) -> str:
    return f"tau_{tau:.10g}"


@dataclass(frozen=True)
class Levels(Model):
    own_paths: Paths
    several: bool
    """Whether the levels were given as a sequence, even of one."""
    baseline_effects: Floats | None
    """Those of a model without features. Format 1 has none."""
    duals: list[Floats] | None
    """The feasible θ of each level. It has a value for each person, so it is never saved."""
    kind = "levels"

    @property
    def paths(self) -> Paths:
        return self.own_paths

    @property
    def converged(self) -> bool:
        return all(fit.gap <= self.paths.tol for fit in self.paths.chosen)

    @property
    def gain(self) -> float:
        """It is known where a path begins without features, and is scored on other rows."""
        paths = self.paths
        if paths.selection == "hbic" or any(len(fits[0].support) or len(fits) == 1 for fits in paths.fits):
            return np.nan
        return float(1 - sum(fit.score for fit in paths.chosen) / (sum(fits[0].score for fits in paths.fits) or np.nan))

    def levels(self, wanted: Wanted) -> Floats:
        if given := [name for name in ("tau", "coverage", "above", "below") if getattr(wanted, name) is not None]:
            raise ValueError(
                f"--{given[0]} applies to a model from fsqr fit --distribution. This one has only its fitted levels."
            )
        return np.sort(self.paths.taus)

    def quantiles(self, scored: Scored, taus: Floats) -> Floats:
        return np.sort(scored.scores, axis=1)

    def fitted_quantiles(self, scored: Scored, rearrange: bool) -> Floats:
        """In the order in which the levels were given."""
        ranks = np.argsort(np.argsort(self.paths.taus))
        return np.sort(scored.scores, axis=1)[:, ranks] if rearrange else scored.scores

    def baseline(self, encoded: Floats, taus: Floats, y: Floats | None = None) -> Floats:
        effects = self._fit_baseline(encoded, y) if self.baseline_effects is None else self.baseline_effects
        return np.sort(effects[0] + encoded @ effects[1:], axis=1)

    def centres(self, scored: Scored, y: Floats) -> Floats:
        taus = np.sort(self.paths.taus)
        both = np.array([np.sort(scored.scores, axis=1), Levels.baseline(self, scored.encoded, taus, y)])
        return np.asarray(np.median(both[..., taus == 0.5] if 0.5 in taus else both, axis=2).T)

    def _fit_baseline(self, encoded: Floats, y: Floats | None) -> Floats:
        assert y is not None
        log.warning("This model is too old to hold a baseline, so one is fitted to the rows that are evaluated.")
        known = ~np.isnan(y)
        basis, root = orthonormalise(encoded[known], np.ones(known.sum()), True), np.sqrt(known.sum())
        fits = [solve_unpenalized(basis.rows / root, y[known], tau) / root for tau in self.paths.taus]
        return basis.to_original @ np.transpose(fits)

    def predictions(self, scored: Scored, wanted: Wanted) -> dict[str, Floats]:
        return dict(zip(self.scores.names, self.fitted_quantiles(scored, wanted.rearrange).T, strict=True))

    def facts(self) -> dict[str, str]:
        assert self.lent is not None
        selection = {"hbic": "HBIC", "cv": "cross-validation"}.get(self.paths.selection, "validation")
        own = {
            "Penalty": self.lent["penalty"] + ", refitted without penalty" * bool(self.lent["relax"]),
            "Choice of alpha": selection if len(self.paths.fits[0]) > 1 else "given",
        }
        shared = {"Levels": "share their effects, and differ in their intercepts"} if self.paths.shared else {}
        return super().facts() | own | shared

    def fit_table(self) -> pd.DataFrame:
        paths = self.paths
        rows = [
            {
                "tau": f"{tau:g}",
                "alpha": f"{fit.alpha:.4g}",
                "features": len(fit.support),
                "objective": f"{fit.objective:.6g}",
                "score": f"{fit.score:.6g}",
                "gap": f"{fit.gap:.1e}",
                "converged": "yes" if fit.gap <= paths.tol else "NO",
                "path length": len(fits),
                "iterations": sum(point.n_iter for point in fits),
            }
            for tau, fit, fits in zip(paths.taus, paths.chosen, paths.fits, strict=True)
        ]
        return pd.DataFrame(rows)

    def to_plain(self) -> dict[str, Any]:
        return super().to_plain() | {"own_paths": self.paths.to_plain(), "duals": None}

    @classmethod
    def from_plain(cls, scores: Scores, lent: dict[str, Any] | None, plain: dict[str, Any]) -> Self:
        rebuilt: dict[str, Any] = {"own_paths": Paths.from_plain(plain["own_paths"])}
        return cls(scores, lent, **plain | rebuilt)
