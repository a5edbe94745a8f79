"""A store may be written over the one that it is made from only if that loses nothing."""

import numpy as np
import pandas as pd

from ..data.cohort import Cohort, examples
from ..data.matrix import Matrix
from ..disk.guard import same_place
from ..disk.locations import ZARR_METADATA, filesystem_of
from .store import ANNOTATIONS, open_zarr
from .zarr_arrays import FORMAT
from .zarr_nodes import open_node


def check_keeps_all(cohort: Cohort, url: str) -> None:
    if lost := _first_loss(cohort, url):
        raise ValueError(f"{url} is also an input, and replacing it would lose {lost}. Write to another path.")


def _first_loss(new: Cohort, url: str) -> str | None:
    filesystem, path = filesystem_of(url)
    names = {name.rstrip("/").rpartition("/")[2] for name in filesystem.ls(path, detail=False)}
    if others := names - {"X", *ANNOTATIONS, *ZARR_METADATA}:
        return f"its {examples(sorted(others))}"
    if "X" not in names or open_node(f"{url}/X").attrs.get("format") != FORMAT:
        return "the data as another program wrote them"
    old = open_zarr(url)
    if old.matrix.shape != new.matrix.shape:
        return "its X of {} samples and {} features".format(*old.matrix.shape)
    for before, after in (old.samples, new.samples), (old.features, new.features), (old.phenotypes, new.phenotypes):
        if changed := [name for name in before if name not in after or not _keeps(before[name], after[name])]:
            return f"its values of {examples(changed)}"
    is_own_matrix = new.origin is not None and same_place(new.origin, url)
    return None if is_own_matrix or _same_values(old.matrix, new.matrix) else "its values of X"


def _keeps(before: pd.Series, after: pd.Series) -> bool:
    """Gaps may be filled, and numbers may become labels."""
    known = before.notna().to_numpy()
    if before.dtype.kind == "f" and after.dtype == "category":
        after = pd.to_numeric(after.astype(object), errors="coerce")
    return np.array_equal(before.to_numpy(object)[known], after.to_numpy(object)[known])


def _same_values(old: Matrix, new: Matrix) -> bool:
    for piece in old.pieces(None, 1):
        before, after = (matrix.encoding.as_numbers(matrix.read(piece.start, piece.stop)) for matrix in (old, new))
        if not np.array_equal(before, after, equal_nan=True):
            return False
    return True
