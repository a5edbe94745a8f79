"""Many tasks on one study: at their home workers if there are any, and otherwise side by side in this process."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._runtime import Remark, collecting, log
from .._types import Indices
from ..data.cohort import Cohort
from ..data.matrix import Outline
from ..data.sex import sex_columns
from ..engine.base import Demand, Engine, Work
from ..engine.requests import Finish
from ..models.base import Model
from ..penalties import Weighting
from ..solver.scheduling import Steps, ask, run, together
from .ledger import Ledger
from .study import Study
from .task import Task

_MOST_BESIDE = 8
"""Traits that share their passes, or one for each thread. More would gain nothing."""
_RARITY_AFAR = 20
"""A home worker's checkpoints go through the driver, so they come that much less often."""


class Outcome(NamedTuple):
    result: Any
    """None after a failure."""
    failure: str | None
    remarks: list[Remark]


@dataclass(eq=False)
class Pending:
    """A task that has been checked. It is planned again when its turn comes, since its arrays are long."""

    name: str
    plan: Callable[[], Task[Any]]
    checkpoint: Path | None

    def begin(self, study: Study) -> tuple[Task[Any], Ledger]:
        task = self.plan()
        return task, task.ledger(study.cohort, study.weighting, self.checkpoint)


def run_tasks(study: Study, tasks: Sequence[Pending], demand: Demand, done: Callable[[str, Outcome], None]) -> None:
    """`done` is called as each ends."""
    left, cohort, engine = dict.fromkeys(tasks), study.cohort, study.engine
    outline = replace(cohort, matrix=Outline(cohort.matrix, len(study.rows)), phenotypes=sex_columns(cohort))
    errands = [_Errand(study, pending) for pending in tasks if len(tasks) > 1]
    for errand, outcome in engine.at_homes(errands, (outline, study.rows, study.weighting), demand):
        del left[errand.pending]
        done(errand.pending.name, _with_features(outcome, cohort.features))
    count = int(max(min(engine.room() // demand.footprint, max(_MOST_BESIDE, engine.threads.count), len(left)), 1))
    streams = engine.column_limit() < cohort.matrix.shape[1]
    study, queue, ledgers = replace(study, n_beside=count if streams else 1), iter(left), set[Ledger]()
    if left:
        log.debug("Fitting %d traits, %d at a time.", len(left), count)
        lanes = together([_one_by_one(study, queue, ledgers, count, done) for _ in range(count)])
        run(engine, lanes, partial(_for_each, Ledger.save_if_due, ledgers), partial(_for_each, Ledger.save, ledgers))


def _for_each(save: Callable[[Ledger], None], ledgers: set[Ledger]) -> None:
    for ledger in ledgers:
        save(ledger)


def _one_by_one(
    study: Study, queue: Iterator[Pending], ledgers: set[Ledger], n_beside: int, done: Callable[[str, Outcome], None]
) -> Steps[None]:
    for pending in queue:
        task, ledger = pending.begin(study)
        if ledger.checkpoint is not None:
            ledger.checkpoint.rarity = n_beside
        ledgers.add(ledger)
        outcome = yield from _attempt(study, task, ledger)
        ledgers.remove(ledger)
        done(pending.name, outcome)


def _attempt(study: Study, task: Task[Any], ledger: Ledger) -> Steps[Outcome]:
    with collecting() as remarks:
        try:
            return Outcome((yield from task.steps(study, ledger)), None, remarks)
        except Exception as error:
            log.debug("The fit of %r failed.", task.trait.name, exc_info=True)
            is_worded = isinstance(error, ValueError | MemoryError) and str(error)
            failure = str(error) if is_worded else f"{error!r}. This may be a fault in fsqr."
    yield from ask(Finish(ledger.handles))
    return Outcome(None, failure, remarks)


class _Errand:
    def __init__(self, study: Study, pending: Pending) -> None:
        self.pending, self._study = pending, study

    def work(self) -> Work:
        task, ledger = self.pending.begin(self._study)
        self._checkpoint = ledger.checkpoint and ledger.checkpoint.writer()
        return partial(_at_home, task, ledger)

    def hear(self, note: Any) -> None:
        assert self._checkpoint is not None
        self._checkpoint.write(note)


def _at_home(
    task: Task[Any], ledger: Ledger, engine: Engine, common: tuple[Cohort, Indices, Weighting],
    tell: Callable[[Any], None] | None,
) -> Outcome:  # fmt: skip
    study = Study(*common, engine)
    if task.footprint(study.cohort.matrix) > engine.room():
        raise MemoryError("It needs more memory than one worker has beside its share of X.")
    if ledger.checkpoint is not None and tell is not None:
        ledger.checkpoint.rarity, ledger.checkpoint.relay = _RARITY_AFAR, lambda state: tell(copy.deepcopy(state))
    try:
        return _with_features(run(engine, _attempt(study, task, ledger), ledger.save_if_due), pd.DataFrame())
    except MemoryError:
        ledger.save()
        engine.run([Finish(ledger.handles)])
        raise


def _with_features(outcome: Outcome, features: pd.DataFrame) -> Outcome:
    """The table of all features stays behind when a model travels."""
    if not isinstance(model := outcome.result, Model):
        return outcome
    return outcome._replace(result=replace(model, scores=replace(model.scores, features=features)))
