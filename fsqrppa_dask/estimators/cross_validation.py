"""The accuracy of an estimator on people whom it has not seen."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._remarks import tell_of_traits
from .._runtime import Remark, collecting, progress_bar, warn
from .._types import Floats, Indices
from .._values import is_count, is_number
from ..data.aligning import as_censoring, as_covariates, as_labels, as_response, response_name
from ..data.cohort import Cohort
from ..fitting.many import Outcome, Pending, run_tasks
from ..fitting.settings import check_resources
from ..fitting.splits import deal_folds, units_of
from ..fitting.study import Study
from ..fitting.task import Task
from ..fitting.trait import Given
from ..fitting.trait_table import TraitTable
from ..fitting.workload import Workload
from ..methods.borrowing import borrowing
from ..methods.held_out import Held, HeldOutTask, Predicted
from ..models.base import Wanted
from ..models.evaluation import Forecast, Observed, families_in, groups_in
from ..models.interval import interval_levels
from ..opening.inputs import as_cohort
from .base import Estimator, check_estimator


class OutOfFold(NamedTuple):
    accuracy: Any
    predictions: pd.DataFrame


def out_of_fold(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    covariates: Any = None,
    folds: Any = None,
    n_folds: int = 5,
    by: Any = None,
    sample_weight: Any = None,
    validation: Any = None,
    censored: Any = None,
    coverage: float | None = None,
    borrow: bool = False,
    random_state: int = 0,
) -> OutOfFold:
    """Predict each person from a whole fit without that person's fold. X is read once for all.

    Parameters
    ----------
    estimator
        A `CalibratedQuantiles`, `DaskFSQR` or `ConformalInterval`. It is not changed.
    X, covariates, sample_weight, validation, censored
        As for its `fit`.
    y
        One trait as for `fit`, or many as for `fit_traits`: a DataFrame or a list of names.
    folds
        Labels, such as families, that stay together here and within each fit. Standard errors allow for them.
    n_folds, random_state
        The number of folds, and the seed that deals them. Fewer labels than that are themselves the folds.
    by, coverage
        As for `evaluate`. `coverage` applies to a distribution.
    borrow
        As for `fit_traits`. A fold is then left out of all the traits.

    Returns
    -------
    `accuracy` is as `evaluate` gives it, and for many traits has their names first in its index. `predictions` has a
    row for each sample of X, with its `fold`, its `observed` value and the columns of ``fsqr predict``. For many traits
    those begin with the trait's name.

    Examples
    --------
    >>> accuracy, predictions = out_of_fold(CalibratedQuantiles(), "cohort.zarr", folds="family_id")  # doctest: +SKIP
    """
    are_names = isinstance(y, list | tuple) and bool(y) and all(isinstance(name, str) for name in y)
    is_many = are_names or isinstance(y, Mapping) or np.ndim(y) == 2
    given = Given(y, covariates, sample_weight, validation, folds, censored=censored)
    estimator, cohort = check_estimator(estimator), as_cohort(X)
    return CrossValidation(estimator, cohort, given, is_many, n_folds, by, coverage, borrow, random_state).run()


class CrossValidation:
    """Making it checks every fit, and `run` reads X."""

    def __init__(
        self, estimator: Estimator[Any], cohort: Cohort, given: Given, is_many: bool, n_folds: int, by: Any,
        coverage: float | None, borrow: bool, random_state: int,
    ) -> None:  # fmt: skip
        self._estimator, self._cohort, self._is_many, self._lent = estimator, cohort, is_many, estimator._lent() or {}
        self._check(n_folds, coverage, borrow)
        self._groups, self._wanted = groups_in(cohort, given.covariates, by), Wanted(coverage=coverage)
        self._frame, self._labels = as_covariates(cohort, given.covariates), given.folds
        self._given = estimator._for_all_traits(cohort, given, borrow)
        self._work, self._traits = Workload(cohort, self._lent.get("checkpoint")), dict[str, tuple[Given, Indices]]()
        self.failed: dict[str, str] = {}
        self._said: dict[str, list[Remark]] = {}
        if is_many:
            others = [given.folds, *(self._groups or ()), *estimator._subgroups()]
            table = TraitTable(cohort, given.y, self._given, others)
            self._traits, self.failed, self._said = dict(table.planned(self._admit)), table.failed, table.said
        else:
            self._traits[response_name(cohort, given.y) or "y"] = self._admit(self._given)
        if not self._traits:
            self._tell(self._said, self.failed)
            raise ValueError("None of the traits can be fitted. The warnings say why.")
        self._rows = np.unique(np.concatenate([rows for _, rows in self._traits.values()]))
        self._fold, units = np.full(cohort.matrix.shape[0], -1), units_of(cohort, self._rows, given.folds)
        count = n_folds if units is None else max(min(n_folds, units.max() + 1), 2)
        self._fold[self._rows] = deal_folds(len(self._rows), units, count, random_state)
        self._folds_of = {name: np.unique(self._fold[rows]).tolist() for name, (_, rows) in self._traits.items()}
        for name, folds in self._folds_of.items():
            for fold in folds:
                try:
                    self._plan(name, fold)
                except ValueError as error:
                    self.failed.setdefault(name, f"Without fold {fold + 1}: {error}")
        self.n_fits = sum(len(folds) for name, folds in self._folds_of.items() if name not in self.failed)
        self._tell(self._said, self.failed)

    def run(self) -> OutOfFold:
        found, late, failed = dict[str, list[Predicted]](), dict[str, list[Remark]](), dict[str, str]()
        resources, borrows = check_resources(self._lent), self._given.has_common_folds

        def done(name: str, outcome: Outcome) -> None:
            late.setdefault(name, []).extend(own for own in outcome.remarks if own not in late[name])
            if outcome.result is None:
                failed[name] = self.failed[name] = str(outcome.failure)
            else:
                found.setdefault(name, []).append(outcome.result)
            bar.update()

        with (
            self._work.study(self._rows, resources) as study,
            progress_bar(resources.progress, self.n_fits * (1 + borrows), "fitting", "folds") as bar,
        ):
            for folds in [[k] for k in range(self._fold.max() + 1)] if borrows else [range(self._fold.max() + 1)]:
                tasks = [task for fold in folds for task in self._tasks(study, fold, bar.update)]
                run_tasks(study, tasks, self._work.demand, done)
        self._tell(late, failed)
        if not (results := {name: self._result(name, found[name]) for name in self._traits if name not in self.failed}):
            raise ValueError("None of the traits could be fitted. The warnings say why.")
        return self._together(results)

    def _check(self, n_folds: int, coverage: float | None, borrow: bool) -> None:
        check_resources(self._lent)
        if not (is_count(n_folds) and n_folds > 1):
            raise ValueError(f"n_folds must be a whole number of at least 2, not {n_folds!r}.")
        if coverage is not None and not hasattr(self._estimator, "predict_quantiles"):
            raise ValueError("coverage applies to CalibratedQuantiles. Other estimators have their own levels.")
        if borrow and not self._is_many:
            raise ValueError("borrow needs several traits. Give them as a list or a DataFrame (--traits).")
        interval_levels(0.8 if coverage is None else coverage)

    def _admit(self, given: Given) -> tuple[Given, Indices]:
        """With plain values, from which a fold can be taken out; and its rows."""
        task = clone(self._estimator)._plan(self._cohort, self._within(given, True))
        self._work.add(task)
        y = pd.Series(as_response(self._cohort, given.y), name=response_name(self._cohort, given.y))
        return given._replace(y=y), task.rows

    def _within(self, given: Given, has_labels: bool) -> Given:
        """A fit gets the labels if it draws rows of its own."""
        lent = self._lent
        chooses = lent.get("selection") != "hbic" and not is_number(lent.get("alpha"))
        draws = chooses or given.validation is not None or hasattr(self._estimator, "estimator")
        return given if has_labels and draws else given._replace(folds=None)

    def _observed(self, name: str) -> Observed:
        y = (given := self._traits[name][0]).y.to_numpy()
        return Observed(y, as_censoring(self._cohort, given.y.name, y, given.censored))

    def _plan(self, name: str, fold: int) -> Task[Any]:
        given, rows = self._traits[name]
        units = units_of(self._cohort, rows[self._fold[rows] != fold], given.folds)
        given = self._within(given, units is not None and bool(units.any()))
        with collecting():
            return clone(self._estimator)._plan(self._cohort, given._replace(y=given.y.mask(self._fold == fold)))

    def _tasks(self, study: Study, fold: int, advance: Callable[[], Any]) -> list[Pending]:
        def held_out(pending: Pending) -> HeldOutTask:
            task, (y, censored), rows = pending.plan(), self._observed(pending.name), self._traits[pending.name][1]
            rows = rows[self._fold[rows] == fold]
            frame = self._frame
            further = {
                own.name: self._cohort.phenotype(own.name) for own in task.trait.codings if own.name not in frame
            }
            held = Held(
                rows,
                Observed(y[rows], None if censored is None else censored[rows]),
                frame.assign(**further).iloc[rows],
            )
            return HeldOutTask(task.trait, task.settings, task, held, self._wanted)

        borrows, checkpoint = self._given.has_common_folds, self._work.checkpoint
        tasks = [
            Pending(name, partial(self._plan, name, fold), checkpoint(f"{name} without {fold + 1}"))
            for name, folds in self._folds_of.items()
            if name not in self.failed and (borrows or fold in folds)
        ]
        if borrows:
            tasks = list(borrowing(study, tasks, self._given, self._work.demand, advance).values())
        return [replace(own, plan=partial(held_out, own)) for own in tasks if fold in self._folds_of[own.name]]

    def _tell(self, said: dict[str, list[Remark]], failed: dict[str, str]) -> None:
        if self._is_many:
            return tell_of_traits(said, failed, "Not cross-validated")
        for reason in failed.values():
            raise ValueError(reason)
        for text, category in (remark for remarks in said.values() for remark in remarks):
            warn(text, category)
        return None

    def _result(self, name: str, parts: list[Predicted]) -> OutOfFold:
        rows, taus = np.concatenate([part.rows for part in parts]), parts[0].taus

        def whole(pieces: list[Floats]) -> Floats:
            values = np.full((len(self._fold), *pieces[0].shape[1:]), np.nan)
            values[rows] = np.concatenate(pieces)
            return values

        tails = [
            np.tile([taus, 1 - taus], (len(part.rows), 1, 1)) if own is None else own.swapaxes(0, 1)
            for part, own in ((part, part.forecast.expected) for part in parts)
        ]
        expected = whole(tails).swapaxes(0, 1) if any(part.forecast.expected is not None for part in parts) else None
        forecast = Forecast._make([*(whole([part.forecast[k] for part in parts]) for k in range(4)), expected])  # type: ignore[misc]
        labels = self._labels
        families = families_in(self._cohort) if labels is None else as_labels(self._cohort, labels, "folds")
        columns = {key: whole([part.columns[key] for part in parts]) for key in parts[0].columns}
        return OutOfFold(
            forecast.judge(taus, self._groups, families), pd.DataFrame({"observed": self._observed(name).y, **columns})
        )

    def _together(self, results: dict[str, OutOfFold]) -> OutOfFold:
        accuracies = {name: own.accuracy for name, own in results.items()}
        if not self._is_many:
            accuracy = accuracies.popitem()[1]
        elif self._groups is None:
            accuracy = pd.DataFrame(accuracies).T.rename_axis("trait")
        else:
            accuracy = pd.concat(accuracies, names=["trait"])
        tables = [own.predictions.add_prefix(f"{name}_" * self._is_many) for name, own in results.items()]
        fold = pd.Series(self._fold + 1, dtype="Int64", name="fold").mask(self._fold < 0)
        predictions, ids = pd.concat([fold, *tables], axis=1), self._cohort.samples.get("sample_id")
        return OutOfFold(accuracy, predictions if ids is None else predictions.set_axis(pd.Index(ids)))
