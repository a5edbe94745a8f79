"""A folder with a model for each of many traits (docs/formats.md describes it)."""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._runtime import collecting
from .._types import PathLike
from .._version import __version__
from ..disk.archive import UnreadableError, check_version
from ..disk.atomic import check_writable
from ..tables.output import table_text, write_text
from .base import Model
from .files import read_model, read_record, write_model

FORMAT_VERSION = 1
_FORMAT, _INDEX, _SUMMARY = "fsqrppa-dask folder", "traits.json", "summary.tsv"
_PLAIN_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9][a-z0-9_-]{0,79}", re.IGNORECASE | re.ASCII)


class Record(NamedTuple):
    """What a model's file says of it besides the model."""

    rows: int
    variants: int
    gain: float
    converged: bool
    warnings: list[str]
    identity: dict[str, Any]
    """Of the data and the settings."""


def is_folder_of_models(path: PathLike) -> bool:
    return Path(path, _INDEX).expanduser().is_file()


def hashed_stem(name: str) -> str:
    """For a file that stands for any name."""
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:10]
    return f"{re.sub('[^A-Za-z0-9]+', '_', name).strip('_')[:60] or 'trait'}-{digest}"


def summary_table(names: Iterable[str], records: Mapping[str, Record], failed: Mapping[str, str]) -> pd.DataFrame:
    def row(name: str) -> dict[str, Any]:
        if (record := records.get(name)) is None:
            return {"trait": name, "status": "failed" if name in failed else "waiting", "reason": failed.get(name, "")}
        status = "fitted" if record.converged else "not converged"
        return {"trait": name, "status": status, **record._asdict(), "warnings": " | ".join(record.warnings)}

    columns = ["trait", "status", "rows", "variants", "gain", "warnings", "reason"]
    table = pd.DataFrame(map(row, names), columns=columns).astype({"rows": "Int64", "variants": "Int64", "gain": float})
    return table.assign(**{name: table[name].astype(object).where(table[name].notna(), "") for name in columns[-2:]})


class Folder:
    """The index gives each trait's file a name before it is fitted. A trait is done once that file exists."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser().absolute()
        self.stems: dict[str, str] = {}
        self.failed: dict[str, str] = {}
        self._records: dict[str, Record] = {}
        if is_folder_of_models(self.path):
            self._read_index()

    @staticmethod
    def for_writing(path: PathLike) -> "Folder":
        """Nothing is made yet."""
        if "://" in str(path):
            raise ValueError(f"The models need a folder on a disk that this process can write, not the URL {path}.")
        folder = Folder(path)
        if folder.path.exists() and not folder.path.is_dir():
            raise FileExistsError(f"{folder.path} is a file. Many traits need a folder: give a new or an empty one.")
        if not is_folder_of_models(folder.path) and any(folder.path.glob("[!.]*")):
            raise FileExistsError(f"{folder.path} holds other files than models. Give a new or an empty folder.")
        check_writable(folder.path / _INDEX if folder.path.exists() else folder.path)
        return folder

    def file(self, name: str) -> Path:
        return self.path / f"{self.stems[name]}.fsqr"

    def files(self) -> list[Path]:
        return [self.path / _INDEX, self.path / _SUMMARY, *map(self.file, self.stems)]

    def fitted(self) -> list[str]:
        return [name for name in self.stems if self.file(name).is_file()]

    def models(self) -> Iterator[tuple[str, Model]]:
        return ((name, read_model(self.file(name))) for name in self.fitted())

    def record(self, name: str) -> Record | None:
        """None if the trait is not done."""
        if name not in self._records and name in self.stems and self.file(name).is_file():
            if (plain := read_record(self.file(name))) is None:
                raise ValueError(f"{self.file(name)} was not fitted into this folder. Move it elsewhere.")
            self._records[name] = Record(**plain)
        return self._records.get(name)

    def summary(self) -> pd.DataFrame:
        records = {name: record for name in self.stems if (record := self.record(name))}
        return summary_table(self.stems, records, self.failed)

    def enrol(self, names: Iterable[str]) -> None:
        """File systems may ignore case, so twins that differ only in that get other stems."""
        self.path.mkdir(exist_ok=True)
        taken = {stem.lower() for stem in (*self.stems.values(), *(file.stem for file in self.path.glob("*.fsqr")))}
        for name in names:
            if name not in self.stems:
                stem = name if _PLAIN_NAME.fullmatch(name) else hashed_stem(name)
                while stem.lower() in taken:
                    stem = hashed_stem(stem)
                self.stems[name] = stem
                taken.add(stem.lower())
        self.write_index()

    def add(self, name: str, model: Model, record: Record) -> None:
        write_model(model, self.file(name), record._asdict())
        self._records[name] = record
        self.failed.pop(name, None)

    def write_index(self) -> None:
        """And the summary."""
        traits = [{"name": name, "stem": stem, "failed": self.failed.get(name)} for name, stem in self.stems.items()]
        index = {"format": _FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__, "traits": traits}
        write_text(self.path / _INDEX, json.dumps(index, indent=1))
        table = self.summary()
        table.insert(2, "file", [self.file(name).name if name in self._records else "" for name in self.stems])
        with collecting():  # the index has each name as it is, so an apostrophe before one is no loss
            write_text(self.path / _SUMMARY, table_text(table.round({"gain": 4})))

    def _read_index(self) -> None:
        try:
            index = json.loads((self.path / _INDEX).read_bytes())
            found, version, traits = index["format"], index["format_version"], index.get("traits", ())
        except (ValueError, KeyError, TypeError) as error:
            raise UnreadableError(f"{self.path / _INDEX} is damaged, or not of fsqrppa-dask ({error!r}).") from error
        check_version(self.path, version, FORMAT_VERSION)
        if found != _FORMAT or any(Path(trait["stem"]).name != trait["stem"] for trait in traits):
            raise UnreadableError(f"{self.path / _INDEX} is not an index of the models in its folder.")
        self.stems = {trait["name"]: trait["stem"] for trait in traits}
        self.failed = {
            trait["name"]: trait["failed"]
            for trait in traits
            if trait["failed"] and not self.file(trait["name"]).exists()
        }
