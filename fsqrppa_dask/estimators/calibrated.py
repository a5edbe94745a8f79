"""The estimator of a whole distribution."""

from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._types import Floats, PathLike
from .._values import check_taus, is_number
from ..data.aligning import as_vector
from ..data.cohort import Cohort
from ..fitting.trait import Given
from ..methods.borrowing import with_common_folds
from ..methods.distribution import DistributionTask
from ..methods.distribution_plan import plan_distribution, subgroup_names
from ..methods.recalibrating import recalibrated
from ..models.base import Wanted
from ..models.distribution import Distribution
from ..models.exporting import export_model
from ..models.files import write_model
from ..models.interval import interval_levels
from ..models.published import locate
from .base import Estimator
from .dask_fsqr import DaskFSQR
from .published import score_files


class CalibratedQuantiles(Estimator[Distribution]):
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
        applies to the location. The automatic grid has 25 values unless it sets `n_alphas`.
    by
        Names of covariates or of columns of the store, within whose subgroups the quantiles must hold. They may be
        categories or numbers, and they become covariates.
    random_state
        Seeds the draw of the folds.
    ridge
        Whether a ridge fit joins the location. By default it does beside a plain lasso, unless X is large.
    scale
        Where the formula above holds: on the trait itself ("identity"), its logarithm ("log"), or normal scores of its
        ranks ("rank"), which gives tied values a probability of their own. "auto" takes the ranks for a trait with
        many ties, and else leaves the identity only if the left-out rows clearly ask for it. Every prediction is in
        the trait's own units.
    scores
        Scoring files that `read_score` reads. Each gets the weight that left-out rows support, and the fit adds what
        they miss. The model then holds their weights. They must not have been trained on these people.

    Attributes
    ----------
    scale_
        The name of the scale that was used.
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

    _takes_validation_rows, _allows_for_censoring = False, True

    def __init__(
        self,
        estimator: DaskFSQR | None = None,
        *,
        by: str | list[str] | None = None,
        random_state: int | np.random.RandomState | None = 0,
        ridge: bool | None = None,
        scale: str = "auto",
        scores: Any = None,
    ) -> None:
        self.estimator = estimator
        self.by = by
        self.random_state = random_state
        self.ridge = ridge
        self.scale = scale
        self.scores = scores

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        covariates: Any = None,
        sample_weight: Any = None,
        folds: Any = None,
        censored: Any = None,
    ) -> Self:
        """Takes what `DaskFSQR.fit` takes, and makes its own splits.

        Samples with one label in `folds` stay together, so give families there if the model is for unrelated people.
        Weights apply to calibration too, so the quantiles hold in the population that they describe.

        `censored` is a column's name or a value for each row: 1 if the true value is at least y, −1 if it is at most
        y, and 0 if it is y. By default it is what `<` and `>` said in the table that the trait came from.
        """
        return self._fit(X, Given(y, covariates, sample_weight, None, folds, censored=censored))

    def predict(self, X: Any, covariates: Any = None, *, min_overlap: float = 0.5, flip_strand: bool = False) -> Floats:
        """Each person's median. The arguments are as for `DaskFSQR.predict`."""
        return self.predict_quantiles(X, covariates, tau=0.5, min_overlap=min_overlap, flip_strand=flip_strand)[:, 0]

    def predict_quantiles(
        self, X: Any, covariates: Any = None, *, tau: ArrayLike, min_overlap: float = 0.5, flip_strand: bool = False
    ) -> Floats:
        """A column for each level of `tau`. They never cross. One that the rows cannot support is ±∞, and warns."""
        taus = check_taus(tau)
        return self._fitted().quantiles(self._scored(X, covariates, min_overlap, flip_strand), taus)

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
        cohort = self._open(X, flip_strand)
        low, high = (
            None if value is None else np.float64(value) if is_number(value) else as_vector(cohort, value, name)
            for name, value in (("below", below), ("above", above))
        )
        if low is not None and high is not None and (low > high).any():
            raise ValueError("below must not exceed above: together they give the probability of lying outside them.")
        scored, sides = self._scored(cohort, covariates, min_overlap, False), ((low, False), (high, True))
        return np.sum([self._model.tail(scored, value, upper) for value, upper in sides if value is not None], axis=0)

    def evaluate(
        self,
        X: Any,
        y: Any = None,
        *,
        covariates: Any = None,
        coverage: float = 0.8,
        tau: Any = None,
        by: Any = None,
        censored: Any = None,
    ) -> Any:
        """As `DaskFSQR.evaluate`, for the interval of that `coverage`, or else for the levels `tau`.

        With ties, an interval holds more than its nominal share. The result then also has what the model itself
        expects: `expected_coverage`, `expected_below` and `expected_above`. `censored` is as for `fit`. Such a row
        counts by what the other rows show of the values beyond its limit.
        """
        if tau is not None and coverage != 0.8:
            raise ValueError("Give coverage or tau, not both.")
        return self._evaluate(self._fitted(), X, y, covariates, by, Wanted(tau, coverage), censored)

    def recalibrate(
        self, X: Any, y: Any = None, *, covariates: Any = None, by: Any = None, censored: Any = None,
        min_overlap: float = 0.5, flip_strand: bool = False,
    ) -> "CalibratedQuantiles":  # fmt: skip
        """A new model with the same scores, calibrated on these people of another cohort.

        It moves only what they can support, and says what that was: the centre with 10 people, the width and the
        scores' slopes with 30, and the shape with 1,000. A clear change needs fewer. `by` names subgroups that
        are to get a shape of their own. The other arguments are as for `evaluate` and `predict`.
        """
        cohort, resources = self._open(X, flip_strand), self._resources()
        model = recalibrated(
            self._fitted(), cohort, Given(y, covariates, censored=censored), by, resources, min_overlap
        )
        return copy(self).set_params(by=model.parameters["by"])._adopt(model)

    def selected_features(self) -> pd.DataFrame:
        """The features in the model, with their weights in the `location` and the `spread`.

        `moves` says which sparse fit chose a feature: "location", "spread" or "both". It is "background" for one
        that has only the small weight of the ridge, of a published score or of another trait.
        """
        return self._fitted().selected_features()

    def match_features(self, X: Any, *, flip_strand: bool = False) -> pd.DataFrame:
        """`selected_features`, with the `column` of X that predictions would use (−1: none) and its `status`."""
        return self._fitted().match_features(self._open(X, flip_strand))

    def save(self, path: PathLike) -> None:
        """Write a file for `load_model`. It holds no pickle and no individual's data."""
        write_model(self._fitted(), path)

    def export(
        self, path: PathLike, format: str = "plink", *, ids: str = "name", genome_build: str = "NR"
    ) -> list[Path]:
        """Write the two scores as `DaskFSQR.export` does, and beside them the table of z; return the files.

        With another `scale_` than "identity", or rounding, a further table maps working values to the trait's.
        """
        return export_model(self._fitted(), path, format, ids, genome_build)

    def _lent(self) -> dict[str, Any] | None:
        if self.estimator is not None and not isinstance(self.estimator, DaskFSQR):
            raise TypeError(f"estimator must be a DaskFSQR or None, not {self.estimator!r}.")
        return None if self.estimator is None else self.estimator._lent()

    def _for_all_traits(self, cohort: Cohort, given: Given, borrow: bool = False) -> Given:
        given = super()._for_all_traits(cohort, given)
        given = given._replace(published={file.path: locate(file, cohort) for file in score_files(self.scores)})
        n_folds = (self._lent() or {}).get("n_folds")
        return with_common_folds(cohort, given, n_folds, self.random_state) if borrow else given

    def _subgroups(self) -> list[str]:
        return subgroup_names(self.by)

    def _plan(self, cohort: Cohort, given: Given) -> DistributionTask:
        return plan_distribution(self._lent(), cohort, given, self.by, self.ridge, self.scale, self.random_state)

    def _adopt(self, model: Distribution) -> Self:
        self._model, scores, self.components_ = model, model.scores, model.component_table()
        self.dual_gap_, self.converged_ = float(self.components_["gap"].max()), model.converged
        self.n_features_in_, self.set_aside_ = scores.n_features, scores.set_aside
        self.n_samples_, self.n_calibration_, self.dropped_ = scores.n_samples, model.n_calibration, scores.dropped
        self.scale_ = model.scale.name
        return self
