"""Values given for features: group labels, and penalty factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import log
from .._types import Floats, Indices, Mask
from .cohort import Cohort, as_text, examples
from .labelled import as_pandas


def number_groups(cohort: Cohort, labels: Any, penalized: Mask) -> Indices:
    """Numbers from 1 for groups of several penalized features, in order of appearance, and 0 for the others.

    `labels` has one entry per feature, or maps feature IDs to labels. A missing label stands alone.
    """
    labels = _in_feature_order(cohort, labels, "groups")
    if isinstance(labels, str) or not hasattr(labels, "__len__") or len(labels) != len(penalized):
        raise ValueError(
            f"groups must have one label for each of the {len(penalized)} features, or map their IDs to labels."
        )
    try:
        codes, _ = pd.factorize(pd.Series(list(labels), dtype=object).where(penalized))
    except TypeError as error:
        raise ValueError("groups must have a single label for each feature: groups cannot overlap.") from error
    shared = np.bincount(codes + 1)[codes + 1] > 1
    return pd.factorize(np.append(-1, np.where(shared, codes, -1)))[0][1:]


def factors_by_feature(cohort: Cohort, factors: Any) -> Floats:
    """A penalty factor for each feature, from one per feature or by feature ID. A feature that is left out has 1."""
    p = cohort.matrix.shape[1]
    values = np.ones(p) if factors is None else np.array(_in_feature_order(cohort, factors, "penalty_factor"), float)
    if values.shape != (p,):
        raise ValueError(f"penalty_factor has {values.size} values but X has {p} features. Give one for each.")
    return np.nan_to_num(values, nan=1.0)


def is_keyed(values: Any) -> bool:
    """Whether values go with features by ID, not by their order."""
    return isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    )


def _in_feature_order(cohort: Cohort, values: Any, name: str) -> Any:
    values = as_pandas(values, "feature_id")
    if "feature_id" not in cohort.features and isinstance(values, Mapping):
        raise ValueError(f"{name} maps feature IDs to values, and X has no feature IDs. Give one value per feature.")
    if "feature_id" not in cohort.features or not is_keyed(values):
        return values
    ids, values = pd.Index(cohort.features["feature_id"]), pd.Series(values)
    if ids.equals(as_text(values.index)):
        return values
    pairs = pd.DataFrame({"id": as_text(values.index), "value": values.to_numpy(object)}).dropna().drop_duplicates()
    if len(twice := pairs[pairs["id"].duplicated(keep=False)]):
        first, count = twice["id"].iloc[0], twice["id"].nunique()
        found = examples(twice["value"][twice["id"] == first])
        raise ValueError(
            f"Groups overlap: {first!r} is in {found}; in all {count} features are in several. "
            "Put each in one group, or merge those groups."
            if name == "groups"
            else f"{name} gives {first!r} the values {found}. Give it one."
        )
    _check_overlap(pd.Index(pairs["id"]), ids, name)
    if len(repeated := ids[ids.duplicated() & ids.isin(pairs["id"])]):
        raise ValueError(
            f"Several features of X are called {examples(repeated.unique())}. "
            f"Give {name} one value per feature instead."
        )
    return pairs.set_index("id")["value"].reindex(ids)


def _check_overlap(given: pd.Index, ids: pd.Index, name: str) -> None:
    strangers = given[~given.isin(ids)]
    if len(strangers) == len(given):
        raise ValueError(
            f"No feature of {name} ({examples(given)}) is among those of X ({examples(ids)}). Use the same IDs."
        )
    if len(strangers):
        log.warning("%s: %d IDs are not in X (%s).", name, len(strangers), examples(strangers))
