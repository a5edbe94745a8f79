"""Split conformalized quantile regression (Romano, Patterson and Candès, 2019), with each tail calibrated."""

import math
import warnings
from fractions import Fraction
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._runtime import warn
from .._types import Floats, Indices, PathLike
from ..data.aligning import as_covariates
from ..data.cohort import Cohort, examples
from ..estimator import DaskFSQR
from ..estimator.seen import RowSketch
from ..estimator.settings import check_taus, is_number
from ..estimator.splits import choose_rows, units_of
from ..estimator.training import Given, response, sample_weights, usable_rows
from ..opening.inputs import as_cohort
from ..persist.model_file import write_model


def tail_of(coverage: float) -> Fraction:
    """The share that may fall on each side, free of binary rounding: 0.8 gives exactly 1/10."""
    if not is_number(coverage) or not 0 < coverage < 1:
        raise ValueError(f"coverage must be strictly between 0 and 1, not {coverage!r}. An 80% interval is 0.8.")
    return (1 - Fraction(float(coverage)).limit_denominator(10**9)) / 2


def conformal_rank(n_rows: int, coverage: float) -> int:
    """⌈(n + 1)(1 − tail)⌉: a new score exceeds the one of this rank with probability at most `tail`."""
    tail = tail_of(coverage)
    if (rank := math.ceil((n_rows + 1) * (1 - tail))) > n_rows:
        raise ValueError(
            f"Coverage {coverage:g} needs at least {math.ceil(1 / tail) - 1} calibration rows, and there are {n_rows}. "
            "Raise calibration, or lower coverage."
        )
    return rank


def corrections(y: Floats, lower: Floats, upper: Floats, coverage: float) -> Floats:
    """What to add to the lower and to the upper bound."""
    rank = conformal_rank(len(y), coverage)
    return np.array([-np.sort(lower - y)[rank - 1], np.sort(y - upper)[rank - 1]])


def interval_metrics(y: ArrayLike, intervals: ArrayLike, coverage: float) -> pd.Series:
    """How (n, 2) `intervals` do on the rows where `y` is known.

    Gives `coverage`, the shares `below` and `above`, the mean `width`, the pinball losses of the bounds at the levels
    that a central interval of nominal `coverage` has (`pinball_lower`, `pinball_upper`), and `n`.
    """
    values, bounds, tail = np.asarray(y, float), np.asarray(intervals, float), float(tail_of(coverage))
    if values.ndim != 1 or bounds.shape != (len(values), 2) or np.isnan(values).all():
        raise ValueError(
            "Give n values, some of them known, and (n, 2) intervals; "
            f"the shapes are {values.shape} and {bounds.shape}."
        )
    residuals = (values[:, None] - bounds)[~np.isnan(values)]
    if count := np.count_nonzero(np.isnan(residuals).any(axis=1)):
        raise ValueError(f"{count} rows have a value but a missing bound. Leave those rows out.")
    below, above, levels = residuals[:, 0] < 0, residuals[:, 1] > 0, np.array([tail, 1 - tail])
    losses = np.maximum(levels * residuals, (levels - 1) * residuals).mean(axis=0)
    return pd.Series(
        {
            "coverage": np.mean(~below & ~above),
            "below": below.mean(),
            "above": above.mean(),
            "width": np.mean(residuals[:, 0] - residuals[:, 1]),
            "pinball_lower": losses[0],
            "pinball_upper": losses[1],
            "n": len(residuals),
        }
    )


def estimator_of(model: "DaskFSQR | ConformalInterval") -> DaskFSQR:
    if not isinstance(model, DaskFSQR | ConformalInterval):
        raise TypeError(
            f"This needs a DaskFSQR or a ConformalInterval, which has a path, not a {type(model).__name__}."
        )
    check_is_fitted(model)
    return model.estimator_ if isinstance(model, ConformalInterval) else model


