"""Apply a model's scores to a cohort, and say in one message how that cohort differs from the training data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._runtime import log, warn
from .._types import Array, Floats, Indices, Mask
from ..blocks.tally import Tally
from ..data import matching
from ..data.aligning import as_covariates, indexed_by_id
from ..data.chromosomes import lies_on, single_in_men
from ..data.cohort import Cohort, examples
from ..data.covariates import encode_new
from ..data.drift import PROJECTING, review_score
from ..data.labelled import as_pandas
from ..data.sex import maleness
from ..engine.base import Resources
from .comparing import Comparison, PersonalSums, Watched
from .scores import Scores
from .survey import Apply, Survey, survey

_NO_CALL = "without a value"
_ENOUGH_TO_MISS = 10
"""A feature that so many people all lack counts as absent."""
_OFTEN_MISSING = 0.25
"""Unless it was missing so often in training."""


class Scored(NamedTuple):
    """A row for each person."""

    scores: Floats
    encoded: Floats
    """The covariates, with training means for missing ones."""
    complete: Mask
    """Whether none was missing."""

    def take(self, rows: list[int]) -> "Scored":
        return Scored._make(field[rows] for field in self)


def apply(
    model: Scores, cohort: Cohort, covariates: Any, resources: Resources, min_overlap: float = 0.5,
    evaluated: Mask | None = None,
) -> Scored:  # fmt: skip
    return Application(model, cohort, covariates, min_overlap, evaluated).run(resources)


class Application:
    """Making it checks all that can be checked without reading X. Several can then share one survey of that.

    A feature that is not found stands at its mean. So does a missing covariate, which a prediction warns of; but
    of the rows that are `evaluated`, those that lack one are to be left out, as they are by a fit.
    """

    def __init__(
        self, model: Scores, cohort: Cohort, covariates: Any, min_overlap: float = 0.5, evaluated: Mask | None = None
    ) -> None:
        if not 0 <= min_overlap <= 1:
            raise ValueError(f"min_overlap must be a fraction from 0 to 1, not {min_overlap!r}.")
        self._model, self.cohort, self._min_overlap = model, cohort, min_overlap
        frame = covariates_for(model, cohort, covariates)
        self._complete = _complete_rows(frame, evaluated)
        self._encoded, self._of_covariates = encode_new(frame, model.codings)
        matches = self._matches = model.match(cohort, model.support)
        lost_features(model.ids, matches, min_overlap)
        note_what_cannot_be_checked(model.features, cohort, matches)
        self._found, flipped = (matches["column"] >= 0).to_numpy(), (matches["status"] == matching.FLIPPED).to_numpy()
        self._copies = cohort.ploidy if cohort.ploidy > 2 else model.ploidy
        self._watched = _watched(model, flipped).take(np.flatnonzero(self._found[model.profile.watched]))
        self.request = self._request(flipped).part(np.flatnonzero(self._found))

    def run(self, resources: Resources) -> Scored:
        return self.finish(*survey(self.cohort.matrix, [self.request], resources))

    def finish(self, surveyed: Survey) -> Scored:
        model, matches = self._model, self._matches
        uncalled, of_features = self._compare(surveyed)
        matches.loc[uncalled, ["column", "status"]] = -1, _NO_CALL
        of_matches = [
            lost_features(model.ids, matches, self._min_overlap),
            matching.review_positions(model.features, matches, self.cohort.features),
        ]
        _report([*filter(None, of_matches), *of_features, *self._of_covariates])
        constant = model.effects[0] + model.means @ model.weights
        scores = constant + self._encoded @ model.effects[1:] + surveyed.products[:-1].T
        return Scored(scores, self._encoded, self._complete)

    def _request(self, flipped: Mask) -> Apply:
        """Its last product is not a score's, but one of the personal sums."""
        model, profile, terms = self._model, self._model.profile, np.zeros((len(flipped), 3))
        terms[profile.watched & self._found] = self._watched.personal_terms(profile.bounds)
        coef = np.column_stack([model.weights, terms[:, 0]]) * np.where(flipped, -1, 1)[:, None]
        means = np.where(flipped, self._copies - model.means, model.means)
        rows = [np.arange(self.cohort.matrix.shape[0]), np.flatnonzero(maleness(self.cohort) == 1)]
        return Apply(self._matches["column"].to_numpy(), means, coef, terms[:, 1:], profile.watched, rows)

    def _compare(self, surveyed: Survey) -> tuple[Indices, list[str]]:
        """The features in which nobody has a value, and the findings about the others."""
        model, profile, watched, n = self._model, self._model.profile, self._watched, self.cohort.matrix.shape[0]
        tallied = np.flatnonzero(profile.watched[self._found])
        everyone, men = (_turned(surveyed.tally(k).take(tallied), watched.flipped, self._copies) for k in range(2))
        uncalled = (everyone.n == 0) & (watched.missing < _OFTEN_MISSING) & (n >= _ENOUGH_TO_MISS)
        called, people = np.flatnonzero(~uncalled), self.cohort.samples.get("sample_id", pd.Series(range(n)))
        comparison = Comparison(profile, watched.take(called), everyone.take(called), men.take(called), people)
        *centred, along_means = surveyed.products
        findings = comparison.findings(PersonalSums(along_means, *surveyed.present))
        by_score = zip(model.names, centred, profile.scores, strict=False)
        findings = (
            findings or list(filter(None, (review_score(name, score, *own) for name, score, own in by_score)))[:1]
        )
        return model.support[profile.watched & self._found][uncalled], findings


