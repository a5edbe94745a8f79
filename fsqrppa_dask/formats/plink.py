"""PLINK 1 (.bed, .bim, .fam) and PLINK 2 (.pgen, .pvar, .psam) filesets."""

import hashlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import log, optional, warn
from .._types import Array, Indices
from ..blocks import GenotypeBlock
from ..blocks.encodings import CALLS, FLOAT32
from ..data.cohort import N_ALLELES, Cohort
from ..data.matrix import Matrix, Piece
from ..data.parallel import map_pieces
from ..disk.pins import Pin
from ..tables.cells import TableOptions
from ..tables.sample_table import SampleTable
from ..tables.text import read_lines
from .variants import Variant, variant_table

_MAGIC = b"\x6c\x1b"
_COPIES = np.array([2, -1, 1, 0], np.int8)  # of the allele in column 5 of the .bim, by 2-bit code
_FOUR_CALLS = np.ascontiguousarray(_COPIES[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]).view(np.uint32)[:, 0]
_PGEN_MISSING = -9
_BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_SEXES = {"1": "1", "M": "1", "m": "1", "2": "2", "F": "2", "f": "2"}
_Samples = tuple[pd.DataFrame, pd.DataFrame, str | None]
_PARSED: ContextVar[dict[tuple[str, bytes], _Samples] | None] = ContextVar("parsed", default=None)
_VARIANTS_LOOKED_AT = 200


