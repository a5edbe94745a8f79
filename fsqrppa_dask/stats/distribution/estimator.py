"""The estimator."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..._runtime import log, warn
from ..._types import Floats, PathLike
from ...data.aligning import as_vector
from ...estimator import DaskFSQR
from ...estimator.advice import warn_of_ties
from ...estimator.applying import apply
from ...estimator.evaluation import Assessment
from ...estimator.exporting import export_model
from ...estimator.settings import USUAL_N_ALPHAS, Default, check_taus, is_number
from ...estimator.task import Resources
from ...estimator.training import Given
from ...opening.inputs import as_cohort
from ...persist.export import beside
from ...persist.model_file import plain_parameters, restored_parameters, write_model
from ...tables.output import table_text, write_text
from ..conformal import tail_of
from .crossfit import fit_distribution
from .model import Component, Distribution
from .planning import by_names, plan_task, wants_ridge

_COARSE = 0.025
"""Rows that support no smaller tail than this cannot give a 95% interval."""


class CalibratedQuantiles(BaseEstimator):
    """A whole predictive distribution for each person, with nothing to tune.

    The quantile at τ is ``location + z(τ) × (spread + √(spread² + 1))``. The location and the spread are linear scores
    of the features and covariates, from penalized fits whose levels share their effects. z is calibrated on residuals
    of rows that those fits left out. Quantiles, intervals and tail probabilities all come from this one distribution.

    On those left-out rows, each quantile has its nominal share below it in every subgroup, to within a few rows. For
    new people like them that holds approximately, on average within a subgroup, and not for each person. Where a
    strict finite-sample bound matters more than sharpness, use `ConformalInterval`.

    Parameters
    ----------
    estimator
        A `DaskFSQR` that lends its penalty, `n_folds`, `tol`, client, checkpoint and the like. Its `alpha`, if any,
        applies to the location.
    by
        Names of covariates or of columns of the store, within whose subgroups the quantiles must hold. They may be
        categories or numbers, and they become covariates.
    random_state
        Seeds the draw of the folds.
    ridge
        Whether a ridge fit joins the location. By default it does beside a plain lasso, unless X is large.

    Attributes
    ----------
    components_
        A DataFrame of the penalized fits: their α, size, weight in their score, and duality gap.
    dual_gap_, converged_
        The largest of those gaps; and whether it is at most `tol`, and the scores' weights were found too.
    n_samples_, n_calibration_, dropped_
        Rows that were fitted, those among them that also calibrate, and how many were left out for each reason.
    set_aside_
        Columns of X that were almost constant, and were therefore held at zero.

    Examples
    --------
    >>> model = CalibratedQuantiles(by="sex").fit("cohort.zarr")  # doctest: +SKIP
    >>> model.predict_interval("new.zarr", coverage=0.9)  # doctest: +SKIP
    >>> model.predict_tail("new.zarr", above=190)  # doctest: +SKIP
    """

    def __init__(
        self,
        estimator: DaskFSQR | None = None,
        *,
        by: str | list[str] | None = None,
        random_state: int | np.random.RandomState | None = 0,
        ridge: bool | None = None,
    ) -> None:
        self.estimator = estimator
        self.by = by
        self.random_state = random_state
        self.ridge = ridge

    def fit(
        self, X: Any, y: Any = None, *, covariates: Any = None, sample_weight: Any = None, folds: Any = None
    ) -> Self:
        """Takes what `DaskFSQR.fit` takes, and makes its own splits.

        Samples with one label in `folds` stay together, so give families there if the model is for unrelated people.
        Weights apply to calibration too, so the quantiles hold in the population that they describe.
        """
        by, given = by_names(self.by), Given(y, covariates, sample_weight, None, folds)
        task, resources = plan_task(self._lender(), as_cohort(X), given, by, self.random_state), self._resources()
        warn_of_ties(task)
        self._adopt(fit_distribution(task, resources, by, wants_ridge(self.ridge, task)))
        least = self._model.calibration.least_tail(task.training.covariates)
        if count := np.count_nonzero(least > _COARSE):
            warn(
                f"{count} of the {len(least)} samples are in a cohort or subgroup too small for a 95% interval. "
                f"Quantiles nearer than {least.max():.2g} to 0 or 1 can be infinite there. Merge small subgroups."
            )
        return self

    def predict(self, X: Any, covariates: Any = None, *, min_overlap: float = 0.5, flip_strand: bool = False) -> Floats:
        """Each person's median. The arguments are as for `DaskFSQR.predict`."""
        return self.predict_quantiles(X, covariates, tau=0.5, min_overlap=min_overlap, flip_strand=flip_strand)[:, 0]

    def predict_quantiles(
        self, X: Any, covariates: Any = None, *, tau: ArrayLike, min_overlap: float = 0.5, flip_strand: bool = False
    ) -> Floats:
        """A column for each level of `tau`. They never cross. One that the rows cannot support is ±∞, and warns."""
        taus = check_taus(tau)
        return self._quantiles(*self._scores(self._fitted().open(X, flip_strand), covariates, min_overlap), taus)

    def predict_interval(
        self,
        X: Any,
        covariates: Any = None,
        *,
        coverage: float = 0.8,
        min_overlap: float = 0.5,
        flip_strand: bool = False,
    ) -> Floats:
        """The lower and upper bound of the central interval that holds the share `coverage` of people."""
        return self.predict_quantiles(
            X, covariates, tau=interval_levels(coverage), min_overlap=min_overlap, flip_strand=flip_strand
        )

    def predict_tail(
        self,
        X: Any,
        covariates: Any = None,
        *,
        above: Any = None,
        below: Any = None,
        min_overlap: float = 0.5,
        flip_strand: bool = False,
    ) -> Floats:
        """The probability of lying `above` a value, or `below` one, or with both in either tail.

        A threshold is a number, or one for each sample. Rows cannot show a tail of less than 1 / (their number + 1),
        so that is the least probability that is returned: read it as "at most".
        """
        if above is None and below is None:
            raise ValueError("Give a threshold, as above=190 or below=150.")
        cohort = self._fitted().open(X, flip_strand)
        low, high = (
            None if value is None else np.float64(value) if is_number(value) else as_vector(cohort, value, name)
            for name, value in (("below", below), ("above", above))
        )
        if low is not None and high is not None and (low > high).any():
            raise ValueError("below must not exceed above: together they give the probability of lying outside them.")
        scores, encoded = self._scores(cohort, covariates, min_overlap)
        tails = [
            self._tail(scores, encoded, value, upper)
            for value, upper in ((low, False), (high, True))
            if value is not None
        ]
        return np.sum(tails, axis=0)

    def evaluate(
        self, X: Any, y: Any = None, *, covariates: Any = None, coverage: float = 0.8, tau: Any = None, by: Any = None
    ) -> Any:
        """As `DaskFSQR.evaluate`, for the interval of that `coverage`, or else for the levels `tau`."""
        if tau is not None and coverage != 0.8:
            raise ValueError("Give coverage or tau, not both.")
        taus = interval_levels(coverage) if tau is None else np.sort(check_taus(tau))
        return self._judge(Assessment.of(self._fitted(), X, y, covariates, self._resources()), taus, by)

    def selected_features(self) -> pd.DataFrame:
        """The features in the model, with their weights in the `location` and the `spread`.

        `moves` says which sparse fit chose a feature: "location", "spread" or "both". It is "background" for one
        that has only the small weight of the ridge.
        """
        kinds = np.array(["background", "location", "spread", "both"], object)
        return self._fitted().selected_features().assign(moves=kinds[self._model.selected @ np.array([1, 2])])

    def match_features(self, X: Any, *, flip_strand: bool = False) -> pd.DataFrame:
        """`selected_features`, with the `column` of X that predictions would use (−1: none) and its `status`."""
        return self.selected_features().join(self._model.match(self._model.open(X, flip_strand), self._model.support))

    def save(self, path: PathLike) -> None:
        """Write a file for `load_model`. It holds no pickle and no individual's data."""
        plain = {
            "model": self._fitted().to_plain(),
            "n_alphas_given": not isinstance(self._lender().n_alphas, Default),
            "estimator": None if self.estimator is None else plain_parameters(self.estimator.get_params()),
            "random_state": self.random_state if is_number(self.random_state) else None,
            "by": self.by,
            "ridge": self.ridge,
        }
        write_model(path, {"distribution": plain})

    def export(
        self, path: PathLike, format: str = "plink", *, ids: str = "name", genome_build: str = "NR"
    ) -> list[Path]:
        """Write the two scores as `DaskFSQR.export` does, and beside them the table of z; return the files."""
        model = self._fitted()
        mixing = np.array([[1, model.coupling], [0, 1]])
        whole = replace(model, weights=model.weights @ mixing, effects=model.effects @ mixing, coupling=0.0)
        written = export_model(whole, path, format, ids, genome_build)
        write_text(table := beside(path, ".quantiles.tsv"), table_text(model.quantile_table()))
        return [*written, table]

    @classmethod
    def _from_plain(cls, plain: dict[str, Any]) -> Self:
        estimator = None if plain["estimator"] is None else DaskFSQR(**restored_parameters(plain["estimator"]))
        if estimator is not None and estimator.n_alphas == USUAL_N_ALPHAS and not plain.get("n_alphas_given"):
            estimator.n_alphas = USUAL_N_ALPHAS
        model = cls(estimator, by=plain["by"], random_state=plain["random_state"], ridge=plain["ridge"])
        model._adopt(Distribution.from_plain(plain["model"]))
        return model

    def _adopt(self, model: Distribution) -> None:
        self._model, self.components_ = model, pd.DataFrame(model.components, columns=list(Component._fields))
        self.dual_gap_, self.converged_ = float(self.components_["gap"].max()), model.converged
        self.n_features_in_, self.set_aside_ = len(model.means), model.set_aside
        self.n_samples_, self.n_calibration_, self.dropped_ = model.n_samples, model.n_calibration, model.dropped

    def _fitted(self) -> Distribution:
        check_is_fitted(self)
        return self._model

    def _lender(self) -> DaskFSQR:
        if self.estimator is not None and not isinstance(self.estimator, DaskFSQR):
            raise TypeError(f"estimator must be a DaskFSQR or None, not {self.estimator!r}.")
        return DaskFSQR() if self.estimator is None else self.estimator

    def _resources(self) -> Resources:
        return self._lender()._resources()

    def _scores(self, X: Any, covariates: Any, min_overlap: float) -> tuple[Floats, Floats]:
        """The location and the spread, and the encoded covariates."""
        model = self._fitted()
        return apply(model, model.open(X), covariates, min_overlap, self._resources())[:2]

    def _quantiles(self, scores: Floats, encoded: Floats, taus: Floats) -> Floats:
        quantiles = self._model.quantiles(scores, encoded, taus)
        if (infinite := np.isinf(quantiles)).any():
            levels = taus[infinite.any(axis=0)]
            warn(
                f"Too few calibration rows support tau={', '.join(f'{tau:g}' for tau in levels)} for "
                f"{infinite.any(axis=1).sum()} of {len(quantiles)} samples, so those quantiles are infinite. A tail "
                "of t needs 1 / t rows in a subgroup, and none is below 0.0001. Ask for less, or merge subgroups."
            )
        return quantiles

    def _tail(self, scores: Floats, encoded: Floats, threshold: Any, upper: bool) -> Floats:
        level = self._model.level_of(scores, encoded, threshold, inclusive=upper)
        least = self._model.calibration.least_tail(encoded)
        is_bound = np.minimum(level, 1 - level) <= least * (1 + 1e-9)
        if count := np.count_nonzero((least > _COARSE) & is_bound):
            warn(
                f"For {count} samples the threshold lies beyond all the few calibration rows of their subgroup, so "
                "their probabilities are only bounds. Merge small subgroups."
            )
        elif is_bound.all():
            log.warning("The threshold is out of everyone's range, so these are only bounds. Check its units.")
        return np.where(np.isnan(threshold), np.nan, 1 - level if upper else level)

    def _judge(self, test: Assessment, taus: Floats, by: Any) -> Any:
        quantiles = self._quantiles(test.scores, test.encoded, taus)
        return test.judge(taus, quantiles, self._model.baseline(test.encoded, taus), by)


def interval_levels(coverage: float) -> Floats:
    tail = tail_of(coverage)
    return np.array([float(tail), float(1 - tail)])