def _complete_rows(covariates: pd.DataFrame, evaluated: Mask | None) -> Mask:
    complete = covariates.notna().all(axis=1).to_numpy()
    lacking = covariates.isna()[slice(None) if evaluated is None else evaluated].sum().loc[lambda counts: counts > 0]
    if evaluated is None:
        for name, count in lacking.items():
            warn(f"Covariate {name!r} is missing for {count} samples; its training mean is used.")
    elif not (complete & evaluated).any():
        raise ValueError(f"Every sample with a response lacks a covariate ({examples(lacking.index)}). Give those.")
    elif len(lacking):
        count = np.count_nonzero(evaluated & ~complete)
        log.warning("%d samples lack a covariate (%s), and are left out, as by a fit.", count, examples(lacking.index))
    return complete


def _report(findings: list[str]) -> None:
    if len(findings) == 1:
        warn(f"X differs from the training data, so predictions may be wrong. {findings[0]}")
    elif findings:
        components = [finding for finding in findings if finding.endswith(PROJECTING)]
        findings = [f.removesuffix(PROJECTING).strip() if f in components[:-1] else f for f in findings]
        listed = " ".join(f"({number}) {finding}" for number, finding in enumerate(findings, 1))
        warn(f"X differs from the training data, so predictions may be wrong. {listed}")


def covariates_for(model: Scores, cohort: Cohort, covariates: Any) -> pd.DataFrame:
    """Those of training, for new samples: by name, or by position if one side has no names."""
    names = [coding.name for coding in model.codings]
    covariates = as_pandas(covariates)
    if isinstance(covariates, pd.DataFrame) and names and set(names) <= set(covariates):
        covariates = indexed_by_id(cohort, covariates)[names]
    frame = as_covariates(cohort, model.covariates_in(cohort) if covariates is None else covariates)
    if set(names) != set(frame):
        unnamed = [f"covariate_{i}" for i in range(len(names))]
        if len(frame.columns) != len(names) or unnamed not in (names, list(frame)):
            raise ValueError(
                f"The model was fitted with the covariates [{examples(names, 20)}], "
                f"but was given [{examples(frame, 20)}].{model.advice_on(frame.columns)}"
            )
        frame.columns = pd.Index(names)
    return frame


def lost_features(
    ids: Array, matches: pd.DataFrame, min_overlap: float, whose: str = "the model's",
    fate: str = "stand at their training means",
) -> str | None:  # fmt: skip
    """A finding about the features that X does not supply. Too many are an error."""
    if not len(lost := matches[matches["column"] < 0]):
        return None
    reasons = "; ".join(
        f"{len(part)} {status} ({examples(ids[part.index])})" for status, part in lost.groupby("status")
    )
    message = f"{len(lost)} of {whose} {len(matches)} features are not matched in X: {reasons}."
    remedies = {
        matching.OTHER_STRAND: " Those on the other strand are used with flip_strand=True (--flip-strand).",
        matching.ELSEWHERE: " Those elsewhere are other variants under the same IDs.",
        matching.SEVERAL_ALTS: " The model counts the REF of those with several ALT alleles, and X only the first ALT.",
        _NO_CALL: " Those without a value are listed in X, and missing for everyone.",
    }
    message += "".join(remedy for status, remedy in remedies.items() if (lost["status"] == status).any())
    if len(matches) - len(lost) < min_overlap * len(matches):
        raise ValueError(
            f"Too little overlap. {message} Check the IDs and the genome build, "
            f"or lower min_overlap (--min-overlap; now {min_overlap:g})."
        )
    listed = "; match_features (--matches) lists them" * bool((lost["status"] != _NO_CALL).any())
    return f"{message} They {fate}{listed}."


def note_what_cannot_be_checked(features: pd.DataFrame, cohort: Cohort, matches: pd.DataFrame) -> None:
    if len(flipped := matches.index[matches["status"] == matching.FLIPPED]):
        counts = len(flipped), len(matches)
        log.info("%d of the model's %d variants have their alleles swapped in X, and are flipped.", *counts)
        if count := matching.is_palindromic(features.iloc[flipped]).sum():
            log.warning(
                "%d flipped variants are A/T or C/G, which is right only if both cohorts use the same strand.", count
            )
    if cohort.origin is not None and "feature_id" in features and "feature_id" not in cohort.features:
        log.warning("%s has no feature IDs, so its columns must be in the order of training.", cohort.origin)
    elif "feature_id" in cohort.features and ("allele" in features) != ("allele" in cohort.features):
        log.warning("Only one of the model and X names its alleles. Both must count the same ones.")


def _watched(model: Scores, flipped: Mask) -> Watched:
    profile, features = model.profile, model.features
    which = model.support[profile.watched]
    on_x, on_y = single_in_men(features, which), lies_on(features, "Y", which)
    palindromic = matching.is_palindromic(features.iloc[which]) if "allele" in features else np.zeros(len(which), bool)
    variance = np.ones(len(which)) if profile.variance is None else profile.variance
    missing = np.where(on_y, 1.0, profile.missing)  # there it follows the share of women, so any rate is allowed
    parts = np.square(model.weights[profile.watched]).sum(axis=1) * variance
    share, turned = parts / (parts.sum() or 1), flipped[profile.watched]
    return Watched(model.ids[which], model.means[profile.watched], variance, share, missing, on_x, palindromic, turned)


def _turned(values: Tally, flipped: Mask, copies: int) -> Tally:
    """As if the other allele were counted. A value that is no count stays as it is, to be reported."""
    turn = flipped & (values.low >= 0) & (values.high <= copies) & (values.n > 0)
    mirror = values._replace(mean=copies - values.mean, low=copies - values.high, high=copies - values.low)
    return Tally(*np.where(turn, mirror._replace(zeros=values.twos, twos=values.zeros), values))
