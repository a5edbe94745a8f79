"""Linear scores of features and covariates: all that applying them to a cohort needs, and nothing per individual."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._runtime import log, warn
from .._types import Array, Floats, Indices
from ..data import matching
from ..data.aligning import as_covariates, indexed_by_id
from ..data.cohort import Cohort, examples
from ..data.covariates import Coding, encode_new
from ..data.drift import Spread
from ..opening.inputs import as_cohort, names_files
from ..solver.design import Design
from .predicting import centred_product
from .seen import RowSketch
from .task import Resources, Task
from .training import response


def _sample_ids(cohort: Cohort, rows: Indices) -> Array | None:
    return cohort.samples["sample_id"].to_numpy()[rows] if "sample_id" in cohort.samples else None


@dataclass(frozen=True)
class Origin:
    """What a model keeps of the data that it was fitted to."""

    features: pd.DataFrame
    means: Floats
    """Of every feature over the training rows."""
    genotypes: bool | None
    """How int8 values were read in training, if X was int8."""
    codings: list[Coding]
    response: str | None
    n_rows: int
    """Of X, in use or not."""
    n_samples: int
    dropped: dict[str, int]
    set_aside: Indices
    seen: RowSketch
    """The rows that training and selection used."""

    @staticmethod
    def fields_of_fit(task: Task, design: Design, predicted: Floats) -> dict[str, Any]:
        """`predicted` is the first score of the rows in use."""
        cohort, training = task.cohort, task.training
        origin = Origin(
            features=cohort.features,
            means=design.mean,
            genotypes=cohort.matrix.genotypes if cohort.matrix.dtype == np.int8 else None,
            codings=training.codings,
            response=training.response,
            n_rows=cohort.matrix.shape[0],
            n_samples=int(training.splits[0].sum()),
            dropped=training.dropped,
            set_aside=design.set_aside,
            seen=RowSketch.of(_sample_ids(cohort, training.rows), training.y, predicted),
        )
        return vars(origin)

    @staticmethod
    def fields_of_plain(plain: dict[str, Any]) -> dict[str, Any]:
        """Format 1 has no columns set aside and no sketch."""
        features = {
            name: pd.Series(values, dtype=np.int64 if name == "position" else object)
            for name, values in plain["features"].items()
        }
        return plain | {
            "features": pd.DataFrame(features),
            "codings": [
                Coding(own["name"], own["levels"], own["means"], Spread(*own["spread"]) if own.get("spread") else None)
                for own in plain["codings"]
            ],
            "set_aside": plain.get("set_aside", np.empty(0, np.intp)),
            "seen": RowSketch(*plain.get("seen", ())),
        }

    def to_plain(self) -> dict[str, Any]:
        """As JSON values and numeric arrays."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "features": {name: column.tolist() for name, column in self.features.items()},
            "codings": [dict(zip(("name", "levels", "means", "spread"), own, strict=True)) for own in self.codings],
        }


