"""Who is male, which decides how X and Y are counted."""

import numpy as np
import pandas as pd

from .._types import Floats
from .cohort import Cohort

_IS_MALE = {"1": 1.0, "m": 1.0, "male": 1.0, "2": 0.0, "f": 0.0, "female": 0.0}


def sex_columns(cohort: Cohort) -> pd.DataFrame:
    return cohort.phenotypes[sorted(name for name in cohort.phenotypes if name.lower() in ("sex", "gender"))]


def maleness(cohort: Cohort) -> Floats:
    """1 for a man, 0 for a woman and NaN if unknown. Numbers count only as the categories of a .fam or .psam file."""
    for _, column in sex_columns(cohort).items():
        if column.dtype == "category":
            labels = {label: _IS_MALE.get(str(label).lower()) for label in column.cat.categories}
            if None not in labels.values():
                return np.array(column.astype(object).map(labels), float)
    return np.full(cohort.matrix.shape[0], np.nan)
