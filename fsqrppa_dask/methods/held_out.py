"""A fit without one fold, and what it predicts for that fold while X is still loaded."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Floats, Indices
from ..data.covariates import encode, unseen_levels
from ..fitting.task import Around
from ..fitting.trait_fit import TraitFit
from ..models.applying import Scored
from ..models.base import Model, Wanted
from ..models.evaluation import Forecast, Observed
from ..models.survey import Apply
from ..solver.scheduling import Steps, ask


class Held(NamedTuple):
    rows: Indices
    observed: Observed
    covariates: pd.DataFrame


class Predicted(NamedTuple):
    rows: Indices
    taus: Floats
    forecast: Forecast
    columns: dict[str, Floats]


@dataclass(frozen=True)
class HeldOutTask(Around[Predicted]):
    held: Held
    wanted: Wanted

    @property
    def rows(self) -> Indices:
        return np.union1d(self.inner.rows, self.held.rows)

    def finish(self, fit: TraitFit) -> Steps[Predicted]:
        model: Model = yield from self.inner.finish(fit)
        scores, (rows, observed, _), encoded = model.scores, self.held, self._encoded(model)
        values = scores.effects[0] + scores.means @ scores.weights + encoded @ scores.effects[1:]
        if size := len(scores.support):
            request = Apply(scores.support, scores.means, scores.weights, np.empty((size, 0)), np.zeros(size, bool), [])
            values = values + (yield from ask(request)).products.T[fit.study.rows.searchsorted(rows)]
        scored, taus = Scored(values, encoded, np.ones(len(rows), bool)), model.levels(self.wanted)
        return Predicted(rows, taus, Forecast.of(model, scored, observed, taus), model.predictions(scored, self.wanted))

    def _encoded(self, model: Model) -> Floats:
        frame = self.held.covariates.copy()
        for coding in model.scores.codings:
            if (is_new := unseen_levels(frame[coding.name], coding)[0]).any():
                frame[coding.name] = frame[coding.name].mask(is_new)
                warn(f"Some levels of {coding.name!r} lie in one fold alone. There they get the mean effect.")
        return encode(frame, model.scores.codings)
