"""One estimator, fitted to each of a table of traits."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._remarks import tell_of_traits
from .._runtime import Remark, log, progress_bar
from .._types import PathLike
from ..data.cohort import Cohort
from ..data.matrix import glimpse
from ..disk.digests import differences, digest_of_all
from ..fitting.checkpoint import checkpoint_files, holds_checkpoint
from ..fitting.ledger import identity
from ..fitting.many import Outcome, Pending, run_tasks
from ..fitting.settings import check_resources
from ..fitting.task import Task
from ..fitting.trait import Given
from ..fitting.trait_table import TraitTable
from ..fitting.workload import Workload
from ..methods.borrowing import borrowing
from ..models.base import Model
from ..models.folder import Folder, Record
from ..opening.inputs import as_cohort
from .base import Estimator, check_estimator
from .trait_models import TraitModels


def fit_traits(
    estimator: Any,
    X: Any,
    Y: Any = None,
    *,
    covariates: Any = None,
    sample_weight: Any = None,
    folds: Any = None,
    validation: Any = None,
    censored: Any = None,
    out: PathLike | None = None,
    borrow: bool = False,
) -> TraitModels:
    """Fit each of many traits on its own rows, as `estimator` would fit it alone. X is read once for all.

    A trait that cannot be fitted is named in a warning and in the result's `failed`, and the others go on.

    Parameters
    ----------
    estimator
        A `CalibratedQuantiles`, `DaskFSQR` or `ConformalInterval`. It is not changed.
    X, covariates, sample_weight, folds, validation
        As for its `fit`.
    Y
        A DataFrame with a column for each trait; names of the store's columns, or patterns such as "protein_*"; or
        None for all its columns that have no other use in the fit. NaN leaves a row out of that trait alone.
    censored
        For a distribution, as for its `fit`; or a DataFrame with a column for each trait that has censored values.
    out
        A folder in which each model is saved as it finishes, and from which it is read when it is asked for. The same
        call then resumes after any stop, and with more traits fits only the new ones.
    borrow
        Whether each distribution may use the genetic scores of the other traits. That pays for a trait which was
        measured in few of the rows. The models still need only X and the covariates.

    Returns
    -------
    A mapping from each name to a fitted estimator, with `failed`, `summary()` and `save(folder)`.

    Examples
    --------
    >>> models = fit_traits(CalibratedQuantiles(by="sex"), "cohort.zarr", ["ldl", "protein_*"])  # doctest: +SKIP
    >>> models["ldl"].predict_interval("new.zarr")  # doctest: +SKIP
    """
    given = Given(None, covariates, sample_weight, validation, folds, censored=censored)
    return Campaign(check_estimator(estimator), as_cohort(X), Y, given, out, borrow).run()


class Campaign:
    """Making it checks every trait, and `run` reads X."""

    def __init__(
        self, estimator: Estimator[Any], cohort: Cohort, Y: Any, given: Given, out: PathLike | None, borrow: bool
    ) -> None:
        self._estimator, self._cohort, self._lent = clone(estimator), cohort, estimator._lent() or {}
        self._check(out)
        self._given, self._donors = estimator._for_all_traits(cohort, given, borrow), list[Pending]()
        self._folder = None if out is None else Folder.for_writing(out)
        table = self._table = TraitTable(cohort, Y, self._given, [given.folds, *estimator._subgroups()])
        self._names, self._failed, self._said = table.names, table.failed, table.said
        self._glimpse = glimpse(cohort.matrix, cohort.features)
        self.waiting: list[Pending] = []
        self._records: dict[str, Record] = {}
        self._models: dict[str, Model] = {}
        self._identities: dict[str, dict[str, Any]] = {}
        self._rows, self._work = np.zeros(cohort.matrix.shape[0], bool), Workload(cohort, self._lent.get("checkpoint"))
        for name, task in table.planned(self._plan):
            self._admit(name, task)
        for name in self._failed:
            self._refuse_if_saved(name, "values")
        if self._records:
            log.info("%d of the %d traits are in %s already.", len(self._records), len(self._names), out)
        tell_of_traits({pending.name: self._said[pending.name] for pending in self.waiting}, self._failed, "Not fitted")

    def run(self) -> TraitModels:
        if self._folder is not None:
            self._folder.enrol(self._names, self._failed)
        if self.waiting:
            self._fit()
        source = self._models if self._folder is None else self._folder
        return TraitModels(self._names, self._records, self._failed, source, partial(_adopted, self._estimator))

    def _check(self, out: PathLike | None) -> None:
        check_resources(self._lent)
        seeds = [value for name, value in self._estimator.get_params().items() if name.endswith("random_state")]
        if out is not None and any(seed is None for seed in seeds):
            raise ValueError("With out, a fit must draw the same rows when it resumes. Give a number as random_state.")

    def _plan(self, given: Given) -> Task[Model]:
        return clone(self._estimator)._plan(self._cohort, given)

    def _admit(self, name: str, task: Task[Model]) -> None:
        weighting = self._work.weighting(task)
        whole = identity(task.kind, self._cohort, task.trait, task.settings, weighting)
        borrows = self._given.has_common_folds
        whole |= task.particulars | self._glimpse | ({"borrow": True} if borrows else {})
        own = self._identities[name] = digest_of_all(whole)
        if self._folder is not None and (saved := self._folder.record(name)) is not None:
            keys = "borrow", *saved.identity, "censored", "scores"
            if differing := differences(saved.identity, own, keys):
                self._refuse_if_saved(name, differing[0])
            if saved.converged:
                self._records[name] = saved
        if name in self._records and not borrows:
            return
        checkpoint = None if name in self._records else self._work.checkpoint(name)
        if checkpoint and holds_checkpoint(checkpoint):
            task.ledger(self._cohort, weighting, checkpoint)
        pending = Pending(name, partial(self._table.again, name, self._plan), checkpoint)
        self.waiting += [pending] * (name not in self._records)
        self._donors += [pending] * borrows
        self._rows[task.rows] = True
        self._work.add(task)

    def _refuse_if_saved(self, name: str, difference: str) -> None:
        if self._folder is not None:
            self._folder.refuse_if_saved(name, difference)

    def _fit(self) -> None:
        resources, late, failed = check_resources(self._lent), dict[str, list[Remark]](), dict[str, str]()

        def done(name: str, outcome: Outcome) -> None:
            late[name] = outcome.remarks
            if outcome.result is None:
                failed[name] = self._failed[name] = str(outcome.failure)
            else:
                self._keep(name, outcome.result, self._said[name] + outcome.remarks)
            bar.update()

        demand = self._work.demand
        try:
            with (
                self._work.study(np.flatnonzero(self._rows), resources) as study,
                progress_bar(resources.progress, len(self.waiting) + len(self._donors), "fitting", "traits") as bar,
            ):
                rest = borrowing(study, self._donors, self._given, demand, bar.update) if self._donors else {}
                run_tasks(study, [rest.get(own.name, own) for own in self.waiting], demand, done)
        finally:
            if self._folder is not None:
                self._folder.failed |= failed
                self._folder.write_index()
        tell_of_traits(late, failed, "Not fitted")

    def _keep(self, name: str, model: Model, remarks: list[Remark]) -> None:
        converged = model.converged and all(category is not ConvergenceWarning for _, category in remarks)
        sizes, texts = (model.scores.n_samples, len(model.scores.support)), list(dict(remarks))
        record = self._records[name] = Record(*sizes, model.gain, converged, texts, self._identities[name])
        if self._folder is None:
            self._models[name] = model
            return
        self._folder.add(name, model, record)
        if converged and (checkpoint := self._work.checkpoint(name)):
            with suppress(OSError):
                for file in checkpoint_files(checkpoint):
                    file.unlink(missing_ok=True)
                checkpoint.rmdir()


def _adopted(estimator: Estimator[Any], model: Model) -> Estimator[Any]:
    return clone(estimator)._adopt(model)
