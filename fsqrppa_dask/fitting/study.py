"""X, loaded once for any number of traits."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._types import Indices
from ..data.codes import review_calls
from ..data.cohort import Cohort
from ..engine.base import Engine, Resources
from ..engine.starting import start_engine
from ..engine.worker import Briefing, Needs
from ..penalties import Weighting
from ..solver.standardizing import Rows


@dataclass(frozen=True)
class Study:
    cohort: Cohort
    rows: Indices
    """Those of X that are loaded, ascending."""
    weighting: Weighting
    engine: Engine
    n_beside: int = 1
    """Traits that share the room for streamed columns."""

    def among_loaded(self, rows: Indices) -> Rows:
        """For ascending rows of X."""
        return Rows(len(self.rows), None if len(rows) == len(self.rows) else self.rows.searchsorted(rows))


@contextmanager
def open_study(
    cohort: Cohort, rows: Sequence[Indices], weighting: Weighting, needs: Needs, resources: Resources
) -> Iterator[Study]:
    """With every row that is among any of `rows`."""
    review_calls(cohort)
    (n, p), wanted = cohort.matrix.shape, np.zeros(cohort.matrix.shape[0], bool)
    for own in rows:
        wanted[own] = True
    loaded = np.flatnonzero(wanted)
    briefing = Briefing(p, None if len(loaded) == n else loaded, needs, weighting)
    with start_engine(cohort.matrix, briefing, resources) as engine:
        yield Study(cohort, loaded, weighting, engine)