class ConformalInterval(BaseEstimator):
    """Prediction intervals that cover: each tail is missed with probability at most (1 − coverage) / 2.

    That holds on average over people who are exchangeable with the calibration rows, whatever the quality of the fit.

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
        estimator, cohort = self._with_levels(), as_cohort(X)
        values, frame = response(cohort, y), as_covariates(cohort, covariates)
        rows, _ = usable_rows(values, frame, sample_weights(cohort, sample_weight))
        held = self._calibration_rows(cohort, rows, frame, validation, folds)
        conformal_rank(len(held), self.coverage)
        folds = None if estimator.selection == "hbic" else folds  # then the labels have served their purpose
        estimator._fit(cohort, Given(y, frame, sample_weight, validation, folds, withheld=held))
        self.estimator_, self.n_calibration_, self._coverage = estimator, len(held), float(self.coverage)
        # Only calibration rows count here; the others borrow covariates, so that theirs raise no warning.
        is_held = np.isin(np.arange(len(values)), held)
        stand_ins = np.where(is_held, np.arange(len(values)), held[0])
        with warnings.catch_warnings(action="ignore"):  # X cannot differ from itself
            quantiles = estimator._as_fitted(cohort, frame.iloc[stand_ins].reset_index(drop=True))
        bounds = self._bounds(quantiles[held], calibrated=False)
        self._seen = estimator._model.sketch(cohort, np.where(is_held, values, np.nan), quantiles)
        self.corrections_ = corrections(values[held], bounds[:, 0], bounds[:, 1], self.coverage)
        return self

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
        check_is_fitted(self)
        quantiles = self.estimator_.predict(X, covariates, min_overlap=min_overlap, flip_strand=flip_strand)
        return self._bounds(quantiles, calibrated)

    def evaluate(
        self, X: Any, y: Any = None, *, covariates: Any = None, calibrated: bool = True, by: Any = None
    ) -> Any:
        """`interval_metrics` on X, which should be people that `fit` did not see, and what `DaskFSQR.evaluate` adds."""
        check_is_fitted(self)
        test, tail = self.estimator_._assess(X, y, covariates, self._seen), float(tail_of(self._coverage))
        baseline = self._bounds(self.estimator_._baseline(test), calibrated=False)
        return test.judge(np.array([tail, 1 - tail]), self._bounds(test.scores, calibrated), baseline, by)

    def save(self, path: PathLike) -> None:
        """Write a file for `load_model`. A mask of calibration rows is saved as the fraction that it took."""
        check_is_fitted(self)
        taken = self.n_calibration_ / self.estimator_._model.n_rows
        interval = {
            "coverage": self._coverage,
            "calibration": self.calibration if is_number(self.calibration) else taken,
            "corrections": self.corrections_,
            "n_calibration": self.n_calibration_,
            "seen": self._seen,
            "random_state": self.random_state if is_number(self.random_state) else None,
        }
        write_model(path, {"estimator": self.estimator_._to_plain(), "interval": interval})

    @classmethod
    def _from_plain(cls, estimator: DaskFSQR, plain: dict[str, Any]) -> Self:
        interval = cls(clone(estimator), plain["coverage"], plain["calibration"], random_state=plain["random_state"])
        interval.estimator_, interval._coverage = estimator, plain["coverage"]
        interval.corrections_, interval.n_calibration_ = plain["corrections"], plain["n_calibration"]
        interval._seen = RowSketch(*plain.get("seen", ()))
        return interval

    def _bounds(self, quantiles: Floats, calibrated: bool = True) -> Floats:
        """Putting crossed bounds in order only moves each outwards, so neither tail's guarantee suffers."""
        bounds = np.column_stack([quantiles.min(axis=1), quantiles.max(axis=1)])
        return np.sort(bounds + self.corrections_, axis=1) if calibrated else bounds

    def _with_levels(self) -> DaskFSQR:
        tail = tail_of(self.coverage)
        if not isinstance(self.estimator, DaskFSQR):
            raise TypeError(f"estimator must be a DaskFSQR, not {self.estimator!r}.")
        taus = check_taus(self.estimator.tau)
        own = len(taus) > 1
        if not own and taus[0] != 0.5:
            warn(f"The estimator's tau={self.estimator.tau!r} has no effect: coverage sets the two levels.")
        return clone(self.estimator).set_params(tau=self.estimator.tau if own else [float(tail), float(1 - tail)])

    def _calibration_rows(
        self, cohort: Cohort, rows: Indices, covariates: pd.DataFrame, validation: Any, folds: Any
    ) -> Indices:
        if self.calibration is None:
            raise ValueError(
                "calibration must be a fraction or a boolean mask. For uncalibrated intervals, "
                "fit DaskFSQR at two levels."
            )
        drawn, fixed = is_number(self.calibration), validation is not None and not is_number(validation)
        taken = choose_rows(cohort, rows, validation if fixed else None, "validation", None)
        if (units := units_of(cohort, rows, folds)) is not None and drawn:
            taken = np.isin(units, units[taken])
        if drawn:
            rows, units = rows[~taken], None if units is None else units[~taken]
        seed = check_random_state(self.random_state).randint(2**31)  # another draw than that of validation rows
        chosen = choose_rows(cohort, rows, self.calibration, "calibration", seed, units)
        if not drawn and (both := np.count_nonzero(chosen & taken)):
            raise ValueError(
                f"{both} rows are both calibration and validation rows. Selection must not see calibration rows."
            )
        if drawn and units is not None and len(np.unique(units[~chosen])) < self._labels_needed(validation):
            warn(
                f"folds has too few labels ({len(np.unique(units))}) to spare whole ones for calibration, so they are "
                "split, and the interval may cover too few people of other labels. Give more labels, or fewer n_folds."
            )
            chosen, units = choose_rows(cohort, rows, self.calibration, "calibration", seed), None
        for name in covariates.select_dtypes("category"):
            levels = covariates[name].to_numpy()[rows]
            only_here = chosen & ~np.isin(levels, levels[~chosen])
            if only_here.any() and not drawn:
                raise ValueError(
                    f"Covariate {name!r} has {examples(set(levels[only_here]))} only in calibration rows. "
                    "Leave some to train on."
                )
            chosen &= ~only_here if units is None else ~np.isin(units, units[only_here])
        return rows[chosen]

    def _labels_needed(self, validation: Any) -> int:
        """By the estimator's own selection."""
        return 1 if self.estimator.selection == "hbic" else 2 if validation is not None else self.estimator.n_folds or 2
