"""Scans straight to their files. Workers make the text, and the driver appends one batch while they test the next."""

import gzip
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._runtime import log, warn
from ..._types import Array, Floats, Indices, Mask
from ...data.cohort import Cohort
from ...data.matrix import glimpse
from ...data.sex import maleness
from ...disk.atomic import all_or_none
from ...disk.digests import digest_of_all
from ...tables import digits
from ...tables.output import as_cells, warn_of_formulas
from ...tables.scan_files import Findings, write_notes
from ...tables.sumstats import STANDARD, Sites, in_file_order
from .columns import WORDS, Columns
from .digest import FILTERED, UNFIT, Digest, Extract
from .results import Summary, review
from .scan import Scan
from .scan_file import Lines, ScanFile
from .scanner import Subject
from .streaming import Found, stream

_DIGITS = 6
_CELLS = {name: [word.replace(" ", "_") or "NA" for word in words] for name, words in WORDS.items()}


class Layout(NamedTuple):
    """What all the files of a scan share."""

    separator: str = "\t"
    is_zipped: bool = False
    is_strict: bool = False
    """Whether it keeps to what the GWAS Catalog accepts."""

    def packed(self, text: bytes) -> bytes:
        """Pieces of a gzip file are files themselves."""
        return gzip.compress(text, 2, mtime=0) if self.is_zipped and text else text


@dataclass(frozen=True)
class AsText:
    layout: Layout
    names: list[str]
    taus: Floats
    features: Indices
    sites: dict[str, Array]
    is_fit: Mask
    """Whether the Catalog would take each feature, once it has a test."""

    def part(self, positions: Indices) -> "AsText":
        sites = {name: column[positions] for name, column in self.sites.items()}
        return replace(self, features=self.features[positions], sites=sites, is_fit=self.is_fit[positions])

    def for_block(self, places: Indices) -> Callable[[Columns, Mask], Lines]:
        formulas: list[str] = []
        words = _CELLS | {name: as_cells(own, self.layout.separator, formulas) for name, own in self.sites.items()}
        texts, firsts = digits.Texts.of(words)
        kinds = np.array(
            [digits.TEXT if name in words else digits.WHOLE if name == "n" else digits.ROUNDED for name in self.names],
            np.int8,
        )
        counting, runs = np.arange(len(places)), np.append(0, np.flatnonzero(np.diff(places) != 1) + 1)

        def lines(columns: Columns, kept: Mask) -> Lines:
            unfit = ~self.is_fit | np.isnan(columns["beta"] + columns["se"] + columns["p"])
            written = kept & ~unfit if self.layout.is_strict else kept
            cells = np.array([columns.get(name, counting) + firsts.get(name, 0) for name in self.names], float)
            text, ends = digits.rows_text(cells, kinds, texts, np.flatnonzero(written), self.layout.separator, _DIGITS)
            edges = ends[np.append(0, written.cumsum())[np.append(runs, len(places))]]
            pieces = [self.layout.packed(text[first:last].tobytes()) for first, last in pairwise(edges)]
            extract = Extract.of(columns, self.features, self.taus, kept, unfit, written)
            return Lines(list(zip(places[runs].tolist(), pieces, strict=True)), len(ends) - 1, extract, formulas[:6])

        return lines


class Written(NamedTuple):
    summary: Summary
    done: dict[str, Any]
    regions: pd.DataFrame


