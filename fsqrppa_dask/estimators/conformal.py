"""The estimator of conformal intervals."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._types import Floats, PathLike
from ..data.cohort import Cohort
from ..engine.base import Resources
from ..fitting.trait import Given
from ..methods.interval import IntervalTask, plan_interval
from ..models.base import Wanted
from ..models.files import write_model
from ..models.interval import Interval
from .base import Estimator
from .dask_fsqr import DaskFSQR


class ConformalInterval(Estimator[Interval]):
    """Prediction intervals that cover: each tail is missed with probability at most (1 − coverage) / 2.

    That holds on average over people who are exchangeable with the calibration rows, whatever the quality of the fit.
    It takes at least 2 / (1 − coverage) − 1 of them.

    Parameters
    ----------
    estimator
        A `DaskFSQR`, which is cloned and fitted at the levels (1 ∓ coverage) / 2. If its `tau` is a sequence, those
        levels are fitted instead, and the outer two are the bounds.
    coverage
        The share of people that the interval is to cover.
    calibration
        Rows that neither training nor selection sees: a fraction, or a boolean mask.
    random_state
        Seeds the draw of calibration rows.

    Attributes
    ----------
    estimator_
        The fitted model.
    corrections_
        What is added to the lower and to the upper quantile.
    n_calibration_
        The number of calibration rows.

    Examples
    --------
    >>> interval = ConformalInterval(DaskFSQR(n_folds=5), coverage=0.9).fit("cohort.zarr")  # doctest: +SKIP
    >>> interval.predict_interval("new.zarr")  # doctest: +SKIP
    """

    def __init__(
        self,
        estimator: DaskFSQR,
        coverage: float = 0.8,
        calibration: Any = 0.2,
        *,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.estimator = estimator
        self.coverage = coverage
        self.calibration = calibration
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        covariates: Any = None,
        sample_weight: Any = None,
        validation: Any = None,
        folds: Any = None,
    ) -> Self:
        """Takes what `DaskFSQR.fit` takes. Weights apply to training and selection, not to calibration rows.

        Samples with one label in `folds` are all calibration rows, or none is.
        """
        return self._fit(X, Given(y, covariates, sample_weight, validation, folds))

    def predict_interval(
        self,
        X: Any,
        covariates: Any = None,
        *,
        calibrated: bool = True,
        min_overlap: float = 0.5,
        flip_strand: bool = False,
    ) -> Floats:
        """The lower and upper bound for each row. Without `calibrated`, the fitted quantiles themselves."""
        return self._fitted(calibrated).bounds(self._scored(X, covariates, min_overlap, flip_strand))

    def evaluate(
        self, X: Any, y: Any = None, *, covariates: Any = None, calibrated: bool = True, by: Any = None
    ) -> Any:
        """`interval_metrics` on X, which should be people that `fit` did not see, and what `DaskFSQR.evaluate` adds."""
        return self._evaluate(self._fitted(calibrated), X, y, covariates, by, Wanted())

    def save(self, path: PathLike) -> None:
        """Write a file for `load_model`. A mask of calibration rows is saved as the fraction that it took."""
        write_model(self._fitted(), path)

    def _lent(self) -> dict[str, Any]:
        if not isinstance(self.estimator, DaskFSQR):
            raise TypeError(f"estimator must be a DaskFSQR, not {self.estimator!r}.")
        return self.estimator._lent()

    def _plan(self, cohort: Cohort, given: Given) -> IntervalTask:
        lent = self._lent() | {"random_state": clone(self.estimator).random_state}
        return plan_interval(lent, cohort, given, self.coverage, self.calibration, self.random_state)

    def _adopt(self, model: Interval) -> Self:
        assert model.lent is not None
        self.estimator_ = clone(self.estimator).set_params(tau=model.lent["tau"])._adopt(model.uncalibrated())
        self._model, self.corrections_, self.n_calibration_ = model, model.corrections, model.n_calibration
        return self

    def _fitted(self, calibrated: bool = True) -> Interval:
        check_is_fitted(self)
        return replace(self._model, corrections=self.corrections_ if calibrated else np.zeros(2))

    def _resources(self) -> Resources:
        return self.estimator_._resources()
