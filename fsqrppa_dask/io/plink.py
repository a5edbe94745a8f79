"""PLINK 1 filesets: .bed, .bim and .fam."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from .._types import Array
from .cohort import Cohort
from .matrix import Matrix

_MAGIC = b"\x6c\x1b"
_COPIES = np.array([2, -1, 1, 0], np.int8)  # of the allele in column 5 of the .bim, by 2-bit code
_FOUR_CALLS = np.ascontiguousarray(_COPIES[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]).view(np.uint32)[:, 0]


class BedMatrix(Matrix):
    genotypes = on_disk = True
    dtype = np.dtype(np.int8)

    def __init__(self, path: Path, n_samples: int, n_variants: int) -> None:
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

    def read(self, start: int, stop: int) -> Array:
        codes = np.fromfile(self._path, np.uint8, (stop - start) * self._stride, offset=3 + start * self._stride)
        return _FOUR_CALLS[codes].view(np.int8).reshape(stop - start, -1)[:, : self.shape[0]].T


def open_bed(path: Path) -> Cohort:
    bim, fam = (pd.read_csv(path.with_suffix(suffix), sep=r"\s+", header=None, dtype=str, na_filter=False) for suffix in (".bim", ".fam"))
    features = pd.DataFrame({"feature_id": bim[1], "chromosome": bim[0], "position": bim[3].astype(int), "allele": bim[4], "other_allele": bim[5]})
    traits = pd.DataFrame({f"PHENO{i - 4}": pd.to_numeric(fam[i].mask(fam[i].isin(["NA", "-9"]))) for i in fam.columns[5:]})
    response = "PHENO1" if traits["PHENO1"].notna().any() else None
    samples = pd.DataFrame({"sample_id": fam[1], "family_id": fam[0]})
    return Cohort(BedMatrix(path, len(fam), len(bim)), samples, features, traits, response, origin=str(path))
