"""A folder with a model for each of many traits."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._types import PathLike
from ..tables.trait_folder import TraitFolder
from .base import Model
from .files import read_model, read_record, write_model


class Record(NamedTuple):
    """What a model's file says of it besides the model."""

    rows: int
    variants: int
    gain: float
    converged: bool
    warnings: list[str]
    identity: dict[str, Any]
    """Of the data and the settings."""


def summary_table(names: Iterable[str], records: Mapping[str, Record], failed: Mapping[str, str]) -> pd.DataFrame:
    def row(name: str) -> dict[str, Any]:
        if (record := records.get(name)) is None:
            return {"trait": name, "status": "failed" if name in failed else "waiting", "reason": failed.get(name, "")}
        status = "fitted" if record.converged else "not converged"
        return {"trait": name, "status": status, **record._asdict(), "warnings": " | ".join(record.warnings)}

    columns = ["trait", "status", "rows", "variants", "gain", "warnings", "reason"]
    table = pd.DataFrame(map(row, names), columns=columns).astype({"rows": "Int64", "variants": "Int64", "gain": float})
    return table.assign(**{name: table[name].astype(object).where(table[name].notna(), "") for name in columns[-2:]})


class Folder(TraitFolder):
    content, index, format = "model", "traits.json", "fsqrppa-dask folder"

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self._records: dict[str, Record] = {}

    def file(self, name: str) -> Path:
        return self.path / f"{self.stems[name]}.fsqr"

    def models(self) -> Iterator[tuple[str, Model]]:
        return ((name, read_model(self.file(name))) for name in self.stems if self.is_done(name))

    def record(self, name: str) -> Record | None:
        """None if the trait is not done."""
        if name not in self._records and self.is_done(name):
            if (plain := read_record(self.file(name))) is None:
                raise ValueError(f"{self.file(name)} was not fitted into this folder. Move it elsewhere.")
            self._records[name] = Record(**plain)
        return self._records.get(name)

    def summary(self) -> pd.DataFrame:
        records = {name: record for name in self.stems if (record := self.record(name))}
        return summary_table(self.stems, records, self.failed)

    def add(self, name: str, model: Model, record: Record) -> None:
        write_model(model, self.file(name), record._asdict())
        self._records[name] = record
        self.failed.pop(name, None)
