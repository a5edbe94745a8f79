"""Excel workbooks and Parquet files, as the cells that their tab-separated text would have."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from .._runtime import log, optional
from .._types import PathLike


def kind_of(path: PathLike) -> str | None:
    """ "excel" or "parquet", by the content; None for anything else."""
    try:
        with open(path, "rb") as file:
            start = file.read(5)
        if start[:4] == b"PK\x03\x04":
            with zipfile.ZipFile(path) as archive:
                return "excel" if "xl/workbook.xml" in archive.namelist() else None
    except (OSError, zipfile.BadZipFile):
        return None
    return (
        "parquet" if start[:4] == b"PAR1" and b"" < start[4:] < b" " and not start[4:].isspace() else None
    )  # or it is a .bim


def sheet_lines(path: PathLike) -> Iterator[str]:
    for cells in parquet_rows(path) if kind_of(path) == "parquet" else _excel_rows(path):
        yield "\t".join('"' + cell.replace('"', '""') + '"' if '"' in cell else cell for cell in cells) + "\n"


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else " ".join(str(value).replace("\t", " ").splitlines()).strip()


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (ValueError, KeyError, SyntaxError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again, or save it as CSV.") from error


def _excel_rows(path: PathLike) -> Iterator[list[str]]:
    """Of the first visible sheet that holds anything."""
    openpyxl = optional("openpyxl", "excel")
    with open(path, "rb") as file, _naming(path):
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        with closing(book):
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state them wrongly
            filled = [sheet for sheet in sheets if any(any(map(_text, row)) for row in sheet.values)]
            if len(filled) > 1:
                log.warning("%s has several sheets; only the first, %r, is read.", path, filled[0].title)
            rows = [list(map(_text, row)) for row in filled[0].values] if filled else []
    width = max(map(len, rows), default=0)
    margin = next((j for j in range(width) if any(row[j : j + 1] not in ([], [""]) for row in rows)), 0)
    for row in rows:
        yield (row + [""] * (width - len(row)))[margin:]


def parquet_rows(path: PathLike, places: Sequence[int] | None = None) -> Iterator[list[str]]:
    """The header and the rows, with only the columns at `places`."""
    with _naming(path), optional("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        names = file.schema_arrow.names
        names = names if places is None else [names[j] for j in places]
        yield ["" if name == "__index_level_0__" else name for name in names]
        for batch in file.iter_batches(max(2**18 // len(names), 16), columns=names):
            columns = [[_text(value) or "NA" for value in batch[name].to_pylist()] for name in names]
            yield from map(list, zip(*columns, strict=True))
