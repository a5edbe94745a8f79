"""A published score, to apply by itself."""

from typing import Any

import numpy as np
import pandas as pd

from .._types import Floats, PathLike
from ..data.cohort import Cohort
from ..engine.base import Resources
from ..engine.starting import one_pass, start_engine
from ..fitting.settings import check_resources
from ..models import published
from ..opening.inputs import as_cohort, names_files
from ..opening.sources import open_source
from ..tables.score_files import ScoreFile, read_score_file


def read_score(path: PathLike) -> "PublishedScore":
    """Read a scoring file of the PGS Catalog, plain or harmonized, or one for plink2's --score. It may be gzipped.

    A file for plink2 has a variant's ID, the allele that is counted, and one or more columns of weights. A score
    that is not a plain sum, as with dominant effects or haplotypes, is refused.

    Examples
    --------
    >>> read_score("PGS000115.txt.gz").predict("cohort.bed")  # doctest: +SKIP
    """
    return PublishedScore(read_score_file(path))


class PublishedScore:
    """What `read_score` gives. `CalibratedQuantiles(scores=...)` takes it too.

    Attributes
    ----------
    names
        One for each column of weights.
    """

    def __init__(self, file: ScoreFile) -> None:
        self._file, self.names = file, list(file.names)

    def predict(self, X: Any, *, min_overlap: float = 0.5, flip_strand: bool = False) -> Floats:
        """Each person's sum of alleles times weights, as in plink2; a column for each if there are several `names`.

        A missing call counts as the variant's mean in X. A variant that X lacks adds nothing, and is warned of. The
        arguments are as for `DaskFSQR.predict`.
        """
        values = sums(self._file, _opened(X), check_resources({}), min_overlap, flip_strand)
        return values[:, 0] if len(self.names) == 1 else values

    def match_features(self, X: Any, *, flip_strand: bool = False) -> pd.DataFrame:
        """Its variants and weights, with the `column` of X that `predict` would use (−1: none) and its `status`."""
        return matches_of(self._file, _opened(X), flip_strand)

    def __sklearn_clone__(self) -> "PublishedScore":
        """It never changes, and may be large."""
        return self

    def __repr__(self) -> str:
        return f"<PublishedScore {', '.join(self.names)}: {len(self._file.weights):,} variants>"


def score_files(scores: Any) -> list[ScoreFile]:
    """From the parameter `scores`: a path or what `read_score` gives, or a list of those."""
    given = [] if scores is None else scores if isinstance(scores, list | tuple) else [scores]
    if not all(isinstance(own, PublishedScore) or names_files(own) for own in given):
        raise ValueError(
            "scores must be a list of scoring files. Give scores that are computed already among the covariates."
        )
    return [own._file if isinstance(own, PublishedScore) else read_score_file(own) for own in given]


def _opened(X: Any) -> Cohort:
    return open_source(X) if names_files(X) else as_cohort(X)


def matches_of(file: ScoreFile, cohort: Cohort, flip_strand: bool) -> pd.DataFrame:
    table = published.match(file, cohort, flip_strand)
    weights = pd.DataFrame(file.weights, columns=["weight"] if len(file.names) == 1 else file.names)
    return pd.concat([table.iloc[:, :-2], weights, table.iloc[:, -2:]], axis=1)


def sums(file: ScoreFile, cohort: Cohort, resources: Resources, min_overlap: float, flip_strand: bool) -> Floats:
    _, columns, weights, constants = published.locate(file, cohort, min_overlap, flip_strand)
    if not len(columns):
        return np.zeros((cohort.matrix.shape[0], len(file.names)))
    wanted = np.isin(np.arange(cohort.matrix.shape[1]), columns)
    with start_engine(cohort.matrix, one_pass(cohort.matrix), resources, wanted) as engine:
        return np.asarray(engine.run([published.Sum(columns, weights)])[0].T + constants)
