"""What `DaskFSQR` fits: a path for each level, whose selected points are its scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats
from ..persist.export import level_name
from ..solver.state import Fit
from .fitting import Fitted
from .results import joint_support
from .scores import Scores
from .task import Task


@dataclass(frozen=True)
class Model(Scores):
    taus: Floats
    paths: list[list[Fit]]
    selected: list[int]
    selection: str
    tol: float
    n_passes: int
    baseline: Floats | None = None
    """The `effects` of a model without features. Format 1 has none."""
    owner = "DaskFSQR"

    @staticmethod
    def from_fit(task: Task, fitted: Fitted) -> "Model":
        runs, settings = fitted.runs, task.settings
        own = {
            "taus": settings.taus,
            "paths": _by_level([run.states[0].fits for run in runs]),
            "selected": [run.states[0].selected for run in runs for _ in run.chosen.by_level()],
            "selection": settings.selection,
            "tol": settings.tol,
            "n_passes": fitted.n_passes,
            "baseline": _effects([fit for run in runs for fit in run.paths[0].baseline.by_level()]),
        }
        origin = Scores.fields_of_fit(task, runs[0].paths[0].problem.design, fitted.profile, fitted.predicted)
        return Model(**_with_scores(origin | own))

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> "Model":
        paths = _by_level([[Fit.from_plain(fit, plain["tol"]) for fit in fits] for fits in plain["paths"]])
        return Model(**Scores.fields_of_plain(_with_scores(plain | {"paths": paths})))

    def to_plain(self) -> dict[str, Any]:
        paths = self.paths[:1] if self.shared else self.paths
        derived = Scores.__annotations__
        plain = {name: value for name, value in super().to_plain().items() if name not in derived}
        return plain | {"paths": [[fit._asdict() for fit in fits] for fits in paths]}

    @property
    def shared(self) -> bool:
        return self.paths[0][0].intercepts is not None

    @property
    def chosen(self) -> list[Fit]:
        return [fits[i] for fits, i in zip(self.paths, self.selected, strict=True)]


def _with_scores(fields: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that follow from the paths, which a file therefore does not hold."""
    chosen = [fits[i] for fits, i in zip(fields["paths"], fields["selected"], strict=True)]
    support, weights = joint_support(chosen, len(fields["means"]))
    return fields | {
        "names": [level_name(tau) for tau in fields["taus"]],
        "support": support,
        "weights": weights,
        "effects": _effects(chosen),
        "converged": all(fit.gap <= fields["tol"] for fit in chosen),
    }


def _effects(fits: list[Fit]) -> Floats:
    return np.column_stack([[fit.intercept, *fit.covariate_coef] for fit in fits])


def _by_level(paths: list[list[Fit]]) -> list[list[Fit]]:
    """A shared path becomes one for each level."""
    return [list(fits) for path in paths for fits in zip(*(fit.by_level() for fit in path), strict=True)]
