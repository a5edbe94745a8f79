"""Matrices made of others: some rows and columns of one, or several side by side."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._types import Array, Indices, Mask
from ..blocks import Block, ColumnBlock
from ..blocks.encodings import DOSAGES, Numbers
from .cohort import N_ALLELES, Cohort, examples, match_ids
from .matrix import Matrix


class Subset(Matrix):
    """`rows` (None for all) of the ascending `columns`."""

    def __init__(self, whole: Matrix, rows: Indices | None, columns: Indices) -> None:
        self._whole, self._rows, self._columns = whole, rows, columns
        self.shape = whole.shape[0] if rows is None else len(rows), len(columns)
        self.grain = max(whole.grain * len(columns) // max(whole.shape[1], 1), 1)
        self.encoding, self.on_disk = whole.encoding, whole.on_disk

    def read(self, start: int, stop: int) -> Array:
        parts = []
        for near in self._neighbours(start, stop):
            values = self._whole.read(int(near[0]), int(near[-1]) + 1)[:, near - near[0]]
            values = (values if isinstance(values, np.ndarray) else values.toarray()).T
            parts.append(values if self._rows is None else values[:, self._rows])
        return np.concatenate(parts).T

    def block(self, start: int, stop: int, rows: Indices | None) -> Block:
        """Genotypes and dosages are not unpacked, if the rows keep their order."""
        own = self._rows
        if not self.encoding.holds_copies or (own is not None and (np.diff(own) <= 0).any()):
            return super().block(start, stop, rows)
        rows = rows if own is None else own if rows is None else own[rows]
        nears = self._neighbours(start, stop)
        return _joined(self._whole.block(int(c[0]), int(c[-1]) + 1, rows).take(c - c[0]) for c in nears)

    def _neighbours(self, start: int, stop: int) -> list[Indices]:
        """Our columns, by the block of the whole matrix that they lie in."""
        columns = self._columns[start:stop]
        return np.split(columns, np.flatnonzero(np.diff(columns // self._whole.width(1))) + 1)

    def narrowed(self, start: int, stop: int) -> tuple[Matrix, int]:
        return Subset(self._whole, self._rows, self._columns[start:stop]), start


class SideBySide(Matrix):
    def __init__(self, parts: Sequence[Matrix]) -> None:
        self._parts, self._starts = parts, np.cumsum([0] + [part.shape[1] for part in parts])
        self.shape = parts[0].shape[0], int(self._starts[-1])
        self.grain = max(part.grain for part in parts)
        self.on_disk, first = all(part.on_disk for part in parts), parts[0].encoding
        self._are_alike = first.holds_copies and all(part.encoding == first for part in parts)
        self.encoding = Numbers(np.result_type(np.float32, *(part.dtype for part in parts)))
        if all(part.encoding.holds_copies for part in parts):
            self.encoding = first if self._are_alike else DOSAGES

    def read(self, start: int, stop: int) -> Array:
        blocks = []
        for part, first, last in self._ranges(start, stop):
            values = part.read(first, last).T
            blocks.append(values if self._are_alike else part.encoding.as_numbers(values).astype(self.dtype))
        return np.concatenate(blocks).T

    def block(self, start: int, stop: int, rows: Indices | None) -> Block:
        if not self._are_alike:
            return super().block(start, stop, rows)
        return _joined(part.block(first, last, rows) for part, first, last in self._ranges(start, stop))

    def _ranges(self, start: int, stop: int) -> Iterator[tuple[Matrix, int, int]]:
        for part, first in zip(self._parts, self._starts.tolist(), strict=False):
            if first < stop and start < first + part.shape[1]:
                yield part, max(start - first, 0), min(stop - first, part.shape[1])


class AsDosages(Matrix):
    """Floats from 0 to 2, which blocks and stores then hold in a byte each."""

    encoding = DOSAGES

    def __init__(self, whole: Matrix) -> None:
        self._whole, self.shape, self.on_disk = whole, whole.shape, whole.on_disk

    def read(self, start: int, stop: int) -> Array:
        values = np.asarray(self._whole.read(start, stop), self.dtype)
        if len(beyond := np.argwhere((values < 0) | (values > 2))):
            row, column = beyond[0]
            raise ValueError(
                f"Only dosages from 0 to 2 can be rounded to a byte, and row {row}, column {start + column} of X holds "
                f"{values[row, column]:g}. Leave out round_dosages (--round-dosages)."
            )
        return values

    def width(self, n_threads: int) -> int:
        return self._whole.width(n_threads)


def _joined(blocks: Iterable[Block]) -> Block:
    first, *others = blocks
    for other in others:
        assert isinstance(first, ColumnBlock)
        assert isinstance(other, ColumnBlock)
        first.extend(other)
    return first


def subset(cohort: Cohort, rows: Indices, columns: Indices) -> Cohort:
    n, p = cohort.matrix.shape
    every_row = np.array_equal(rows, np.arange(n))
    if every_row and len(columns) == p:
        return cohort

    def take(frame: pd.DataFrame, places: Indices) -> pd.DataFrame:
        return frame.iloc[places].reset_index(drop=True) if len(frame.columns) else frame

    matrix = Subset(cohort.matrix, None if every_row else rows, columns)
    return replace(
        cohort,
        matrix=matrix,
        samples=take(cohort.samples, rows),
        features=take(cohort.features, columns),
        phenotypes=take(cohort.phenotypes, rows),
    )


def side_by_side(cohorts: Sequence[Cohort], chosen: Callable[[Cohort], Mask] | None = None) -> Cohort:
    """Sources with the same samples, in any order, or the same among those `chosen`. Phenotypes are the first's."""
    if chosen and not all(cohort.samples.equals(cohorts[0].samples) for cohort in cohorts):
        cohorts = [subset(own, np.flatnonzero(chosen(own)), np.arange(own.matrix.shape[1])) for own in cohorts]
    first, parts = cohorts[0], []
    for cohort in cohorts:
        if not cohort.samples.equals(first.samples) or cohort.matrix.shape[0] != first.matrix.shape[0]:
            ours, theirs = (pd.Index(c.samples.get("sample_id", range(c.matrix.shape[0]))) for c in (first, cohort))
            if len(odd := ours.symmetric_difference(theirs)):
                raise ValueError(
                    f"{first.origin} and {cohort.origin} differ in {len(odd)} samples ({examples(odd)}). "
                    "Keep only those that every file has: keep= of convert (--keep) takes the smallest file's .fam."
                )
            cohort = subset(cohort, match_ids(ours, theirs, str(cohort.origin)), np.arange(cohort.matrix.shape[1]))
        parts.append(cohort)
    if len(parts) == 1:
        return first
    if odd_one := next((cohort for cohort in parts if cohort.ploidy != first.ploidy), None):
        raise ValueError(
            f"{first.origin} has a ploidy of {first.ploidy}, and {odd_one.origin} of {odd_one.ploidy}. "
            "Use files of one ploidy."
        )
    frames = [cohort.features for cohort in parts]
    if any(N_ALLELES in frame for frame in frames):
        frames = [frame if N_ALLELES in frame else frame.assign(**{N_ALLELES: 2}) for frame in frames]
    features = pd.concat(frames, join="inner", ignore_index=True)
    return replace(first, matrix=SideBySide([cohort.matrix for cohort in parts]), features=features)
