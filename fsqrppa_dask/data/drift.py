"""Notice a covariate or a score that a new cohort codes or measures otherwise than training did."""

import math
import re
from typing import NamedTuple

import numpy as np

from .._types import Floats

_MOST_CODES, _ROWS_A_CODE = 4, 5
"""So few values, each in so many rows, are codes."""
_ENOUGH_ROWS = 20
_SHIFT, _WIDER, _NARROWER, _LEAST_REACH = 3.0, 4.0, 8.0, 8.0
"""In training deviations. Other units or codings go far beyond these, and other populations seldom do."""
_LEAST_REACH_OF_A_SCORE = 12.0
_COMPONENT = re.compile(r"(.*[\W_])?g?(pc|ev)[\W_]?\d+([\W_].*)?", re.IGNORECASE)
_AS_IN_TRAINING = "Give it as it was given in training (covariates=, --covar)."
PROJECTING = (
    "plink2 projects to another scale and sign than its .eigenvec has, and components that are computed afresh are "
    "other variables. Project both cohorts with one plink2 --score command, and fit with the training cohort's .sscore."
)


class Spread(NamedTuple):
    """What a model keeps of a covariate's values. None of it is one person's."""

    deviation: float
    reach: int
    """No value was further from the mean than so many deviations."""
    codes: list[float] | None
    never_negative: bool = False
    span: tuple[float, float] | None = None
    """All values lay within so many deviations below and above the mean, rounded up to a half. Format 2 has none."""

    @staticmethod
    def of(values: Floats) -> "Spread":
        distinct, counts = np.unique(values, return_counts=True)
        largest = float(np.abs(values).max()) or 1.0
        scaled = values / largest
        z = (scaled - scaled.mean()) / scaled.std() if scaled.std() else np.zeros(1)
        span = math.floor(2 * z.min()) / 2, math.ceil(2 * z.max()) / 2
        are_codes = 1 < len(distinct) <= _MOST_CODES and counts.min() >= _ROWS_A_CODE
        never_negative = bool(len(values) >= _ENOUGH_ROWS and distinct[0] >= 0)
        codes = distinct.tolist() if are_codes else None
        return Spread(largest * float(scaled.std()), math.ceil(np.abs(z).max()), codes, never_negative, span)

    @staticmethod
    def of_score(values: Floats) -> "Spread":
        return Spread.of(values)._replace(codes=None, never_negative=False)


def _listed(values: Floats | list[float]) -> str:
    return ", ".join(f"{value:g}" for value in values[:6])


def review_numbers(name: str, values: Floats, mean: float, spread: Spread | None, were_labels: bool) -> str | None:
    """A finding about a covariate. `values` are those of the new cohort, without missing ones."""
    if not len(values):
        return None
    distinct = np.unique(values)
    codes = spread and spread.codes
    if were_labels and name == "SEX" and set(distinct) <= {1, 2} and (codes != [1, 2] if codes else not 1 <= mean <= 2):
        raise ValueError(
            f"Covariate 'SEX' is coded 1 and 2 here, as in a .fam or .psam file, and was coded otherwise in training "
            f"({_listed(codes) if codes else f'with a mean of {mean:.3g}'}). {_AS_IN_TRAINING}"
        )
    if spread and spread.span and spread.deviation and not spread.codes and _COMPONENT.fullmatch(name):
        is_off = _is_off_axis(values, mean, spread.deviation, spread.span)
        return f"Covariate {name!r} {_contrast(values, mean, spread)}. {PROJECTING}" if is_off else None
    finding = _finding(values, distinct, mean, spread)
    return finding and f"Covariate {name!r} {finding}, so its coding or units may differ. {_AS_IN_TRAINING}"


def review_score(name: str, values: Floats, mean: float, spread: Spread) -> str | None:
    """A finding about the features' part in a score. Another ancestry can move it by a few deviations."""
    if not spread.deviation:
        return None
    far = np.abs(values - mean) > spread.deviation * max(2 * spread.reach, _LEAST_REACH_OF_A_SCORE)
    if not far.any():
        return None
    return (
        f"For {far.sum()} of {len(values)} samples, the features' part of {name} lies far beyond all of training: "
        f"it {_contrast(values, mean, spread)}. Check their features for other units or a code that means missing."
    )


def _contrast(values: Floats, mean: float, spread: Spread) -> str:
    here = f"runs from {values.min():.4g} to {values.max():.4g} here"
    return f"{here}, and had a mean of {mean:.4g} and a deviation of {spread.deviation:.4g} in training"


def _is_off_axis(values: Floats, mean: float, deviation: float, span: tuple[float, float]) -> bool:
    """Projected on the same principal component, new people fall among the training people or nearer to the centre."""
    z, n = (values - mean) / deviation, len(values)
    low, high = span
    if (z < 2 * low - 2).any() or (z > 2 * high + 2).any():
        return True
    strays = np.count_nonzero((z < low - 0.25) | (z > high + 0.25))
    is_eigenvector = abs(values @ values - 1) < 1e-4 and abs(values.sum()) < 0.02 * math.sqrt(n)
    was_eigenvector = abs(mean) < 1e-3 * deviation  # then only the same people give the same deviation
    is_afresh = is_eigenvector and abs(z.std() - 1) > (2e-3 if was_eigenvector else 0.15)
    return bool(n >= _ENOUGH_ROWS and (strays > max(0.1 * n, 4) or is_afresh))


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
        return _contrast(values, mean, spread)
    return None
