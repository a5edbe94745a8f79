"""VCF Zarr, as bio2zarr writes it."""

from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..blocks.encodings import CALLS, FLOAT32
from ..data.cohort import Cohort
from ..data.matrix import BLOCK_BYTES, Matrix
from .variants import with_allele_counts
from .zarr_nodes import PinnedArray

_MISSING, _PADDING = -1, -2
_LARGEST_READ = 8 * BLOCK_BYTES


class VcfZarrMatrix(Matrix):
    """Copies of the first ALT allele. A haploid call counts twice, as in PLINK; a partly missing one is missing."""

    on_disk = True

    def __init__(self, url: str, calls: Any) -> None:
        self._calls, self.shape = PinnedArray(calls, f"{url}/call_genotype"), (calls.shape[1], calls.shape[0])
        self.encoding = CALLS if calls.shape[2] <= 2 else FLOAT32
        n_variants, self._band = calls.chunks[:2]
        if n_variants * self.shape[0] * self.dtype.itemsize > BLOCK_BYTES:
            self.grain = -(-n_variants // -(-n_variants * self.shape[0] * self.dtype.itemsize // _LARGEST_READ))

    def read(self, start: int, stop: int) -> Array:
        """Some chunks of samples at a time, since alleles take several times the memory."""
        out = np.empty((stop - start, self.shape[0]), self.dtype)
        step = self._band * max(BLOCK_BYTES // (self._band * max(stop - start, self.grain)), 1)

        def fill() -> None:
            for first in range(0, self.shape[0], step):
                out[:, first : first + step] = self._copies(self._calls.array[start:stop, first : first + step])

        self._calls.guard(fill, 0, start, stop)
        return out.T

    def _copies(self, calls: Array) -> Array:
        alleles = np.moveaxis(calls, 2, 0)
        copies, present, missing = np.zeros(alleles.shape[1:], self.dtype), np.zeros(alleles.shape[1:], np.int8), False
        for allele in alleles:
            copies += allele == 1
            present += allele != _PADDING
            missing = missing | (allele == _MISSING)
        copies[present == 1] *= 2
        copies[missing | (present == 0)] = self.encoding.missing
        return copies


def open_vcf_zarr(url: str, group: Any) -> Cohort:
    needed = ("call_genotype", "sample_id", "variant_allele", "variant_contig", "variant_position", "contig_id")
    if absent := [name for name in needed if name not in group]:
        raise ValueError(
            f"{url} lacks {', '.join(absent)}, which VCF Zarr with genotypes has. For dosages, convert the VCF."
        )
    calls, alleles = group["call_genotype"], _text(group["variant_allele"])
    alleles = np.column_stack([alleles, np.full(len(alleles), "", object)])
    features = {
        "feature_id": _text(group["variant_id"]) if "variant_id" in group else np.full(len(alleles), ".", object),
        "chromosome": _text(group["contig_id"])[group["variant_contig"][:]],
        "position": group["variant_position"][:].astype(np.int64),
        "allele": np.where(alleles[:, 1] == "", ".", alleles[:, 1]),
        "other_allele": alleles[:, 0],
    }
    samples = pd.DataFrame({"sample_id": _text(group["sample_id"])})
    described = with_allele_counts(pd.DataFrame(features), (alleles != "").sum(axis=1), url)
    return Cohort(VcfZarrMatrix(url, calls), samples, described, origin=url, ploidy=max(calls.shape[2], 2))


def _text(array: Any) -> Array:
    """sgkit saves text as bytes."""
    values = np.asarray(array[:], object)
    if values.size and isinstance(values.flat[0], bytes):
        return np.vectorize(lambda word: word.decode(errors="replace"), otypes=[object])(values)
    return values
