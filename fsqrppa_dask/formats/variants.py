"""The table of a file's variants, made in little memory."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Array
from ..data.cohort import FEATURE_FIELDS, N_ALLELES

_AT_ONCE = 20_000


class Variant(NamedTuple):
    name: str
    chromosome: str
    position: int
    allele: str
    """The one that X counts."""
    other_allele: str
    n_alleles: int = 2


def variant_table(variants: Iterable[tuple[Any, ...]], path: object) -> pd.DataFrame:
    """From the fields of `Variant`. Chromosomes and alleles that repeat share their text."""
    parts, remaining, known = [], iter(variants), dict[str, str]()
    while some := list(islice(remaining, _AT_ONCE)):
        names, chromosomes, positions, alleles, others, counts = zip(*some, strict=True)
        shared = [np.array(list(map(known.setdefault, own, own)), object) for own in (chromosomes, alleles, others)]
        numbers = np.array(positions, np.int64), np.array(counts, np.uint16)
        parts.append((np.array(names, object), shared[0], numbers[0], *shared[1:], numbers[1]))
    if not parts:
        raise ValueError(f"{path} is empty: it lists no variant.")
    *columns, n_alleles = map(np.concatenate, zip(*parts, strict=True))
    series = (pd.Series(column, dtype=column.dtype, copy=False) for column in columns)
    return with_allele_counts(pd.DataFrame(dict(zip(FEATURE_FIELDS, series, strict=True)), copy=False), n_alleles, path)


def with_allele_counts(features: pd.DataFrame, counts: Array, path: object) -> pd.DataFrame:
    """Where a variant has several ALT alleles, the copies of its first do not tell those of REF."""
    if not (several := np.count_nonzero(counts > 2)):
        return features
    warn(
        f"{path} has {several} variants with several ALT alleles; only the first is counted. To keep the others, "
        "split them first (bcftools norm -m-)."
    )
    return features.assign(**{N_ALLELES: np.maximum(counts, 2).astype(np.int64)})
