"""One estimator, fitted to each of a table of traits."""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._remarks import warn_once_each
from .._runtime import Remark, collecting, log, progress_bar
from .._types import PathLike
from ..data.aligning import as_covariates
from ..data.cohort import Cohort
from ..data.traits import as_traits, censoring_by_trait, check_trait
from ..engine.base import Demand
from ..fitting.checkpoint import checkpoint_files, digest, holds_checkpoint
from ..fitting.ledger import glimpse, identity
from ..fitting.many import Outcome, Pending, run_tasks
from ..fitting.settings import check_resources
from ..fitting.study import open_study
from ..fitting.task import Task
from ..fitting.trait import Given
from ..models.base import Model
from ..models.folder import Folder, Record, hashed_stem
from ..opening.inputs import as_cohort
from .base import Estimator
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

    Returns
    -------
    A mapping from each name to a fitted estimator, with `failed`, `summary()` and `save(folder)`.

    Examples
    --------
    >>> models = fit_traits(CalibratedQuantiles(by="sex"), "cohort.zarr", ["ldl", "protein_*"])  # doctest: +SKIP
    >>> models["ldl"].predict_interval("new.zarr")  # doctest: +SKIP
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be a CalibratedQuantiles, DaskFSQR or ConformalInterval, not {estimator!r}.")
    given = Given(None, covariates, sample_weight, validation, folds, censored=censored)
    return Campaign(estimator, as_cohort(X), Y, given, out).run()


