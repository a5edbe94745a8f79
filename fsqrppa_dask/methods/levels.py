"""A path for each level, or one that all levels share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._types import Floats
from ..data.censoring import warn_of_limits
from ..data.cohort import Cohort
from ..fitting.advice import review_selection, warn_of_shortfall, warn_of_thin_tails, warn_of_ties
from ..fitting.recording import record
from ..fitting.runs import run_paths
from ..fitting.settings import check_settings, of_the_model
from ..fitting.task import Task
from ..fitting.trait import Given, make_trait
from ..fitting.trait_fit import TraitFit
from ..losses import CheckLoss, Loss, SharedLoss
from ..models.base import Model
from ..models.levels import Levels, level_name
from ..models.paths import Paths, by_level, joint_support, unpenalized_effects
from ..solver.scheduling import Steps, together


@dataclass(frozen=True)
class LevelsTask(Task[Model]):
    lent: dict[str, Any]

    @property
    def kind(self) -> str:
        return "DaskFSQR"

    @property
    def components(self) -> list[str]:
        return list(self._losses())

    def _losses(self) -> dict[str, Callable[[Floats], Loss]]:
        if self.settings.shared:
            return {"shared": partial(SharedLoss, self.settings.taus)}
        return {f"tau_{tau!r}": partial(CheckLoss, tau) for tau in self.settings.taus.tolist()}

    def finish(self, fit: TraitFit) -> Steps[Model]:
        return (yield from self.fit_levels(fit))[0]

    def fit_levels(self, fit: TraitFit) -> Steps[tuple[Levels, Floats]]:
        """Also gives the features' part in each level, for all the loaded rows."""
        settings, losses, engine = self.settings, self._losses(), fit.study.engine
        family, passes_before = settings.family(fit.study.weighting), engine.n_passes
        runs = yield from together([run_paths(fit, *named, family, settings, len(losses)) for named in losses.items()])
        for run in runs:
            warn_of_shortfall(run)
            review_selection(run)
        states = [run.states[0] for run in runs for _ in run.chosen.by_level()]
        fits, selected = by_level([run.states[0].fits for run in runs]), [state.selected for state in states]
        paths = Paths(settings.taus, fits, selected, settings.selection, settings.tol, engine.n_passes - passes_before)
        names, effects = [level_name(tau) for tau in settings.taus], unpenalized_effects(paths.chosen)
        scores, of_features = yield from record(fit, self.kind, names, *joint_support(paths.chosen), effects)
        baseline = unpenalized_effects([point for run in runs for point in run.paths[0].baseline.by_level()])
        several = np.ndim(self.lent["tau"]) > 0
        return Levels(scores, self.lent, paths, several, baseline, [state.theta for state in states]), of_features


def plan_levels(params: dict[str, Any], cohort: Cohort, given: Given) -> LevelsTask:
    """`params` are those of a `DaskFSQR`."""
    settings = check_settings(params, given.validation is not None, given.folds is not None)
    trait = make_trait(cohort, given, settings, params["random_state"])
    warn_of_limits(trait.censored, "this fit", "That shrinks the effects, even at levels beyond the limits.")
    warn_of_thin_tails(trait, settings.taus)
    warn_of_ties(trait, cohort.matrix.shape[1])
    return LevelsTask(trait, settings, of_the_model(params))
