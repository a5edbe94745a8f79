"""A scan of each of a table of traits, in one pass over X."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._remarks import tell_of_traits
from ..._runtime import Remark, collecting, log, room_on_each
from ..._types import PathLike
from ...data.cohort import examples
from ...disk.digests import differences
from ...disk.guard import sparing
from ...fitting.settings import check_resources
from ...fitting.trait import Given
from ...fitting.trait_table import TraitTable
from ...opening.files import source_files
from ...opening.inputs import as_cohort
from ...tables.scan_folder import ScanFolder
from .scan import DECILES, Options, Scan
from .scan_file import ScanFile
from .scanner import Offsets, Scanner, Subject
from .writing import Layout, Writer

_MOST_AT_ONCE = 256
"""Traits. Each has a file open."""


def scan_traits(
    X: Any,
    Y: Any = None,
    *,
    out: PathLike,
    tau: float | Sequence[float] = DECILES,
    covariates: Any = None,
    sample_weight: Any = None,
    loco: Any = False,
    scale: str = "identity",
    censored: Any = None,
    condition: Any = None,
    min_mac: float | None = None,
    min_info: float | None = None,
    compress: bool = False,
    client: Any = None,
    n_threads: int | None = None,
    progress: bool | None = None,
    random_state: int = 0,
) -> "TraitScans":
    """Scan each of many traits on its own rows, as `quantile_scan` would alone, and write a file for each.

    X is read once for as many traits as memory holds, and the results go straight to disk. After any stop the same
    call resumes, and with more traits it scans only the new ones. A trait that cannot be scanned is named in a warning
    and in the result's `failed`, and the others go on.

    Parameters
    ----------
    X, Y, censored
        As for `fit_traits`.
    out
        The folder for the files, which `read_scan` reads.
    compress
        Whether to gzip them.
    tau, covariates, sample_weight, loco, scale, condition, min_mac, min_info, client, n_threads, progress, random_state
        As for `quantile_scan`.

    Returns
    -------
    A mapping from each name to the path of its file, with `failed` and `summary()`.

    Examples
    --------
    >>> files = scan_traits("chr*.bgen", traits, covariates=pcs, loco="step1.loco", out="scans")  # doctest: +SKIP
    >>> read_scan(files["ldl"])  # doctest: +SKIP
    """
    resources = check_resources({"client": client, "n_threads": n_threads, "progress": progress})
    with sparing(source_files(X)):
        scan = Scan(as_cohort(X), Options(tau, scale, condition, min_mac, min_info, loco, random_state), resources)
        given = Given(None, covariates, sample_weight, censored=censored)
        return ScanCampaign(scan, Y, given, out, Layout(is_zipped=bool(compress))).run()


class TraitScans(Mapping[str, Path]):
    """What `scan_traits` gives: each trait's name, and the path of its file.

    Attributes
    ----------
    failed
        For each trait that has no file, the reason.
    """

    def __init__(self, names: Sequence[str], folder: ScanFolder) -> None:
        self._names, self._folder = list(names), folder
        self.failed = {name: folder.failed[name] for name in names if name in folder.failed}
        self._paths = {name: folder.file(name) for name in names if name not in self.failed}

    def summary(self) -> pd.DataFrame:
        """A row for each trait, with its `rows`, the variants `tested`, its `inflation` and how many `hits` it has."""
        return self._folder.summary().set_index("trait").loc[self._names]

    def __getitem__(self, name: str) -> Path:
        if name in self.failed:
            raise KeyError(f"{name!r} has no scan. {self.failed[name]}")
        return self._paths[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    def __repr__(self) -> str:
        return f"<TraitScans: {len(self):,} scanned ({examples(self)}), {len(self.failed):,} failed>"


class ScanCampaign:
    """Making it checks every trait, and `run` reads X."""

    def __init__(self, scan: Scan, Y: Any, given: Given, out: PathLike, layout: Layout) -> None:
        if scan.relatives.source is not None and not isinstance(scan.options.random_state, int | np.integer):
            raise ValueError("A scan must draw the same folds when it resumes. Give a number as random_state.")
        self._scan, self._writer, self._folder = scan, Writer(scan, layout), ScanFolder.for_writing(out)
        self._folder.suffix = ".tsv.gz" if layout.is_zipped else ".tsv"
        self._table = table = TraitTable(scan.tested.cohort, Y, given)
        self.waiting: list[str] = []
        self._made: dict[str, Subject] = {}
        self._footprint = 0.0
        for name, subject in table.planned(scan.subject):
            if not self._is_done(name, subject):
                self.waiting.append(name)
                self._footprint = max(self._footprint, _footprint(subject))
                if len(self._made) < self._at_once():
                    self._made[name] = subject
        for name in table.failed:
            self._folder.refuse_if_saved(name, "values")
        if done := len(table.names) - len(self.waiting) - len(table.failed):
            log.info("%d of the %d traits are in %s already.", done, len(table.names), out)
        tell_of_traits({name: table.said[name] for name in self.waiting}, table.failed, "Not scanned")

    def run(self, cluster: Callable[[], AbstractContextManager[Any]] = nullcontext) -> TraitScans:
        """Within `cluster`, a client that it makes active is used."""
        folder, late, failed = self._folder, dict[str, list[Remark]](), dict[str, str]()
        folder.enrol(self._table.names, self._table.failed)
        try:
            with cluster() if self.waiting else nullcontext():
                self._scan.use_active_client()
                if (count := self._at_once()) < len(self.waiting):
                    log.info("Memory holds %d traits at a time, and X is read once for each such group.", count)
                for first in range(0, len(self.waiting), count):
                    self._scan_group(self.waiting[first : first + count], late, failed)
        finally:
            folder.failed |= failed
            folder.write_index()
        tell_of_traits(late, failed, "Not scanned")
        return TraitScans(self._table.names, folder)

    def _at_once(self) -> int:
        return int(np.clip(room_on_each(self._scan.resources.client) / 2 // max(self._footprint, 1), 1, _MOST_AT_ONCE))

    def _is_done(self, name: str, subject: Subject) -> bool:
        if (findings := self._folder.findings(name)) is None:
            return False
        now = self._writer.identity(subject)
        if differing := differences(findings.identity, now, findings.identity):
            self._folder.refuse_if_saved(name, differing[0])
        return True

    def _scan_group(self, names: list[str], said: dict[str, list[Remark]], failed: dict[str, str]) -> None:
        subjects = {
            name: self._made.pop(name) if name in self._made else self._table.again(name, self._scan.subject)
            for name in names
        }

        def take(name: str, offsets: Offsets | str, remarks: list[Remark]) -> None:
            said[name] = remarks
            if isinstance(offsets, str):
                failed[name] = offsets
                del subjects[name]
            else:
                subjects[name].scanner.offsets = offsets

        if self._scan.relatives.source is not None:
            rows = np.unique(np.concatenate([own.scanner.trait.rows for own in subjects.values()]))
            scanners = {name: partial(_scanner_of, own) for name, own in subjects.items()}
            self._scan.relatives.fit_all(scanners, rows, self._scan.resources, take)
        files = [
            ScanFile(self._folder.file(name), partial(self._writer.identity, own)) for name, own in subjects.items()
        ]
        errors = self._writer.write(list(subjects.values()), files) if subjects else []
        for (name, subject), file, error in zip(subjects.items(), files, errors, strict=True):
            if error is None:
                with collecting() as remarks:
                    self._writer.finish(subject, file)
                said[name] = said.get(name, []) + remarks
            else:
                failed[name] = str(error) or repr(error)
                file.discard()


def _scanner_of(subject: Subject) -> Scanner:
    return subject.scanner


def _footprint(subject: Subject) -> float:
    """Its null model and its arrays, on the driver and again on a worker."""
    scanner = subject.scanner
    return 8.0 * len(scanner.trait.rows) * (5 * len(scanner.basis) + 4 * len(scanner.taus) + 40) + 4e6
