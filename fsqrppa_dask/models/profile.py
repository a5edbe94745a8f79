"""What a model keeps of the values that it was fitted to, to tell when a new cohort's are of another kind."""

from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Indices, Mask
from ..blocks.tally import Tally
from ..data.chromosomes import single_in_men
from ..data.cohort import Cohort
from ..data.drift import Spread
from .survey import Survey

MOST_WATCHED = 5000
"""Of a model's features. A fault in the coding shows in these, and each of the others weighs little."""
_MOST_CODES, _NOISE = 9, 0.1
_UNKNOWN_MISSING = 0.2
"""The missing rate that is granted to a model which does not know its own."""


class Profile(NamedTuple):
    """None of it is one person's. Models of formats 1 and 2 have only what their means imply."""

    watched: Mask
    """Over the support: the features of the greatest weight. The next two fields have a value for each of them."""
    variance: Floats | None
    missing: Floats
    bounds: tuple[float, float] | None
    """The least and the greatest code, if the features are calls or dosages."""
    calls: tuple[float, float] | None
    """The shares of the values that are 1 and 2."""
    calls_of_men: tuple[float, float] | None
    """The same for men on X."""
    scores: list[tuple[float, Spread]]
    """The mean and the spread of the features' part in each score."""

    @staticmethod
    def of(cohort: Cohort, support: Indices, watched: Mask, survey: Survey, train: Indices) -> "Profile":
        """The survey has tallied the places `train` among its rows, and then the men among those."""
        everyone, of_men = (survey.tally(k).take(np.flatnonzero(watched)) for k in range(2))
        on_x = np.flatnonzero(single_in_men(cohort.features, support[watched]))
        return Profile(
            watched=watched,
            variance=everyone.variance,
            missing=1 - everyone.n / len(train),
            bounds=_bounds(cohort, everyone),
            calls=shares_of_calls(everyone),
            calls_of_men=shares_of_calls(of_men.take(on_x)),
            scores=[(float(score.mean()), Spread.of_score(score)) for score in survey.products[:, train]],
        )

    @staticmethod
    def implied(weights: Floats, are_genotypes: bool) -> "Profile":
        watched = weightiest(weights, np.ones(len(weights)))
        missing = np.full(watched.sum(), _UNKNOWN_MISSING)
        return Profile(watched, None, missing, (0, 2) if are_genotypes else None, None, None, [])

    @staticmethod
    def from_plain(plain: list[Any]) -> "Profile":
        profile = Profile(*plain)
        return profile._replace(scores=[(mean, Spread(*spread)) for mean, spread in profile.scores])


def shares_of_calls(values: Tally) -> tuple[float, float] | None:
    total = values.n.sum()
    return (float(values.ones.sum() / total), float(values.twos.sum() / total)) if total else None


def weightiest(weights: Floats, deviations: Floats) -> Mask:
    watched = np.zeros(len(weights), bool)
    watched[np.argsort(-np.abs(weights).max(axis=1, initial=0) * deviations, kind="stable")[:MOST_WATCHED]] = True
    return watched


def _bounds(cohort: Cohort, values: Tally) -> tuple[float, float] | None:
    if not len(values.n):
        return None
    low, high = float(values.low.min()), float(values.high.max())
    if "allele" in cohort.features and low > -_NOISE and high < cohort.ploidy + _NOISE:
        return 0, cohort.ploidy
    if values.are_whole:
        return (low, high) if high - low < _MOST_CODES else None
    are_dosages = abs(low) < _NOISE and abs(high - 2) < _NOISE
    return (0, 2) if are_dosages else None