class Writer:
    def __init__(self, scan: Scan, layout: Layout) -> None:
        self.scan, self.layout, self._cohort = scan, layout, scan.tested.cohort
        self._sites = Sites(self._cohort.features, scan.tested.chromosomes, layout.is_strict)

    def identity(self, subject: Subject) -> dict[str, Any]:
        """All that decides a trait's file, by the names that the user knows."""
        scan, trait, offsets = self.scan, subject.scanner.trait, subject.scanner.offsets
        is_saved = offsets is not None and scan.relatives.source is None
        of_trait = {
            "rows in use (by y, covariates or sample_weight)": trait.rows,
            "y": trait.y,
            "covariates": trait.covariates,
            "sample_weight": trait.weights,
            "censored": trait.censored,
            "loco": np.array(list(offsets.scores.values())) if offsets and is_saved else self._source,
        }
        options = {name: value for name, value in scan.done(subject).items() if name in ("scale", "condition")}
        options |= {"tau": scan.taus.tolist(), "min_mac": scan.options.min_mac, "min_info": scan.options.min_info}
        return digest_of_all(self._of_x | of_trait | options | {"gwas_ssf": self.layout.is_strict})

    def write(self, subjects: Sequence[Subject], files: Sequence[ScanFile]) -> list[Exception | None]:
        """All rows, or why not. The files are then still to be finished."""
        names, errors = self._names(subjects[0]), list[Exception | None]([None] * len(files))
        header = self.layout.separator.join(STANDARD.get(name, name) for name in names) + "\n"

        def form_of(columns: Indices) -> AsText:
            return AsText(self.layout, names, self.scan.taus, columns, *self._sites.of(columns))

        def append(stop: int, found: list[Found]) -> None:
            for k, own in enumerate(found):
                if isinstance(own, Exception):
                    errors[k] = own
                elif own:
                    files[k].append(own, stop, self._cohort.matrix.shape[1])

        try:
            for file in files:
                file.begin(self.layout.packed(header.encode()), Digest.empty(len(self.scan.taus)))
            starts, pending = [file.position for file in files], list[Future[None]]()
            batches = stream(self.scan.tested, subjects, self._sites.order, form_of, starts, self.scan.resources)
            with ThreadPoolExecutor(1, "fsqr-writer") as writer, closing(batches):  # type: ignore[type-var]
                for batch in batches:
                    pending = [*(own for own in pending if own.result()), writer.submit(append, *batch)]
                    del batch
            for own in pending:
                own.result()
        except BaseException:
            for file in files:
                file.suspend()
            raise
        return errors

    def finish(self, subject: Subject, file: ScanFile, with_notes: bool = True) -> Written:
        """Put the file in its place, and say what there is to say of it."""
        digest, done = file.digest, self.scan.done(subject)
        written = Written(digest.summary(self.scan.taus), done, digest.regions(self._cohort))
        with all_or_none():
            if with_notes:
                regions = {str(name): column.tolist() for name, column in written.regions.items()}
                findings = Findings(written.summary._asdict(), regions, file.identity(), done["n_samples"])
                write_notes(file.path, done, file.n_rows, "feature_id" in self._cohort.features, findings)
            file.finish()
        review(written.summary, done, int(digest.counts[FILTERED]))
        warn_of_formulas(file.formulas)
        n_unfit = int(digest.counts[UNFIT]) + self._cohort.matrix.shape[1] - len(self._sites.order)
        if self.layout.is_strict and n_unfit:
            log.warning("%d variants without a test, a human site or spelt-out alleles are left out.", n_unfit)
        elif faults := self._sites.departures(n_unfit):
            warn(f"The GWAS Catalog would refuse this file for {faults}. To submit it, scan with --gwas-ssf.")
        return written

    def _names(self, subject: Subject) -> list[str]:
        """A variant's mean is left out where it is twice its frequency."""
        cohort = self._cohort
        has_haploids = self.scan.tested.n_sexed and (maleness(cohort)[subject.scanner.trait.rows] == 1).any()
        is_implied = "allele" in cohort.features and cohort.ploidy == 2 and not has_haploids
        results = [name for name in subject.column_names if name != "mean" or not is_implied]
        return in_file_order(list(self._sites.of(np.arange(0))[0]), results)

    @cached_property
    def _of_x(self) -> dict[str, Any]:
        return _described(self._cohort)

    @cached_property
    def _source(self) -> Any:
        source = self.scan.relatives.source
        return source and [*_described(source).values(), self.scan.options.random_state]


def _described(cohort: Cohort) -> dict[str, Any]:
    return {"X (its shape)": list(cohort.matrix.shape), **glimpse(cohort.matrix, cohort.features)}
