"""A folder with a scan for each of many traits."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .scan_files import Findings, notes_of, read_findings
from .trait_folder import TraitFolder


class ScanFolder(TraitFolder):
    content, index, format = "scan", "scans.json", "fsqrppa-dask folder of scans"
    suffix = ".tsv"
    """Of the files that are still to be written."""

    def file(self, name: str) -> Path:
        files = [self.path / f"{self.stems[name]}{suffix}" for suffix in (self.suffix, ".tsv", ".tsv.gz")]
        return next(filter(Path.is_file, files), files[0])

    def files(self) -> list[Path]:
        return [*super().files(), *(Path(notes_of(self.file(name))) for name in self.stems)]

    def findings(self, name: str) -> Findings | None:
        """None if the trait is not done."""
        if not self.is_done(name):
            return None
        if (findings := read_findings(self.file(name))) is None:
            raise ValueError(
                f"{notes_of(self.file(name))} is missing or damaged, so nothing says what {self.file(name).name} is a "
                "scan of. Put it back, or delete that scan to make it again."
            )
        return findings

    def summary(self) -> pd.DataFrame:
        def row(name: str) -> dict[str, Any]:
            if (findings := self.findings(name)) is None:
                return {"status": "failed" if name in self.failed else "waiting", "reason": self.failed.get(name, "")}
            summary, factors = findings.summary, [own for own in findings.summary["inflation"].values() if own]
            return {
                "status": "scanned",
                "rows": findings.n_samples,
                "tested": summary["counts"].get("", 0),
                "inflation": np.median(factors) if factors else np.nan,
                "hits": summary["n_significant"],
                "differing": summary["n_differing"],
                "reason": "",
            }

        columns = ["trait", "status", "rows", "tested", "inflation", "hits", "differing", "reason"]
        table = pd.DataFrame([{"trait": name} | row(name) for name in self.stems], columns=columns)
        return table.astype(dict.fromkeys(["rows", "tested", "hits", "differing"], "Int64") | {"inflation": float})
