"""Checks of the numbers that users give."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from ._types import Floats


class Default(int):
    """A default that can be told from the same number, given. scikit-learn allows such a default if it is callable."""

    def __call__(self) -> int:
        return int(self)


USUAL_N_ALPHAS = Default(50)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and is_number(value) and int(value) > 0


def as_numbers(value: Any) -> Floats:
    """A number or a sequence of numbers; NaN for anything else."""
    try:
        values = np.atleast_1d(value)
    except ValueError:
        return np.array([np.nan])
    is_vector = values.ndim == 1 and values.size and values.dtype.kind in "biuf"
    return values.astype(float) if is_vector else np.array([np.nan])


def check_taus(tau: Any) -> Floats:
    taus = as_numbers(tau)
    if not ((taus > 0) & (taus < 1)).all():
        raise ValueError(
            f"tau must be strictly between 0 and 1, or a sequence of such levels, not {tau!r}. "
            "The 90th percentile is 0.9."
        )
    if len(np.unique(taus)) < len(taus):
        raise ValueError(f"tau repeats a level: {tau!r}. Give each once.")
    return taus
