"""What a fit is given."""

from typing import Any, NamedTuple

from .._types import PathLike
from ..data.cohort import Cohort
from ..penalties import Family
from .settings import Settings
from .training import Training


class Resources(NamedTuple):
    """The parameters that decide only how the result is reached."""

    client: Any
    n_blocks: int | None
    n_threads: int | None
    progress: bool | None
    checkpoint: PathLike | None


class Task(NamedTuple):
    """All that decides the result."""

    cohort: Cohort
    training: Training
    settings: Settings
    family: Family
