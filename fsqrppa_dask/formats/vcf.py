"""VCF and BCF. They can only be read in order, so their values are first unpacked into a temporary file."""

import gzip
import os
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import log, optional, warn
from .._types import Array
from ..blocks.dense import MISSING_BYTE
from ..blocks.dosage import PER_COPY, to_codes
from ..blocks.encodings import CALLS
from ..data.cohort import Cohort
from ..data.matrix import DosageMatrix, Matrix
from ..disk.atomic import scratch_file
from ..disk.guard import record
from .variants import Variant, variant_table

SUFFIXES = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")
_LAST_BLOCK = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
"""It ends every file that is compressed in blocks."""
_NO_ALLELE, _PADDING = -1, -2
_CALLS_BY_CODE = np.full(256, -1, np.int8)
_CALLS_BY_CODE[::PER_COPY] = 0, 1, 2


class _Unpacked(DosageMatrix):
    def __init__(self, n_samples: int, folder: str | None) -> None:
        self._path, self._ends, self.shape = scratch_file(self, folder), [0], (n_samples, 0)
        self.are_calls = True

    def fill(self, columns: Iterator[tuple[Variant, Array]]) -> Iterator[Variant]:
        from numcodecs import lz4

        with open(self._path, "wb") as file:
            for variant, codes in columns:
                self.are_calls = self.are_calls and not (codes[codes != MISSING_BYTE] % PER_COPY).any()
                self._ends.append(self._ends[-1] + file.write(lz4.compress(codes)))
                yield variant
        self.shape = self.shape[0], len(self._ends) - 1

    def codes(self, start: int, stop: int) -> Array:
        from numcodecs import lz4

        out = np.empty((stop - start, self.shape[0]), np.uint8)
        with open(self._path, "rb") as file:
            file.seek(self._ends[start])
            for own, size in zip(out, np.diff(self._ends[start : stop + 1]).tolist(), strict=True):
                lz4.decompress(file.read(size), own)
        return out


class _AsCalls(Matrix):
    encoding = CALLS

    def __init__(self, whole: _Unpacked) -> None:
        self._whole, self.shape = whole, whole.shape

    def read(self, start: int, stop: int) -> Array:
        return _CALLS_BY_CODE[self._whole.codes(start, stop)].T


def open_vcf(path: Path, folder: str | None) -> Cohort:
    """Copies of the first ALT allele: DS where a sample has it, and else GT. A haploid call counts twice."""
    cyvcf2 = optional("cyvcf2", "vcf")
    record(path)
    _check_whole(path)
    try:
        reader = cyvcf2.VCF(os.fspath(path))
    except Exception as error:  # it raises that class itself
        raise ValueError(f"{path} is not a VCF or BCF file, or its header is damaged ({error}).") from error
    with closing(reader):
        if not (ids := reader.samples):
            raise ValueError(f"{path} has no samples. Give a file with genotypes.")
        matrix = _Unpacked(len(ids), folder)
        features = variant_table(matrix.fill(_columns(path, reader)), path)
    log.info("%s holds %s.", path, "hard calls" if matrix.are_calls else "dosages (DS), which are rounded to 1/127")
    samples = pd.DataFrame({"sample_id": ids}, dtype=object)
    return Cohort(_AsCalls(matrix) if matrix.are_calls else matrix, samples, features, origin=str(path))


def _check_whole(path: Path) -> None:
    """htslib would take a file that is cut after a block, or within the last number of a line."""
    with path.open("rb") as file:
        start = file.read(16)
        file.seek(max(os.path.getsize(path) - len(_LAST_BLOCK), 0))
        end = file.read()
    is_whole = end == _LAST_BLOCK if start[12:14] == b"BC" else start.startswith(b"BCF") or end.endswith(b"\n")
    if start.startswith(b"\x1f\x8b") and start[12:14] != b"BC":
        try:
            with gzip.open(path) as unzipped:
                while part := unzipped.read(2**24):
                    is_whole = part.endswith(b"\n")
        except (EOFError, zlib.error, gzip.BadGzipFile):
            is_whole = False
    if not is_whole:
        raise ValueError(f"{path} is truncated: it does not end as a whole VCF or BCF file does. Copy it again.")


def _columns(path: Path, reader: Any) -> Iterator[tuple[Variant, Array]]:
    sites, place, n_unsure = iter(reader), "its header", 0
    while True:
        try:
            site = next(sites, None)
        except Exception as error:
            raise ValueError(f"{path} is truncated or damaged after {place} ({error}). Copy it again.") from error
        if site is None:
            break
        place, alleles = f"{site.CHROM}:{site.POS}", site.ALT or ["."]
        try:
            dosages = _dosages(site)
        except ValueError as error:
            raise ValueError(f"{path}, at {place}, {error}") from None
        n_unsure += "GT" not in site.FORMAT and _may_be_haploid(site)
        yield Variant(site.ID or ".", site.CHROM, site.POS, alleles[0], site.REF, len(alleles) + 1), to_codes(dosages)
    if n_unsure:
        warn(
            f"{path} has {n_unsure:,} variants on X or Y without GT, so nothing says who is haploid. Their DS is taken "
            "as it is. If men run from 0 to 1 there, import the file with plink2 and their sex."
        )


def _may_be_haploid(site: Any) -> bool:
    return site.CHROM.removeprefix("chr") in ("X", "Y", "23", "24")


def _dosages(site: Any) -> Array:
    fields, calls, ploidy = site.FORMAT, np.array(np.nan), np.array(2)
    if "GT" not in fields and "DS" not in fields:
        raise ValueError("has neither GT nor DS. For GP, use plink2 --vcf FILE dosage=GP --make-pgen --out cohort.")
    if "GT" in fields:
        alleles = np.ascontiguousarray(site.genotype.array()[:, :-1].T)
        if len(alleles) > 2:
            raise ValueError(f"has a ploidy of {len(alleles)}. Convert it first: vcf2zarr convert FILE cohort.vcz.")
        is_missing = (alleles == _NO_ALLELE).any(axis=0)
        ploidy = np.maximum((alleles != _PADDING).sum(axis=0), 1)
        if not _may_be_haploid(site):  # there a lone dot stands for any missing call
            ploidy[is_missing] = 2
        calls = np.where(is_missing, np.nan, (alleles == 1).sum(axis=0))
    if "DS" in fields:
        if (stated := site.format("DS")).dtype.kind != "f":
            raise ValueError("has a DS that its header does not declare as Float. Add that line to the header.")
        if ((stated := stated[:, 0]) < 0).any() or (stated > 2.001).any():
            raise ValueError("has a DS outside 0 to 2. Only haploid and diploid dosages are read.")
        ploidy = np.where((stated[ploidy == 1] > 1.001).any(), 2, ploidy)  # some write haploids from 0 to 2
        calls = np.where(np.isnan(stated), calls, stated)
    return np.asarray(calls * 2 / ploidy, np.float32)