class Campaign:
    """Making it checks every trait, and `run` reads X."""

    def __init__(self, estimator: Estimator[Any], cohort: Cohort, Y: Any, given: Given, out: PathLike | None) -> None:
        self._estimator, self._cohort, self._lent = clone(estimator), cohort, estimator._lent() or {}
        self._check(given, out)
        self._folder = None if out is None else Folder.for_writing(out)
        covariates = as_covariates(cohort, given.covariates)
        traits = as_traits(cohort, Y, [*covariates, *_names_among(getattr(estimator, "by", None), *given[2:])])
        self._names, self._given, self._glimpse = list(traits), given, glimpse(cohort)
        self._censored = censoring_by_trait(cohort, given.censored, self._names)
        self.waiting: list[Pending] = []
        self._records: dict[str, Record] = {}
        self._models: dict[str, Model] = {}
        self._failed: dict[str, str] = {}
        self._said: dict[str, list[Remark]] = {}
        self._identities: dict[str, dict[str, Any]] = {}
        self._rows, self._demand = np.zeros(cohort.matrix.shape[0], bool), Demand(0.0, 0)
        for name, column, task in self._tasks(traits):
            self._admit(name, column, task)
        if self._records:
            log.info("%d of the %d traits are in %s already.", len(self._records), len(traits), out)
        self._tell({pending.name: self._said[pending.name] for pending in self.waiting}, self._failed)

    def run(self) -> TraitModels:
        if self._folder is not None:
            self._folder.failed = {
                name: reason for name, reason in self._folder.failed.items() if name not in self._names
            } | self._failed
            self._folder.enrol(self._names)
        if self.waiting:
            self._fit()
        source = self._models if self._folder is None else self._folder
        return TraitModels(self._names, self._records, self._failed, source, partial(_adopted, self._estimator))

    def _check(self, given: Given, out: PathLike | None) -> None:
        check_resources(self._lent)
        if given.validation is not None and not self._estimator._takes_validation_rows:
            raise ValueError("A distribution makes its own splits, so it takes no validation rows. Leave them out.")
        if given.censored is not None and not self._estimator._allows_for_censoring:
            raise ValueError("Only CalibratedQuantiles allows for censoring. Use that, or leave censored out.")
        seeds = [value for name, value in self._estimator.get_params().items() if name.endswith("random_state")]
        if out is not None and any(seed is None for seed in seeds):
            raise ValueError("With out, a fit must draw the same rows when it resumes. Give a number as random_state.")

    def _plan(self, name: str, column: pd.Series) -> Task[Model]:
        censored = self._given.censored if self._censored is None else self._censored.get(name)
        given = self._given._replace(y=column.rename(name), censored=censored)
        return clone(self._estimator)._plan(self._cohort, given)

    def _tasks(self, traits: dict[str, pd.Series | str]) -> Iterator[tuple[str, pd.Series, Task[Model]]]:
        """If all sound traits fail to plan in the same way, the fault is in the other arguments."""
        errors, n_planned = dict[str, ValueError](), 0
        for name, column in traits.items():
            try:
                check_trait(self._cohort, column)
            except ValueError as error:
                self._failed[name] = str(error)
                continue
            try:
                with collecting() as self._said[name]:
                    task = self._plan(name, column)
            except ValueError as error:
                self._failed[name] = str(error)
                errors.setdefault(str(error), error)
                continue
            if not n_planned:
                self._weighting, self._needs = task.settings.weighting(self._cohort), task.settings.needs
            n_planned += 1
            yield name, column, task
        if not n_planned and len(errors) == 1:
            raise errors.popitem()[1]
        for name in self._failed:
            self._refuse_if_saved(name, "values")

    def _admit(self, name: str, column: pd.Series, task: Task[Model]) -> None:
        whole = identity(task.kind, self._cohort, task.trait, task.settings, self._weighting)
        whole = {key: digest(value) for key, value in (whole | task.particulars | self._glimpse).items()}
        own = self._identities[name] = json.loads(json.dumps(whole, default=np.generic.item))
        if self._folder is not None and (saved := self._folder.record(name)) is not None:
            if differing := [key for key in (*saved.identity, "censored") if own.get(key) != saved.identity.get(key)]:
                self._refuse_if_saved(name, differing[0])
            if saved.converged:
                self._records[name] = saved
                return
        if (checkpoint := self._checkpoint(name)) and holds_checkpoint(checkpoint):
            task.ledger(self._cohort, self._weighting, checkpoint)
        self.waiting.append(Pending(name, partial(self._plan, name, column), checkpoint))
        self._rows[task.rows] = True
        self._demand = Demand._make(map(max, self._demand, (task.footprint(self._cohort.matrix), task.n_paths)))

    def _refuse_if_saved(self, name: str, difference: str) -> None:
        if self._folder is not None and self._folder.record(name):
            raise ValueError(
                f"{self._folder.file(name)} is a model of {name!r} that differs from this fit in: {difference}. "
                "Give another folder, or delete that file to fit the trait again."
            )

    def _checkpoint(self, name: str) -> Path | None:
        if "://" in str(folder := self._lent.get("checkpoint")):
            raise ValueError(f"checkpoint must be a folder on a disk that this process can write, not {folder}.")
        return None if folder is None else Path(folder, hashed_stem(name)).expanduser()

    def _fit(self) -> None:
        resources, late, failed = check_resources(self._lent), dict[str, list[Remark]](), dict[str, str]()

        def done(name: str, outcome: Outcome) -> None:
            late[name] = outcome.remarks
            if outcome.model is None:
                failed[name] = self._failed[name] = str(outcome.failure)
            else:
                self._keep(name, outcome.model, self._said[name] + outcome.remarks)
            bar.update()

        rows = [np.flatnonzero(self._rows)]
        try:
            with (
                open_study(self._cohort, rows, self._weighting, self._needs, resources) as study,
                progress_bar(resources.progress, len(self.waiting), "fitting", "traits") as bar,
            ):
                run_tasks(study, self.waiting, self._demand, done)
        finally:
            if self._folder is not None:
                self._folder.failed |= failed
                self._folder.write_index()
        self._tell(late, failed)

    def _keep(self, name: str, model: Model, remarks: list[Remark]) -> None:
        converged = model.converged and all(category is not ConvergenceWarning for _, category in remarks)
        sizes, texts = (model.scores.n_samples, len(model.scores.support)), list(dict(remarks))
        record = self._records[name] = Record(*sizes, model.gain, converged, texts, self._identities[name])
        if self._folder is None:
            self._models[name] = model
            return
        self._folder.add(name, model, record)
        if converged and (checkpoint := self._checkpoint(name)):
            with suppress(OSError):
                for file in checkpoint_files(checkpoint):
                    file.unlink(missing_ok=True)
                checkpoint.rmdir()

    @staticmethod
    def _tell(remarks: dict[str, list[Remark]], failed: dict[str, str]) -> None:
        warn_once_each({name: [(f"Not fitted. {reason}", UserWarning)] for name, reason in failed.items()})
        warn_once_each(remarks)


def _adopted(estimator: Estimator[Any], model: Model) -> Estimator[Any]:
    return clone(estimator)._adopt(model)


def _names_among(by: Any, *arguments: Any) -> list[str]:
    return [name for name in (*(by if isinstance(by, list | tuple) else [by]), *arguments) if isinstance(name, str)]
