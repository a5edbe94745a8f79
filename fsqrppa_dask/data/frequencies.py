"""Allele frequencies and missing rates, counted as PLINK does, for any ploidy."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime import log
from .._types import Floats, Indices, Mask
from ..blocks.tally import Tally, tally
from .chromosomes import lies_on
from .cohort import Cohort
from .matrix import Piece
from .parallel import map_pieces
from .sex import maleness
from .views import subset

_EVEN_PLOIDIES = (4, 6, 8)
_TELLING = 20
"""So many homozygotes are not all absent by chance."""


class Counts(NamedTuple):
    """Of some features, among everyone and among the men."""

    columns: Indices
    everyone: Tally
    men: Tally
    n_men: int


def count(cohort: Cohort, rows: Indices, columns: Indices, progress: bool | None) -> Counts:
    """In one pass over that part of X."""
    men, pieces = np.flatnonzero(maleness(cohort)[rows] == 1), subset(cohort, rows, columns).matrix.pieces(None, 1)
    parts = map_pieces(partial(_count_piece, men=men), pieces, "counting", progress)
    everyone, of_men = np.concatenate(parts, axis=2)
    return Counts(columns, Tally(*everyone), Tally(*of_men), len(men))


def _count_piece(piece: Piece, men: Indices) -> Floats:
    block = piece.block(None)
    block = block.take(cols := np.arange(block.n_cols))
    return np.array([tally(block, cols, rows) for rows in (np.arange(block.n_rows), men)])


def missing_rates(cohort: Cohort, counts: Counts) -> Floats:
    """On Y, among the men."""
    on_y = lies_on(cohort.features, "Y", counts.columns) & (counts.n_men > 0)
    return 1 - np.where(on_y, counts.men.n / max(counts.n_men, 1), counts.everyone.n / cohort.matrix.shape[0])


def frequencies(cohort: Cohort, counts: Counts, low: float, high: float) -> Floats:
    """Of the allele whose homozygote is coded `high`. A man counts once on X, and only men count on Y."""
    everyone, men = counts.everyone, counts.men
    on_x, on_y = (lies_on(cohort.features, name, counts.columns) & (counts.n_men > 0) for name in "XY")
    return (counted_once(everyone.mean, everyone.n, men.mean, men.n, on_x, on_y)[0] - low) / (high - low)


def counted_once(
    mean: Floats, n: Floats, men_mean: Floats, n_men: Floats, on_x: Mask | bool, on_y: Mask | bool
) -> tuple[Floats, Floats]:
    """The mean and the number of the people with a call, where a man is half of one on X and all there is on Y."""
    total = np.where(on_y, men_mean * n_men / 2, mean * n - on_x * men_mean * n_men / 2)
    people = np.where(on_y, n_men / 2, n - on_x * n_men / 2)
    return np.divide(total, people, out=np.full(len(n), np.nan), where=people > 0), people


def homozygote_codes(cohort: Cohort, values: Tally) -> tuple[float, float] | None:
    """The values of the two homozygotes, which a table does not state. None if these are no allele counts."""
    low, high = values.low.min(), values.high.max()
    if "allele" in cohort.features and low >= 0 and high <= cohort.ploidy:
        return 0, cohort.ploidy
    if low >= 0 and high <= 2:
        codes = (
            (0, 1) if values.are_whole and high == 1 and (values.n * values.mean**2).sum() / 4 > _TELLING else (0, 2)
        )
    elif low == -1 and high == 1:
        codes = (-1, 1)
    elif low >= 0 and np.ceil(high) in _EVEN_PLOIDIES and _fills_its_range(values):
        codes = (0, int(np.ceil(high)))
    else:
        return None
    if codes != (0, 2):
        log.warning("X runs from %d to %d, so for maf these are taken to be the two homozygotes.", *codes)
    return codes


def _fills_its_range(values: Tally) -> bool:
    """A code for a missing call stands above calls that are mostly 0, 1 and 2, with a gap between."""
    high = np.ceil(values.high.max())
    return bool((values.mean > 2).any() or ((values.high > 2) & (values.high < high)).any())
