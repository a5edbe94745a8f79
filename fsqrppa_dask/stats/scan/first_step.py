"""Fit the offsets of many traits together, and save them for any number of scans."""

import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._remarks import tell_of_traits
from ..._runtime import Remark, log
from ..._types import PathLike
from ...data.cohort import Cohort
from ...data.matrix import glimpse
from ...disk.archive import open_archive, write_archive
from ...disk.digests import differences, digest_of_all
from ...engine.base import Resources
from ...fitting.trait import Given
from ...fitting.trait_table import TraitTable
from ...tables.trait_folder import hashed_stem
from .relatives import Relatives
from .saved_offsets import FORMAT_VERSION, plain_scores, write_scores
from .scanner import Offsets, Scanner

_PART = "trait's LOCO scores"


class FirstStep:
    """Making it checks every trait. Each one's scores wait in a hidden folder until all are fitted, so a stop loses
    only those under way."""

    def __init__(self, cohort: Cohort, Y: Any, given: Given, scale: str, random_state: int, out: PathLike) -> None:
        if "sample_id" not in cohort.samples:
            raise ValueError(f"A scan finds each person's scores by ID, and {cohort.origin or 'X'} has no sample IDs.")
        self._cohort, self._out = cohort, Path(out).expanduser().absolute()
        self._parts, self._plan = (
            self._out.with_name(f".partial-traits-{self._out.name}"),
            partial(Scanner, cohort, tau=0.5, scale=scale),
        )
        self._relatives, self._table = Relatives(True, cohort, None, random_state), TraitTable(cohort, Y, given)
        common = {"shape": list(cohort.matrix.shape), "seed": random_state, **glimpse(cohort.matrix, cohort.features)}
        self._identities, self._rows, self.waiting = {}, np.zeros(cohort.matrix.shape[0], bool), list[str]()
        for name, scanner in self._table.planned(self._plan):
            trait = scanner.trait
            own = {"rows": trait.rows, "y": scanner.expected, "covariates": trait.covariates, "weights": trait.weights}
            self._identities[name] = digest_of_all(common | own | {"scale": scale})
            if self._saved(name) is None:
                self.waiting.append(name)
                self._rows[trait.rows] = True
        tell_of_traits(self._table.said, self._table.failed, "Not fitted")
        if done := len(self._identities) - len(self.waiting):
            log.info("Resuming: %d of the %d traits are fitted already.", done, len(self._identities))

    def run(self, cluster: Callable[[], AbstractContextManager[Resources]]) -> pd.DataFrame:
        """A row for each trait."""
        said, failed = dict[str, list[Remark]](), dict[str, str]()

        def keep(name: str, offsets: Offsets | str, remarks: list[Remark]) -> None:
            said[name] = remarks
            if isinstance(offsets, str):
                failed[name] = offsets
                return
            plain = plain_scores(self._table.again(name, self._plan), offsets)
            self._parts.mkdir(0o700, exist_ok=True)
            write_archive(self._part(name), _PART, FORMAT_VERSION, {"identity": self._identities[name], "trait": plain})

        if self.waiting:
            scanners = {name: partial(self._table.again, name, self._plan) for name in self.waiting}
            with cluster() as resources:
                self._relatives.fit_all(scanners, np.flatnonzero(self._rows), resources, keep)
        tell_of_traits(said, failed, "Not fitted")
        saved = {name: own for name in self._identities if (own := self._saved(name)) is not None}
        if not saved:
            raise ValueError("No trait could be fitted, so nothing is written. The warnings say why.")
        write_scores(self._out, self._cohort.samples, saved)
        rows = [(name, "fitted", len(own["rows"]()), own["absorbed"]) for name, own in saved.items()]
        shutil.rmtree(self._parts)
        rows += [(name, "failed", 0, np.nan) for name in self._table.failed | failed]
        return pd.DataFrame(rows, columns=["trait", "status", "rows", "absorbed"])

    def _part(self, name: str) -> Path:
        return self._parts / f"{hashed_stem(name)}.zip"

    def _saved(self, name: str) -> dict[str, Any] | None:
        with suppress(FileNotFoundError, ValueError):
            content = open_archive(self._part(name), _PART, FORMAT_VERSION)
            return None if differences(content["identity"], self._identities[name]) else content["trait"]
        return None
