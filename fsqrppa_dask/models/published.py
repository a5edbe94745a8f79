"""A published score, with its variants found in a cohort."""

from collections.abc import Sequence
from dataclasses import dataclass
from threading import Lock
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Floats, Indices
from ..blocks import Block
from ..data import matching
from ..data.chromosomes import lies_on
from ..data.cohort import Cohort
from ..engine.requests import ColumnRequest
from ..engine.worker import Worker
from ..tables.score_files import ScoreFile
from .applying import lost_features, note_what_cannot_be_checked


class Placed(NamedTuple):
    """Scores as sums over ascending `columns` of a cohort."""

    names: list[str]
    columns: Indices
    weights: Floats
    """A column for each name."""
    constants: Floats
    """What the alleles add that X does not count."""


def match(file: ScoreFile, cohort: Cohort, flip_strand: bool = False) -> pd.DataFrame:
    """Its variants in the spelling that finds the most, each with its `column` and `status`."""
    if "allele" not in cohort.features:
        raise ValueError(
            f"{cohort.origin or 'X'} does not name its variants' alleles, so {file.path} cannot be applied to it. Give "
            "genotype files, or a store that was made of some."
        )
    every, found = np.arange(len(file.weights)), []
    for variants in file.spellings:
        theirs = matching.on_our_strand(variants, every, cohort.features) if flip_strand else cohort.features
        found.append(variants.join(matching.match_features(variants, every, theirs)))
        if (found[-1]["column"] >= 0).mean() > 0.5:
            break
    return max(found, key=lambda table: (table["column"] >= 0).sum())


def locate(file: ScoreFile, cohort: Cohort, min_overlap: float = 0.5, flip_strand: bool = False) -> Placed:
    """On Y and MT plink2 counts one copy where X has two."""
    matches = match(file, cohort, flip_strand)
    try:
        lost = lost_features(matches["feature_id"].to_numpy(), matches, min_overlap, "the score's", "add nothing")
    except ValueError as error:
        raise ValueError(f"{file.path}: {error}") from None
    for finding in filter(None, [lost, matching.review_positions(matches, matches, cohort.features)]):
        warn(f"{file.path}: {finding}")
    note_what_cannot_be_checked(matches, cohort, matches)
    kept = np.flatnonzero(matches["column"] >= 0)
    found, is_flipped = matches["column"].to_numpy()[kept], (matches["status"] == matching.FLIPPED).to_numpy()[kept]
    is_haploid = lies_on(cohort.features, "Y", found) | lies_on(cohort.features, "MT", found)
    weights = file.weights[kept] / np.where(is_haploid, 2, 1)[:, None]
    columns, places = np.unique(found, return_inverse=True)
    np.add.at(
        summed := np.zeros((len(columns), len(file.names))), places, np.where(is_flipped[:, None], -weights, weights)
    )
    return Placed(file.names, columns, summed, cohort.ploidy * weights[is_flipped].sum(axis=0))


@dataclass(eq=False)
class Sum(ColumnRequest[Floats]):
    """A row for each column of `weights`, over the loaded rows. A missing value counts as their mean."""

    weights: Floats
    is_pass = True

    def part(self, positions: Indices) -> "Sum":
        return Sum(self.columns[positions], self.weights[positions])

    def run(self, worker: Worker) -> Floats:
        total, lock = [np.zeros(1)], Lock()

        def of_block(whole: Block, slots: Indices, at: Indices) -> None:
            block, cols = whole.take(slots), np.arange(len(slots))
            mean = block.moments(np.ones(block.n_rows))[0]
            own = np.zeros((self.weights.shape[1], block.n_rows))
            for k in np.flatnonzero(self.weights[at].any(axis=0)):
                own[k] = block.combine(cols, mean, self.weights[at, k]) + mean @ self.weights[at, k]
            with lock:
                total[0] = total[0] + own

        worker.columns.visit(self.columns, of_block)
        return total[0]

    def merge(self, replies: Sequence[Floats], positions: Sequence[Indices]) -> Floats:
        return np.asarray(sum(replies))
