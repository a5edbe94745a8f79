"""The one rule that pairs labelled values with the rows of X: by ID, or by position."""

import inspect

import pandas as pd

from .._runtime import warn
from .._types import Indices
from .cohort import MAY_BE_ROW_NUMBERS, Cohort, as_text, examples, match_ids, may_be_row_numbers, merely_counts
from .ids import restore_ids


def places_of_samples(cohort: Cohort, labels: pd.Index, what: str) -> Indices | None:
    """Where each sample is among `labels` (−1: absent); None if rows go by position."""
    if "sample_id" not in cohort.samples or (len(labels) == len(cohort.samples) and merely_counts(labels)):
        return None
    own = labels.get_level_values(-1)
    wanted, given = pd.Index(cohort.samples["sample_id"]), as_text(own)
    if len(wanted) == len(given):
        if (wanted == given).all():
            return None
        numbered = may_be_row_numbers(own) or cohort.samples.attrs.get(MAY_BE_ROW_NUMBERS, False)
        if cohort.origin is None and _stay_in_place(wanted, given, numbered, what):
            return None
    if cohort.origin is not None and _within_rows(labels, len(wanted)) and "0" not in wanted:
        raise ValueError(
            f"The index of {what} ({examples(given)}) may hold row numbers or sample IDs. Index it by ID and name "
            "the index (set_index, rename_axis('IID')), or pass plain values in the order of X."
        )
    return match_ids(wanted, restore_ids(given, wanted, what), what)


def _stay_in_place(wanted: pd.Index, given: pd.Index, numbered: bool, what: str) -> bool:
    """For an X in memory and as many values, with other labels. scikit-learn would pair those by position."""
    shared = given.isin(wanted)
    if not shared.any() or _in_permutation_test():
        return True
    same_samples = shared.all() and given.is_unique
    every_row_number = same_samples and numbered and bool(given.isin(as_text(pd.RangeIndex(len(given)))).all())
    if same_samples and not every_row_number:
        return False
    by_position = numbered and not same_samples
    warn(
        f"X and {what} have equally many rows under different labels, so they may belong together by ID or by "
        f"position. They are paired by {'position' if by_position else 'ID'}. To pair them by position, pass plain "
        "values (to_numpy()); by ID, put them in the order of X first (reindex)."
    )
    return by_position


def _in_permutation_test() -> bool:
    """scikit-learn shuffles y there with its labels, which a join would undo. Nothing in y shows that."""
    frame = inspect.currentframe()
    while frame is not None:
        module, function = frame.f_globals.get("__name__", ""), frame.f_code.co_name
        if module.startswith("sklearn.") and function.endswith("permutation_test_score"):
            return True
        frame = frame.f_back
    return False


def _within_rows(labels: pd.Index, n_rows: int) -> bool:
    """As the index of a table is after sorting or filtering."""
    return may_be_row_numbers(labels) and bool(((labels >= 0) & (labels < n_rows)).all())
