"""Group labels of features."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Indices, Mask
from .cohort import Cohort, as_text, examples


def number_groups(cohort: Cohort, labels: Any, penalized: Mask) -> Indices:
    """Numbers from 1 for groups of several penalized features, in order of appearance, and 0 for the others.

    `labels` has one entry per feature, or maps feature IDs to labels. A missing label stands alone.
    """
    labels = pd.Series(labels) if isinstance(labels, Mapping) else labels
    if isinstance(labels, pd.Series) and "feature_id" in cohort.features and not isinstance(labels.index, pd.RangeIndex):
        labels = _by_feature_id(pd.Index(cohort.features["feature_id"]), labels)
    if isinstance(labels, str) or not hasattr(labels, "__len__") or len(labels) != len(penalized):
        raise ValueError(f"groups must have one label for each of the {len(penalized)} features, or map their IDs to labels.")
    try:
        codes, _ = pd.factorize(pd.Series(list(labels), dtype=object).where(penalized))
    except TypeError as error:
        raise ValueError("groups must have a single label for each feature: groups cannot overlap.") from error
    shared = np.bincount(codes + 1)[codes + 1] > 1
    return pd.factorize(np.append(-1, np.where(shared, codes, -1)))[0][1:]


def _by_feature_id(ids: pd.Index, labels: pd.Series) -> pd.Series:
    if ids.equals(as_text(labels.index)):
        return labels
    pairs = pd.DataFrame({"id": as_text(labels.index), "label": labels.to_numpy(object)}).dropna().drop_duplicates()
    if (twice := pairs["id"].duplicated(keep=False)).any():
        first = pairs["id"][twice].iloc[0]
        raise ValueError(
            f"Groups overlap: {first!r} is in {examples(pairs['label'][pairs['id'] == first])}; in all "
            f"{pairs['id'][twice].nunique()} features are in several. Put each in one group, or merge those groups."
        )
    if not ids.isin(pairs["id"]).any():
        raise ValueError(f"No feature of groups ({examples(pairs['id'])}) is among those of X ({examples(ids)}). Use the same IDs.")
    if len(repeated := ids[ids.duplicated() & ids.isin(pairs["id"])]):
        raise ValueError(f"Several features of X are called {examples(repeated.unique())}. Give groups one label per feature instead.")
    return pairs.set_index("id")["label"].reindex(ids)
