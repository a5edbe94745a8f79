"""A folder with a file for each of many traits, an index and a summary.

The index has each trait's name, the stem of its file, and any reason for a failure.
"""

import hashlib
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import ClassVar, Self

import pandas as pd

from .._runtime import collecting
from .._types import PathLike
from .._version import __version__
from ..disk.archive import UnreadableError, check_version
from ..disk.atomic import check_writable
from .output import table_text, write_text

FORMAT_VERSION, _SUMMARY = 1, "summary.tsv"
_PLAIN_NAME = re.compile(
    r"(?!(con|prn|aux|nul|com\d|lpt\d|summary)(\.|$)|.*\.tau_|.{81})[a-z0-9][\w-]*(\.[\w-]+)*", re.IGNORECASE | re.ASCII
)
"""Windows reserves the first few, and an export adds ".tau_" to a stem."""


def hashed_stem(name: str) -> str:
    """For a file that stands for any name."""
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:10]
    return f"{re.sub('[^A-Za-z0-9]+', '_', name).strip('_')[:60] or 'trait'}-{digest}"


class TraitFolder(ABC):
    """The index gives each trait's file a name before the work begins. A trait is done once that file exists."""

    content: ClassVar[str]
    """What each file holds."""
    index: ClassVar[str]
    format: ClassVar[str]

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser().absolute()
        self.stems: dict[str, str] = {}
        self.failed: dict[str, str] = {}
        if self.is_at(self.path):
            self._read_index()

    @classmethod
    def is_at(cls, path: PathLike) -> bool:
        return Path(path, cls.index).expanduser().is_file()

    @classmethod
    def for_writing(cls, path: PathLike) -> Self:
        """Nothing is made yet."""
        if "://" in str(path):
            raise ValueError(
                f"The {cls.content}s need a folder on a disk that this process can write, not the URL {path}."
            )
        folder = cls(path)
        if folder.path.exists() and not folder.path.is_dir():
            raise FileExistsError(f"{folder.path} is a file. Many traits need a folder: give a new or an empty one.")
        if not cls.is_at(folder.path) and any(folder.path.glob("[!.]*")):
            raise FileExistsError(
                f"{folder.path} holds other files than {cls.content}s. Give a new or an empty folder."
            )
        check_writable(folder.path / cls.index if folder.path.exists() else folder.path)
        return folder

    @abstractmethod
    def file(self, name: str) -> Path: ...

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """A row for each trait, which begins with its name and its status."""

    def files(self) -> list[Path]:
        return [self.path / self.index, self.path / _SUMMARY, *map(self.file, self.stems)]

    def is_done(self, name: str) -> bool:
        return name in self.stems and self.file(name).is_file()

    def refuse_if_saved(self, name: str, difference: str) -> None:
        if self.is_done(name):
            raise ValueError(
                f"{self.file(name)} is a {self.content} of {name!r} that differs from this one in: {difference}. "
                "Give another folder, or delete that file to make it again."
            )

    def enrol(self, names: Iterable[str], failed: Mapping[str, str]) -> None:
        """File systems may ignore case, so twins that differ only in that get other stems."""
        self.path.mkdir(exist_ok=True)
        taken = {stem.lower() for stem in self.stems.values()}
        for own in self.path.iterdir():
            if taken.isdisjoint(stems := list(accumulate(own.name.lower().split("."), "{}.{}".format))):
                taken.update(stems)  # somebody else's file
        taken.discard(Path(self.index).stem)
        for name in names:
            self.failed.pop(name, None)
            if name not in self.stems:
                stem = name if _PLAIN_NAME.fullmatch(name) else hashed_stem(name)
                while stem.lower() in taken:
                    stem = hashed_stem(stem)
                self.stems[name] = stem
                taken.add(stem.lower())
        self.failed |= {name: reason for name, reason in failed.items() if not self.is_done(name)}
        self.write_index()

    def write_index(self) -> None:
        """And the summary."""
        traits = [{"name": name, "stem": stem, "failed": self.failed.get(name)} for name, stem in self.stems.items()]
        index = {"format": self.format, "format_version": FORMAT_VERSION, "written_by": __version__, "traits": traits}
        write_text(self.path / self.index, json.dumps(index, indent=1))
        table = self.summary()
        table.insert(2, "file", [self.file(name).name if self.is_done(name) else "" for name in self.stems])
        with collecting():  # the index has each name as it is, so an apostrophe before one is no loss
            write_text(self.path / _SUMMARY, table_text(table.round(4)))

    def _read_index(self) -> None:
        path = self.path / self.index
        try:
            index = json.loads(path.read_bytes())
            found, version, traits = index["format"], index["format_version"], index.get("traits", ())
        except (ValueError, KeyError, TypeError) as error:
            raise UnreadableError(f"{path} is damaged, or not of fsqrppa-dask ({error!r}).") from error
        check_version(self.path, version, FORMAT_VERSION)
        if found != self.format or any(Path(trait["stem"]).name != trait["stem"] for trait in traits):
            raise UnreadableError(f"{path} is not an index of the {self.content}s in its folder.")
        self.stems = {trait["name"]: trait["stem"] for trait in traits}
        self.failed = {own["name"]: own["failed"] for own in traits if own["failed"] and not self.is_done(own["name"])}
