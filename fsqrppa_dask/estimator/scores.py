"""Linear scores of features and covariates: all that applying them to a cohort needs, and nothing per individual."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Array, Floats, Indices
from ..data import matching
from ..data.cohort import Cohort, examples
from ..data.covariates import Coding
from ..data.drift import PROJECTING, Spread
from ..opening.inputs import as_cohort, names_files
from ..solver.design import Design
from .profile import Profile
from .seen import RowSketch
from .task import Task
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
    ploidy: int
    profile: Profile

    @staticmethod
    def fields_of_fit(task: Task, design: Design, profile: Profile, predicted: Floats) -> dict[str, Any]:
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
            ploidy=cohort.ploidy,
            profile=profile,
        )
        return vars(origin)

    @staticmethod
    def fields_of_plain(plain: dict[str, Any]) -> dict[str, Any]:
        """Format 1 has no columns set aside and no sketch, and format 2 no profile. `plain` includes the weights."""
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
            "ploidy": plain.get("ploidy", 2),
            "profile": Profile.from_plain(plain["profile"])
            if "profile" in plain
            else Profile.implied(plain["weights"], bool(plain["genotypes"])),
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

    @property
    def ids(self) -> Array:
        """Of all features; their numbers if they have none."""
        return np.asarray(self.features.get("feature_id", np.arange(len(self.means))))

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
                f"Pass them as covariates (--covar of predict or convert).{self.advice_on(cohort.phenotypes.columns)}"
            )
        return names

    def advice_on(self, given: Collection[str]) -> str:
        """Where the `given` covariates are plink2's projections on the model's, and must not just be renamed."""
        are_projected = any(f"{coding.name}_{kind}" in given for coding in self.codings for kind in ("AVG", "SUM"))
        return f" Do not rename these columns. {PROJECTING}" * are_projected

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
