"""A trait with what is to be made of it, and running one such task from start to end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from .._runtime import progress_bar
from .._types import Indices, PathLike
from ..data.cohort import Cohort
from ..data.matrix import Matrix
from ..engine.base import Resources
from ..engine.memory import trait_bytes
from ..engine.requests import Finish
from ..engine.worker import Needs
from ..penalties import Weighting
from ..solver.scheduling import Steps, ask, run
from .checkpoint import Checkpoint
from .ledger import Ledger, identity
from .settings import Settings
from .study import Study, open_study
from .trait import Trait
from .trait_fit import TraitFit, begin_trait

T = TypeVar("T")


@dataclass(frozen=True)
class Task(ABC, Generic[T]):
    """With X and its weighting, it is all that decides the result."""

    trait: Trait
    settings: Settings

    @property
    @abstractmethod
    def kind(self) -> str:
        """What a checkpoint calls it."""

    @property
    @abstractmethod
    def components(self) -> list[str]:
        """The names of its penalized fits, in the order in which they begin."""

    @property
    def rows(self) -> Indices:
        """Those of X that it needs."""
        return self.trait.rows

    @property
    def particulars(self) -> dict[str, Any]:
        """What decides the result besides its paths, by the names that the user knows."""
        return {}

    @property
    def is_dense(self) -> bool:
        """Whether it works on all features at once."""
        return self.settings.needs is Needs.ALL_COLUMNS or (
            self.settings.l1_ratio == 0 and self.settings.groups is None
        )

    @property
    def n_paths(self) -> int:
        return len(self.components) * len(self.trait.splits)

    def footprint(self, matrix: Matrix) -> float:
        return trait_bytes(matrix, len(self.trait.rows), len(self.trait.splits), len(self.components), self.is_dense)

    @abstractmethod
    def finish(self, fit: TraitFit) -> Steps[T]:
        """From the standardized trait to the result."""

    def ledger(self, cohort: Cohort, weighting: Weighting, folder: PathLike | None) -> Ledger:
        """It is refused here, before X is read, if the folder holds the checkpoint of another task."""
        if folder is None:
            return Ledger(None, [])
        checkpoint = Checkpoint(folder, identity(self.kind, cohort, self.trait, self.settings, weighting))
        return Ledger(
            checkpoint, [(name, split) for name in self.components for split in range(len(self.trait.splits))]
        )

    def steps(self, study: Study, ledger: Ledger) -> Steps[T]:
        fit = yield from begin_trait(study, self.trait, self.settings, ledger)
        result = yield from self.finish(fit)
        ledger.save()
        yield from ask(Finish(ledger.handles))
        return result


@dataclass(frozen=True)
class Around(Task[T]):
    """A task that makes something else of the fits of another."""

    inner: Task[Any]

    @property
    def kind(self) -> str:
        return self.inner.kind

    @property
    def components(self) -> list[str]:
        return self.inner.components

    @property
    def is_dense(self) -> bool:
        return self.inner.is_dense


def run_task(task: Task[T], cohort: Cohort, resources: Resources, checkpoint: PathLike | None = None) -> T:
    settings, weighting = task.settings, task.settings.weighting(cohort)
    ledger = task.ledger(cohort, weighting, checkpoint)
    with (
        open_study(cohort, [task.rows], weighting, settings.needs, resources) as study,
        progress_bar(resources.progress, task.n_paths * settings.path_length, "fitting", "α") as ledger.bar,
    ):
        return run(study.engine, task.steps(study, ledger), ledger.save_if_due, ledger.save)
