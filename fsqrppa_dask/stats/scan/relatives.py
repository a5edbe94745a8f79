"""Whatever a user gives as `loco`, and the offsets that each trait gets from it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._runtime import Remark, log, progress_bar, warn
from ..._types import Indices
from ...data.chromosomes import comparable_chromosomes
from ...data.cohort import Cohort, examples
from ...data.views import subset
from ...engine.base import Demand, Resources
from ...opening.inputs import as_cohort, names_files
from .regenie import RegenieScores, is_regenie
from .saved_offsets import SavedScores, is_saved, places_of, require
from .scanner import UNPLACED, Offsets, Scanner

if TYPE_CHECKING:
    from .offsets import OffsetsTask

Done = Callable[[str, Offsets | str, list[Remark]], None]
"""Is told a trait's name, its offsets or why it has none, and what was said on the way."""


class Relatives:
    """`cohort` is X, and `tested` the part of it that needs offsets; None stands for any chromosome."""

    def __init__(self, loco: Any, cohort: Cohort, tested: Cohort | None, random_state: Any) -> None:
        self._cohort, self._random_state = cohort, random_state
        self._saved: SavedScores | RegenieScores | None = None
        self.source: Cohort | None = None
        """The variants that scores are to be fitted on."""
        self.note: Any = not (loco is None or loco is False or loco is np.False_)
        if not self.note:
            return
        self._wanted = None if tested is None else list(_chromosomes_of(tested).unique())
        if names_files(loco):
            paths = list(
                map(os.path.abspath, map(os.path.expanduser, loco if isinstance(loco, list | tuple) else [loco]))
            )
            self.note = paths if isinstance(loco, list | tuple) else paths[0]
            if kinds := [
                kind for kind, says in ((SavedScores, is_saved), (RegenieScores, is_regenie)) if any(map(says, paths))
            ]:
                if len(paths) > 1:
                    raise ValueError("loco takes one file of saved scores, and nothing beside it.")
                self._saved = kinds[0](paths[0], cohort)
                _warn_of_other_names(self._wanted or [], self._saved.chromosomes)
                return
        from .offsets import Genome  # and with it the whole solver

        self.source = cohort if loco is True or loco is np.True_ else as_cohort(loco)
        self._places = np.arange(cohort.matrix.shape[0])
        if self.source is not cohort:
            _compare_chromosomes(cohort, self.source)
            self._places = places_of(cohort, self.source.samples)
        self._genome = Genome(_chromosomes_of(self.source), self._wanted)

    def look_up(self, scanner: Scanner) -> None:
        """Give it its saved offsets, or make sure that they can be fitted."""
        if self._saved is not None:
            scanner.offsets = self._saved.offsets(scanner, self._wanted or [])
        elif self.source is not None:
            require(self._cohort, scanner.trait.rows, self._places[scanner.trait.rows], "loco")

    def allow_for_one(self, scanner: Scanner, resources: Resources) -> None:
        if scanner.offsets is None:
            self.look_up(scanner)
        if self.source is not None:
            from ...fitting.task import run_task

            rows = scanner.trait.rows
            scanner.offsets = run_task(self._task(lambda: scanner, rows), self._source_for(rows), resources)
        if scanner.offsets is not None and scanner.offsets.absorbed:
            share = 100 * scanner.offsets.absorbed
            log.info("The polygenic scores take up about %.0f%% of an effect, which is added back.", share)

    def fit_all(
        self, scanners: Mapping[str, Callable[[], Scanner]], rows: Indices, resources: Resources, done: Done
    ) -> None:
        """On one study of the source. `rows` are all that any of them has."""
        from ...fitting.many import Outcome, Pending, run_tasks
        from ...fitting.study import open_study

        def tell(name: str, outcome: Outcome) -> None:
            done(name, str(outcome.failure) if outcome.result is None else outcome.result, outcome.remarks)
            bar.update()

        source, waiting = (
            self._source_for(rows),
            [Pending(name, partial(self._task, own, rows), None) for name, own in scanners.items()],
        )
        first = waiting[0].plan()
        demand = Demand(3 * first.footprint(source.matrix) * len(rows) / len(first.rows), first.n_paths)
        weighting, loaded = first.settings.weighting(source), [np.arange(len(rows))]
        with (
            open_study(source, loaded, weighting, first.settings.needs, resources) as study,
            progress_bar(resources.progress, len(waiting), "fitting scores", "traits") as bar,
        ):
            run_tasks(study, waiting, demand, tell)

    def _source_for(self, rows: Indices) -> Cohort:
        """With those people of X, in their order there."""
        assert self.source is not None
        return subset(self.source, self._places[rows], np.arange(self.source.matrix.shape[1]))

    def _task(self, scanner_of: Callable[[], Scanner], rows: Indices) -> "OffsetsTask":
        scanner = scanner_of()
        trait = replace(scanner.trait, rows=rows.searchsorted(scanner.trait.rows), y=scanner.expected, censored=None)
        return self._genome.task(trait, self._random_state)


def _chromosomes_of(cohort: Cohort) -> pd.Series:
    if "chromosome" not in cohort.features:
        raise ValueError(f"loco needs each variant's chromosome, and {cohort.origin or 'X'} has none. Leave it out.")
    return comparable_chromosomes(cohort.features)


def _compare_chromosomes(scanned: Cohort, other: Cohort) -> None:
    """A chromosome that `other` has under another name would stay in its own offset, and lose its signal."""
    ours, theirs = _chromosomes_of(scanned), _chromosomes_of(other)
    absent, unknown = ~ours.isin([*theirs.unique(), UNPLACED]), ~theirs.isin([*ours.unique(), UNPLACED])
    if (
        absent.any()
        and scanned.features["feature_id"][absent].isin(set(other.features["feature_id"][unknown]) - {"."}).any()
    ):
        named = _named(ours[absent].unique(), theirs[unknown].unique())
        raise ValueError(f"{named}, with the same variants. Name the chromosomes alike in both.")
    _warn_of_other_names(list(ours.unique()), list(theirs.unique()))


def _warn_of_other_names(ours: list[str], theirs: list[str]) -> None:
    absent = [name for name in ours if name not in (*theirs, UNPLACED, "X", "Y", "MT")]
    if absent and (unknown := [name for name in theirs if name not in (*ours, UNPLACED)]):
        warn(
            f"{_named(absent, unknown)}. If those are the same, name them alike, or the offsets will hide "
            "their effects."
        )


def _named(absent: Any, unknown: Any) -> str:
    return f"loco has no chromosome {examples(absent)}, but has {examples(unknown)}"