@dataclass(frozen=True)
class Scores(Origin):
    names: list[str]
    support: Indices
    """The features that any score uses."""
    weights: Floats
    """Their coefficients, with a column per score."""
    effects: Floats
    """The intercept and the effects of the encoded covariates, likewise."""
    converged: bool
    owner: ClassVar[str]

    @property
    def terms(self) -> list[str]:
        return [term for coding in self.codings for term in coding.terms]

    def open(self, X: Any, flip_strand: bool = False) -> Cohort:
        """X, read as in training."""
        if names_files(X):
            from ..opening.sources import open_source

            X = open_source(X, aside=[coding.name for coding in self.codings], genotypes=self.genotypes)
        cohort = as_cohort(X, self.genotypes)
        if not flip_strand:
            return cohort
        return replace(cohort, features=matching.on_our_strand(self.features, self.support, cohort.features))

    def selected_features(self) -> pd.DataFrame:
        known = self.features if len(self.features.columns) else pd.DataFrame({"feature_id": range(len(self.means))})
        weights = dict(zip(self.names, self.weights.T, strict=True))
        return known.iloc[self.support].assign(mean=self.means[self.support], **weights).rename_axis(None)

    def unpenalized_effects(self) -> pd.DataFrame:
        return pd.DataFrame({"term": ["intercept", *self.terms], **dict(zip(self.names, self.effects.T, strict=True))})

    def response_in(self, cohort: Cohort, y: Any) -> Floats:
        """`y`, or by default the trait that was fitted, which need not be the store's own."""
        if y is None and self.response in cohort.phenotypes:
            y = self.response
        elif y is None and cohort.response not in (None, self.response or "y"):
            fitted = f"{self.response!r}, which X lacks" if self.response else "values without a name"
            warn(f"The model was fitted to {fitted}; X's own response {cohort.response!r} is used. Pass y to choose.")
        return response(cohort, y)

    def covariates_in(self, cohort: Cohort) -> list[str]:
        """The names of the training covariates, which the cohort must have."""
        names = [coding.name for coding in self.codings]
        if absent := [name for name in names if name not in cohort.phenotypes]:
            raise ValueError(
                f"The model was fitted with the covariates {examples(absent, 20)}, which {cohort.origin or 'X'} lacks. "
                "Pass them as covariates (--covar of predict or convert)."
            )
        return names

    def has_seen(self, cohort: Cohort, rows: RowSketch) -> bool:
        """Whether many of these rows of the cohort were fitted. Where sketches cannot tell, the shape of X must."""
        if (overlaps := self.seen.overlaps(rows)) is not None:
            return overlaps
        same_shape = cohort.matrix.shape == (self.n_rows, len(self.means))
        return same_shape and matching.by_position(self.features, cohort.features)

    def sketch(self, cohort: Cohort, y: Floats, predicted: Floats | None) -> RowSketch:
        """Of the rows where `y` is known. `predicted` is what `predict` gave."""
        rows = np.flatnonzero(~np.isnan(y))
        return RowSketch.of(_sample_ids(cohort, rows), y[rows], None if predicted is None else predicted[rows, 0])

    def match(self, cohort: Cohort, features: Indices) -> pd.DataFrame:
        """The `column` of the cohort for each of our `features`, and the `status` of the match."""
        if not matching.by_position(self.features, cohort.features):
            return matching.match_features(self.features, features, cohort.features)
        if cohort.matrix.shape[1] != len(self.means):
            raise ValueError(
                f"X has {cohort.matrix.shape[1]} features, "
                f"but {self.owner} is expecting {len(self.means)} features as input. "
                "Without feature IDs on both sides they go by position."
            )
        return pd.DataFrame({"column": features, "status": matching.SAME}, index=features)

    def predict(self, cohort: Cohort, encoded: Floats, min_overlap: float, resources: Resources) -> Floats:
        """A column per score, given the `encoded` covariates. A feature that is not found stands at its mean."""
        matches, means = self.match(cohort, self.support), self.means[self.support]
        self._review(matches, min_overlap)
        self._review_coding(cohort, matches["column"].to_numpy())
        prediction = self.effects[0] + means @ self.weights + encoded @ self.effects[1:]
        columns, flipped = matches["column"].to_numpy(), (matches["status"] == matching.FLIPPED).to_numpy()
        means = np.where(flipped, 2 - means, means)
        weights = np.where(flipped[:, None], -self.weights, self.weights)
        found = columns >= 0
        return prediction + centred_product(cohort.matrix, columns[found], means[found], weights[found], resources)

    def _review(self, matches: pd.DataFrame, min_overlap: float) -> None:
        """Report the features that are flipped or lost, and refuse too few."""
        if not 0 <= min_overlap <= 1:
            raise ValueError(f"min_overlap must be a fraction from 0 to 1, not {min_overlap!r}.")
        if (matches["status"] == matching.SAME).all():
            return
        ids, lost = self.features["feature_id"], matches[matches["column"] < 0]
        if len(flipped := matches.index[matches["status"] == matching.FLIPPED]):
            log.info(
                "%d of the model's %d variants have their alleles swapped in X, and are flipped.",
                len(flipped),
                len(matches),
            )
            if count := matching.is_palindromic(self.features.iloc[flipped]).sum():
                log.warning(
                    "%d flipped variants are A/T or C/G, which is right only if both cohorts use the same strand.",
                    count,
                )
        if len(lost):
            reasons = "; ".join(
                f"{len(part)} {status} ({examples(ids[part.index])})" for status, part in lost.groupby("status")
            )
            message = f"{len(lost)} of the model's {len(matches)} features are not matched in X: {reasons}."
            if (lost["status"] == matching.OTHER_STRAND).any():
                message += " Those on the other strand are used with flip_strand=True (--flip-strand)."
            if len(matches) - len(lost) < min_overlap * len(matches):
                raise ValueError(
                    f"Too little overlap. {message} Check the IDs and the genome build, "
                    f"or lower min_overlap (--min-overlap; now {min_overlap:g})."
                )
            warn(f"{message} They stand at their training means; match_features (--matches) lists them.")

    def _review_coding(self, cohort: Cohort, columns: Indices) -> None:
        """Say what cannot be checked about a file, and look for genotypes whose −1 would count as a number."""
        if cohort.origin is not None and "feature_id" in self.features and "feature_id" not in cohort.features:
            log.warning("%s has no feature IDs, so its columns must be in the order of training.", cohort.origin)
        elif "feature_id" in cohort.features and ("allele" in self.features) != ("allele" in cohort.features):
            log.warning("Only one of the model and X names its alleles. Both must count the same ones.")
        if self.genotypes and not cohort.matrix.genotypes and (columns >= 0).any():
            first = int(columns[columns >= 0][0])
            values = cohort.matrix.read(first, min(first + 64, cohort.matrix.shape[1]))
            if isinstance(values, np.ndarray) and (values == -1).any():
                warn("The model was fitted to genotypes, and X holds -1, which is missing only in int8. Use NaN or NA.")

    def encode(self, cohort: Cohort, covariates: Any) -> Floats:
        """The training covariates for new samples: by name, or by position if one side has no names."""
        names = [coding.name for coding in self.codings]
        if isinstance(covariates, pd.DataFrame) and names and set(names) <= set(covariates):
            covariates = indexed_by_id(cohort, covariates)[names]
        frame = as_covariates(cohort, self.covariates_in(cohort) if covariates is None else covariates)
        if set(names) != set(frame):
            unnamed = [f"covariate_{i}" for i in range(len(names))]
            if len(frame.columns) != len(names) or unnamed not in (names, list(frame)):
                raise ValueError(
                    f"The model was fitted with the covariates [{examples(names, 20)}], "
                    f"but was given [{examples(frame, 20)}]."
                )
            frame.columns = pd.Index(names)
        return encode_new(frame, self.codings)