class BedMatrix(Matrix):
    encoding, on_disk = CALLS, True

    def __init__(self, path: Path, pin: Pin, n_samples: int, n_variants: int) -> None:
        self._pin = pin
        self._path, self.shape, self._stride = path, (n_samples, n_variants), -(-n_samples // 4)
        with path.open("rb") as file:
            header = file.read(3)
        if len(header) == 3 and header[:2] != _MAGIC:
            raise ValueError(f"{path} is not a PLINK 1 .bed file: it does not begin with the bytes 6c 1b.")
        if len(header) == 3 and header[2] != 1:
            raise ValueError(f"{path} is not a variant-major .bed file. Rewrite it with plink2 --make-bed.")
        expected, actual = 3 + n_variants * self._stride, os.path.getsize(path)
        if actual != expected:
            raise ValueError(
                f"{path} has {actual} bytes, but {n_samples} samples and {n_variants} variants need {expected}. "
                "It is truncated, or does not belong with its .bim and .fam; copy the fileset again."
            )
        if n_samples % 4 and self._has_calls_in_spare_bits():
            warn(
                f"{path} holds calls of more than the {n_samples} samples of its .fam. That file is damaged: it has "
                "probably lost a line, so that people get the genotypes of others. Copy the fileset again."
            )

    def _has_calls_in_spare_bits(self) -> bool:
        """Programs fill them in different ways, but alike for every variant."""
        (n, p), spare = self.shape, set[int]()
        with self._path.open("rb", buffering=0) as file:
            for variant in range(0, p, p // _VARIANTS_LOOKED_AT + 1):
                file.seek(2 + (variant + 1) * self._stride)
                spare.add(file.read(1)[0] >> 2 * (n % 4))
        return len(spare) > 1

    def read(self, start: int, stop: int) -> Array:
        return _FOUR_CALLS[self._codes(start, stop)].view(np.int8)[:, : self.shape[0]].T

    def block(self, start: int, stop: int, rows: Indices | None) -> GenotypeBlock:
        """The file already has two bits to a call, so they are only recoded."""
        block = GenotypeBlock.from_bed(self._codes(start, stop), self.shape[0])
        return block if rows is None else block.take_rows(rows)

    def _codes(self, start: int, stop: int) -> Array:
        size, offset = (stop - start) * self._stride, 3 + start * self._stride
        codes = self._pin.read(lambda: np.fromfile(self._path, np.uint8, size, offset=offset))
        return codes.reshape(stop - start, self._stride)


def open_bed(path: Path, options: TableOptions = TableOptions()) -> Cohort:  # noqa: B008
    pin = Pin(path)
    features = variant_table(_read_bim(bim := _companion(path, ".bim", ".bim.zst"), options), bim)
    samples, traits, response = read_samples(_companion(path, ".fam"), options)
    matrix = BedMatrix(path, pin, len(samples), len(features))
    return Cohort(matrix, samples, features, traits, response, origin=str(path))


def _companion(path: Path, *suffixes: str) -> Path:
    for suffix in suffixes:
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
    raise FileNotFoundError(f"{path.with_suffix(suffixes[0])} does not exist. It must stand beside {path.name}.")


def _read_bim(path: Path, options: TableOptions) -> Iterator[tuple[Any, ...]]:
    """As PLINK 2 reads it: remarks and a #CHROM line may come first, and further columns are ignored."""
    names: list[str] = []
    fields = None
    for number, line in enumerate(read_lines(path, options.encoding), 1):
        cells = line.split()
        if not cells or (fields is None and cells[0].startswith("#")):
            names = ["CHROM", *cells[1:]] if cells[:1] == ["#CHROM"] else names
            continue
        try:
            if fields is None:
                names = names or [name for name in _BIM_COLUMNS if name != "CM" or len(cells) > 5]
                fields = itemgetter(*map(names.index, ("ID", "CHROM", "POS", "ALT", "REF")))
            name, chromosome, position, allele, other = fields(cells)
            if len(cells) > len(names) and len(allele) > 1 and allele.isdecimal():
                raise ValueError("a space in the ID has moved the position")
            if abs(position := int(float(position))) >= 2**63:
                raise OverflowError
        except (ValueError, OverflowError, IndexError):
            raise ValueError(
                f"{path}, line {number}, is {line.strip()[:80]!r}. A .bim line has chromosome, ID, centimorgans, "
                "position and two alleles, and the file has no header but one that begins with #CHROM."
            ) from None
        yield name, chromosome, position, allele, other, 2


@contextmanager
def sharing_samples() -> Iterator[None]:
    """Within it, files of samples with the same bytes are parsed once."""
    token = _PARSED.set({})
    try:
        yield
    finally:
        _PARSED.reset(token)


def read_samples(path: Path, options: TableOptions) -> _Samples:
    """The IDs, the sex and traits that are known for anyone, and the first trait."""
    if (parsed := _PARSED.get()) is None:
        return _parse_samples(path, options)
    if (key := (path.suffix, hashlib.sha256(path.read_bytes()).digest())) not in parsed:
        parsed[key] = _parse_samples(path, options)
    return parsed[key]


def _parse_samples(path: Path, options: TableOptions) -> _Samples:
    table = SampleTable(path, options, set()).load(math.inf)
    if "IID" not in table.names:
        raise ValueError(f"{path} has no IID column.")
    traits = table.values("IID")
    first = next((name for name in traits if name != "SEX" and traits[name].dtype != "category"), None)
    for name in traits.columns.intersection(["SEX", "sex"] if path.suffix == ".sample" else ["SEX"]):
        traits[name] = traits[name].astype(object).map(_SEXES).astype("category")
    traits = traits.dropna(axis="columns", how="all")
    ids = {"sample_id": "IID", "family_id": "FID"}
    samples = pd.DataFrame({field: table.column(name) for field, name in ids.items() if name in table.names})
    return samples, traits, first if first in traits else None


class PgenMatrix(Matrix):
    """Copies of the first ALT allele: calls, or float32 if the file holds any dosage."""

    on_disk = True

    def __init__(self, path: Path, pin: Pin, n_samples: int, allele_counts: Array) -> None:
        self._pin = pin
        self._path, self.shape, self.encoding = path, (n_samples, len(allele_counts)), FLOAT32
        (self._multiallelic,) = np.nonzero(allele_counts > 2)
        self._allele_counts = allele_counts[self._multiallelic]  # only theirs, so that this pickles small
        self.encoding = FLOAT32 if self._holds_dosages() else CALLS
        self.read(self.shape[1] - 1, self.shape[1])

    def _holds_dosages(self) -> bool:
        with self._path.open("rb") as file:
            header = file.read(12)
        if header[2:3] == b"\x02" or (header[2:3] == b"\x10" and header[-1] & 15 < 4):  # no room for any
            return False
        first, *others = self.pieces(None, 1)
        if _has_fractions(first):
            return True
        if others:
            log.info("Reading %s through, to see whether it holds dosages.", self._path)
        return bool(others) and any(map_pieces(_has_fractions, others, "scanning", progress=False))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_allele_offsets"}

    @cached_property
    def _allele_offsets(self) -> Array | None:
        if not len(self._multiallelic):
            return None
        counts = np.full(self.shape[1], 2)
        counts[self._multiallelic] = self._allele_counts
        return np.concatenate([[0], counts.cumsum()]).astype(np.uintp)

    def read(self, start: int, stop: int) -> Array:
        return self._pin.read(lambda: self._read(start, stop))

    def _read(self, start: int, stop: int) -> Array:
        (n, p), pgenlib = self.shape, optional("pgenlib", "pgen")
        out = np.empty((stop - start, n), self.dtype)
        try:
            with pgenlib.PgenReader(os.fsencode(self._path), n, p, allele_idx_offsets=self._allele_offsets) as reader:
                (reader.read_range if self.encoding.holds_calls else reader.read_dosages_range)(start, stop, out)
        except RuntimeError as error:
            raise ValueError(
                f"{self._path} is damaged, or does not have the {n} samples and {p} variants of its "
                f".psam and .pvar ({error})."
            ) from error
        out[out == _PGEN_MISSING] = self.encoding.missing
        return out.T


def _has_fractions(piece: Piece) -> bool:
    return bool((piece.read() % 1 > 0).any())


def open_pgen(path: Path, options: TableOptions) -> Cohort:
    pgenlib, pvar = optional("pgenlib", "pgen"), _companion(path, ".pvar", ".pvar.zst", ".bim", ".bim.zst")
    pin = Pin(path)
    samples, traits, response = read_samples(_companion(path, ".psam", ".fam"), options)
    try:
        with pgenlib.PvarReader(os.fsencode(pvar)) as reader:
            features = variant_table((_variant(reader, j) for j in range(reader.get_variant_ct())), path)
    except RuntimeError as error:
        raise ValueError(f"{pvar} cannot be read ({error}).") from error
    matrix = PgenMatrix(path, pin, len(samples), np.broadcast_to(features.get(N_ALLELES, 2), len(features)))
    return Cohort(matrix, samples, features, traits, response, origin=str(path))


def _variant(pvar: Any, j: int) -> Variant:
    texts = pvar.get_variant_id(j), pvar.get_variant_chrom(j), pvar.get_allele_code(j, 1), pvar.get_allele_code(j, 0)
    name, chromosome, allele, other = (text.decode(errors="replace") for text in texts)
    return Variant(name, chromosome, pvar.get_variant_pos(j), allele, other, pvar.get_allele_ct(j))
