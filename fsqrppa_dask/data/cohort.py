"""A matrix together with what is known of its rows and columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .._types import Indices
from .matrix import Matrix
from .names import suggestion

FEATURE_FIELDS = ("feature_id", "chromosome", "position", "allele", "other_allele")
"""`allele` is the one that X counts."""
N_ALLELES = "n_alleles"
"""A further field, where some variant has more than two."""
SAMPLE_FIELDS = ("sample_id", "family_id")
MAY_BE_ROW_NUMBERS = "may be row numbers"
"""In the `attrs` of a frame of IDs: whether they came from unnamed integers."""
REPEATED_MEASURES = (
    " If these are repeated measures, a table can give each person's first or last row, or their mean: "
    "say repeats='first', 'last' or 'mean' to convert (--repeats)."
)


@dataclass(frozen=True)
class Cohort:
    """The frames have a row per sample or feature, in the matrix's order, and only the columns that are known."""

    matrix: Matrix
    samples: pd.DataFrame = field(default_factory=pd.DataFrame)
    features: pd.DataFrame = field(default_factory=pd.DataFrame)
    phenotypes: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Traits and covariates: floats with NaN for missing, or categories."""
    response: str | None = None
    covariates: tuple[str, ...] = ()
    origin: str | None = None
    """The file it came from."""
    ploidy: int = 2
    """The most copies that a call can have, as far as the file says."""
    traits: dict[str, str | None] = field(default_factory=dict)
    """Those that were chosen in place of one response, each with why it could not be read, if so."""

    def phenotype(self, name: str) -> pd.Series:
        if name not in self.phenotypes:
            raise no_such_column(self.origin or "X", name, self.phenotypes.columns.tolist())
        return self.phenotypes[name]


def no_such_column(owner: object, name: str, columns: Sequence[str]) -> ValueError:
    known = f"Its columns are {examples(columns, 30)}" if columns else "It has none"
    return ValueError(
        f"{owner} has no phenotype column {name!r}.{suggestion(name, columns)} {known}; pass one of those, or values."
    )


def has_features_first(dimensions: Sequence[Any]) -> bool:
    """Whether the names of a matrix's dimensions say that it is features × samples."""
    if len(dimensions) != 2:
        return False
    return dimensions[0] in ("feature", "features", "variant", "variants") or dimensions[1] in ("sample", "samples")


def examples(values: Iterable[Any], most: int = 5) -> str:
    """A few of `values`, for a message."""
    shown = [repr(str(value)) for value in islice(values, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def as_text(labels: pd.Index) -> pd.Index:
    """IDs are compared as text. Whole floats, which is what a missing value turns integers into, lose their '.0'."""
    if labels.dtype.kind == "f" and (labels == np.round(labels)).all():
        labels = labels.astype(np.int64)
    if labels.inferred_type == "bytes":
        labels = labels.map(lambda label: label.decode(errors="replace"))
    return labels.astype(str)


def id_frame(name: str, labels: pd.Index) -> pd.DataFrame:
    """Labels that merely count the rows or columns are no IDs."""
    if isinstance(labels, pd.MultiIndex) or merely_counts(labels):
        return pd.DataFrame()
    frame = pd.DataFrame({name: as_text(labels).to_numpy(object)})
    frame.attrs[MAY_BE_ROW_NUMBERS] = may_be_row_numbers(labels)
    return frame


def may_be_row_numbers(labels: pd.Index) -> bool:
    return labels.name is None and labels.dtype.kind in "iu"


def merely_counts(labels: pd.Index) -> bool:
    counting = pd.RangeIndex(len(labels))
    if may_be_row_numbers(labels) and not labels.hasnans:  # Arrow's integers never equal NumPy's
        labels = labels.astype(np.int64)
    return labels.name is None and (not len(labels) or labels.equals(counting))


def match_ids(wanted: pd.Index, given: pd.Index, what: str) -> Indices:
    """For each sample ID in `wanted`, its place in `given` or −1."""
    for ids, owner in (given, what), (wanted, "X"):
        if ids.has_duplicates:
            raise ValueError(
                f"The sample IDs of {owner} repeat ({examples(ids[ids.duplicated()].unique())}), so {what} cannot be "
                "joined to X by ID. Keep one row for each sample." + REPEATED_MEASURES * (ids is given)
            )
    places: Indices = given.get_indexer(wanted)
    if (places < 0).all():
        raise ValueError(
            f"No sample ID of {what} ({examples(given)}) is among those of X ({examples(wanted)}). "
            "IDs are compared as text. Check that both use the same IDs."
        )
    return places
