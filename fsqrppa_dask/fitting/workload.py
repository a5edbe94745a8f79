"""What the tasks of one study need between them, noted while each is checked."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from .._types import Indices, PathLike
from ..data.cohort import Cohort
from ..engine.base import Demand, Resources
from ..penalties import Weighting
from ..tables.trait_folder import hashed_stem
from .checkpoint import local_folder
from .study import Study, open_study
from .task import Task


class Workload:
    """The tasks have the same penalty. `checkpoints` is the folder in which each gets its own."""

    def __init__(self, cohort: Cohort, checkpoints: PathLike | None) -> None:
        self._cohort, self.demand = cohort, Demand(0.0, 0)
        self._checkpoints = None if checkpoints is None else local_folder(checkpoints)
        self._weighting: Weighting | None = None

    def weighting(self, task: Task[Any]) -> Weighting:
        if self._weighting is None:
            self._weighting = task.settings.weighting(self._cohort)
        return self._weighting

    def add(self, task: Task[Any]) -> None:
        self._shared = self.weighting(task), task.settings.needs
        self.demand = Demand._make(map(max, self.demand, (task.footprint(self._cohort.matrix), task.n_paths)))

    def checkpoint(self, name: str) -> Path | None:
        return self._checkpoints and self._checkpoints / hashed_stem(name)

    def study(self, rows: Indices, resources: Resources) -> AbstractContextManager[Study]:
        return open_study(self._cohort, [rows], *self._shared, resources)
