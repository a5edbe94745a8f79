"""The one interface to a fitted model. The command line, evaluation, reports and exports use nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from .._types import Floats
from ..data.censoring import warn_of_limits
from ..data.cohort import Cohort
from .applying import Scored
from .paths import Paths
from .scores import Scores
from .seen import RowSketch


class Wanted(NamedTuple):
    """What is asked of a model. By default it gives what it was fitted for."""

    tau: Any = None
    coverage: float | None = None
    above: Sequence[float] | None = None
    below: Sequence[float] | None = None
    rearrange: bool = True


@dataclass(frozen=True)
class Model(ABC):
    scores: Scores
    lent: dict[str, Any] | None
    """The parameters of the `DaskFSQR` behind it, if any, without those that say where it ran."""
    kind: ClassVar[str]
    """What its file calls it."""
    gives_every_level: ClassVar[bool] = False

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @property
    @abstractmethod
    def gain(self) -> float:
        """The share of the pinball loss that the features remove, on rows that the fit left out; NaN if unknown."""

    @property
    def paths(self) -> Paths | None:
        """If its scores are points on paths that it keeps."""
        return None

    @property
    def subgroups(self) -> list[str]:
        """The covariates within which it is calibrated."""
        return []

    @abstractmethod
    def levels(self, wanted: Wanted) -> Floats:
        """The ascending levels at which it is judged. What it cannot give is refused here, before any long work."""

    @abstractmethod
    def quantiles(self, scored: Scored, taus: Floats) -> Floats:
        """A column for each of its `levels`."""

    @abstractmethod
    def baseline(self, encoded: Floats, taus: Floats, y: Floats | None = None) -> Floats:
        """The same from the covariates alone."""

    @abstractmethod
    def centres(self, scored: Scored, y: Floats) -> Floats:
        """Its median or middle level in one column, and that of the covariates alone in another."""

    @abstractmethod
    def predictions(self, scored: Scored, wanted: Wanted) -> dict[str, Floats]:
        """The columns of a table."""

    @abstractmethod
    def fit_table(self) -> pd.DataFrame:
        """A row for each of its penalized fits."""

    def facts(self) -> dict[str, str]:
        scores = self.scores
        aside = f"; {len(scores.set_aside):,} set aside as almost constant" if len(scores.set_aside) else ""
        uses = self._uses_of_rows() | {f"dropped ({reason})": count for reason, count in scores.dropped.items()}
        verb = "selected" if self.paths else "used"  # a ridge uses them all
        return {
            "Response": scores.response or "y",
            "Samples": ", ".join(f"{count:,} {use}" for use, count in uses.items() if count),
            "Features": f"{len(scores.support):,} {verb} of {scores.n_features:,}{aside}",
            "Covariates": ", ".join(coding.name for coding in scores.codings) or "none",
        }

    def _uses_of_rows(self) -> dict[str, int]:
        scores = self.scores
        others = scores.shape[0] - scores.n_samples - sum(scores.dropped.values())
        return {"fitted": scores.n_samples, "for validation": others}

    @property
    def censoring_column(self) -> str | None:
        """The one that said which values were censored, if one was named."""
        return None

    def expected_tails(self, scored: Scored, quantiles: Floats) -> Floats | None:
        """If it has atoms: the probabilities of lying below the quantiles, and those of lying above."""
        return None

    def completed(self, scored: Scored, y: Floats, censored: Floats) -> Floats:
        """Test values to stand for those that are only limits."""
        warn_of_limits(censored[~np.isnan(y)], "this evaluation", "It is wrong for quantiles beyond those limits.")
        return y

    def selected_features(self) -> pd.DataFrame:
        return self.scores.selected_features()

    def match_features(self, cohort: Cohort) -> pd.DataFrame:
        return self.selected_features().join(self.scores.match(cohort, self.scores.support))

    def has_seen(self, cohort: Cohort, rows: RowSketch) -> bool:
        return self.scores.has_seen(cohort, rows)

    def for_export(self) -> tuple[Scores, dict[str, pd.DataFrame]]:
        """The scores that other programs are to sum, and further tables by the ending of their file's name."""
        return self.scores, {}

    def export_facts(self, written: Sequence[Path]) -> dict[str, str]:
        """What to do with those sums."""
        return {}

    def to_plain(self) -> dict[str, Any]:
        """The fields that a subclass adds, as JSON values and numeric arrays."""
        return {field.name: getattr(self, field.name) for field in fields(self)[2:]}

    @classmethod
    @abstractmethod
    def from_plain(cls, scores: Scores, lent: dict[str, Any] | None, plain: dict[str, Any]) -> Self: ...
