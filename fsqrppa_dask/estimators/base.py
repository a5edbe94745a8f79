"""What the three estimators share."""

import warnings
from typing import Any, ClassVar, Generic, Self, TypeVar

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..data.cohort import Cohort
from ..engine.base import Resources
from ..fitting.settings import check_resources
from ..fitting.task import Task, run_task
from ..fitting.trait import Given
from ..models.applying import Scored, apply
from ..models.base import Model, Wanted
from ..models.evaluation import Trial
from ..models.scores import Scores
from ..opening.inputs import as_cohort, names_files

M = TypeVar("M", bound=Model)


class Estimator(BaseEstimator, Generic[M]):
    """A subclass gives the first three methods."""

    _model: M
    _takes_validation_rows: ClassVar[bool] = True
    _allows_for_censoring: ClassVar[bool] = False

    def _lent(self) -> dict[str, Any] | None:
        """The parameters of the `DaskFSQR` that says how to fit, and where."""
        raise NotImplementedError

    def _plan(self, cohort: Cohort, given: Given) -> Task[Model]:
        raise NotImplementedError

    def _adopt(self, model: Any) -> Self:
        """Keep it, and set the fitted attributes."""
        raise NotImplementedError

    def _for_all_traits(self, cohort: Cohort, given: Given, borrow: bool = False) -> Given:
        """Check what does not depend on the trait, and do such work once."""
        if given.validation is not None and not self._takes_validation_rows:
            raise ValueError("A distribution makes its own splits, so it takes no validation rows. Leave them out.")
        if given.censored is not None and not self._allows_for_censoring:
            raise ValueError("Only CalibratedQuantiles allows for censoring. Use that, or leave censored out.")
        if borrow:
            raise ValueError("Only CalibratedQuantiles (--distribution) can borrow from other traits.")
        return given

    def _subgroups(self) -> list[str]:
        """The columns that it is calibrated by, which are no traits."""
        return []

    def _fit(self, X: Any, given: Given) -> Self:
        lent = self._lent() or {}
        resources, cohort = check_resources(lent), as_cohort(X)
        return self._adopt(
            run_task(self._plan(cohort, self._for_all_traits(cohort, given)), cohort, resources, lent.get("checkpoint"))
        )

    def _fitted(self) -> M:
        check_is_fitted(self)
        return self._model

    def _resources(self) -> Resources:
        """For applying the model."""
        return check_resources(self._lent() or {})

    def _open(self, X: Any, flip_strand: bool = False) -> Cohort:
        return open_for(self._fitted().scores, X, flip_strand)

    def _scored(self, X: Any, covariates: Any, min_overlap: float, flip_strand: bool) -> Scored:
        return apply(self._fitted().scores, self._open(X, flip_strand), covariates, self._resources(), min_overlap)

    def _evaluate(
        self, model: Model, X: Any, y: Any, covariates: Any, by: Any, wanted: Wanted, censored: Any = None
    ) -> Any:
        return Trial.of(model, self._open(X), y, covariates, wanted, self._resources(), censored).judge(by)


def check_estimator(estimator: Any) -> Estimator[Any]:
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be a CalibratedQuantiles, DaskFSQR or ConformalInterval, not {estimator!r}.")
    return estimator


def open_for(scores: Scores, X: Any, flip_strand: bool = False) -> Cohort:
    """X, read as in training."""
    if names_files(X):
        from ..opening.sources import open_source

        X = open_source(X, aside=[coding.name for coding in scores.codings], int8_as=scores.int8_as)
    cohort = as_cohort(X, scores.int8_as)
    return scores.on_our_strand(cohort) if flip_strand else cohort


def model_of(fitted: Any) -> Model:
    """That of a fitted estimator, or a model itself."""
    if isinstance(fitted, Model):
        return fitted
    if not isinstance(fitted, Estimator):
        raise TypeError(f"This needs a fitted model of fsqrppa-dask, not a {type(fitted).__name__}.")
    model: Model = fitted._fitted()
    return model


def resources_of(fitted: Any) -> Resources:
    return fitted._resources() if isinstance(fitted, Estimator) else check_resources({})


def check_fit(estimator: Estimator[Any], cohort: Cohort, given: Given) -> None:
    """Fail as `fit` would before it reads X. The warnings are left for the fit to give."""
    with warnings.catch_warnings(action="ignore"):
        estimator._plan(cohort, estimator._for_all_traits(cohort, given)).settings.weighting(cohort)
