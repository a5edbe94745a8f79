"""Notice a numeric covariate that a new cohort codes or measures otherwise than training did."""

import math
from typing import NamedTuple

import numpy as np

from .._runtime import warn
from .._types import Floats

_MOST_CODES, _ROWS_A_CODE = 4, 5
"""So few values, each in so many rows, are codes."""
_ENOUGH_ROWS = 20
_SHIFT, _WIDER, _NARROWER, _LEAST_REACH = 3.0, 4.0, 8.0, 8.0
"""In training deviations. Other units or codings go far beyond these, and other populations seldom do."""


class Spread(NamedTuple):
    """What a model keeps of a covariate's values. None of it is one person's."""

    deviation: float
    reach: int
    """No value was further from the mean than so many deviations."""
    codes: list[float] | None
    never_negative: bool = False

    @staticmethod
    def of(values: Floats) -> "Spread":
        distinct, counts = np.unique(values, return_counts=True)
        largest = float(np.abs(values).max()) or 1.0
        scaled = values / largest
        reach = np.abs(scaled - scaled.mean()).max() / scaled.std() if len(distinct) > 1 else 0
        are_codes = 1 < len(distinct) <= _MOST_CODES and counts.min() >= _ROWS_A_CODE
        never_negative = bool(len(values) >= _ENOUGH_ROWS and distinct[0] >= 0)
        codes = distinct.tolist() if are_codes else None
        return Spread(largest * float(scaled.std()), math.ceil(reach), codes, never_negative)


def _listed(values: Floats | list[float]) -> str:
    return ", ".join(f"{value:g}" for value in values[:6])


def review_numbers(name: str, values: Floats, mean: float, spread: Spread | None, were_labels: bool) -> None:
    """`values` are those of the new cohort, without missing ones."""
    if not len(values):
        return
    distinct, remedy = np.unique(values), "Give it as it was given in training (covariates=, --covar)."
    codes = spread and spread.codes
    if were_labels and name == "SEX" and set(distinct) <= {1, 2} and (codes != [1, 2] if codes else not 1 <= mean <= 2):
        raise ValueError(
            f"Covariate 'SEX' is coded 1 and 2 here, as in a .fam or .psam file, and was coded otherwise in training "
            f"({_listed(codes) if codes else f'with a mean of {mean:.3g}'}). {remedy}"
        )
    if finding := _finding(values, distinct, mean, spread):
        warn(f"Covariate {name!r} {finding}, so its coding or units may differ. If so, predictions are wrong. {remedy}")


def _finding(values: Floats, distinct: Floats, mean: float, spread: Spread | None) -> str | None:
    many, here = len(values) >= _ENOUGH_ROWS, f"runs from {distinct[0]:.4g} to {distinct[-1]:.4g} here"
    if spread is None:
        apart = many and len(distinct) > 1 and not distinct[0] <= mean <= distinct[-1]
        return f"{here}, and had a mean of {mean:.4g} in training" if apart else None
    if spread.codes and not np.isin(distinct, spread.codes).all():
        return f"has the values {_listed(distinct)} here, and had only {_listed(spread.codes)} in training"
    if spread.codes or not spread.deviation:
        return None
    if spread.never_negative and distinct[0] < -spread.deviation / 2:
        return f"{here}, and was never negative in training"
    z = (values - mean) / spread.deviation
    rescaled = many and (z.std() > max(_WIDER, spread.reach) or (len(distinct) > 10 and z.std() < 1 / _NARROWER))
    shifted = abs(np.median(z)) > (_SHIFT if many else max(_SHIFT, spread.reach + 1))
    if rescaled or shifted or np.abs(z).max() > max(2 * spread.reach, _LEAST_REACH):
        return f"{here}, and had a mean of {mean:.4g} and a deviation of {spread.deviation:.4g} in training"
    return None
