"""Linear scores of features and covariates: all that applying them to a cohort needs, and nothing per individual."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Array, Floats, Indices
from ..blocks.encodings import CALLS, SMALL_INTEGERS, Encoding
from ..data import matching
from ..data.aligning import as_response
from ..data.cohort import Cohort, examples
from ..data.covariates import Coding
from ..data.drift import PROJECTING, Spread
from .feature_table import packed, unpacked
from .profile import Profile
from .seen import RowSketch


@dataclass(frozen=True)
class Scores:
    owner: str
    """The estimator that fitted them."""
    names: list[str]
    support: Indices
    """The features that any score uses."""
    weights: Floats
    """Their coefficients, with a column per score."""
    effects: Floats
    """The intercept and the effects of the encoded covariates, likewise."""
    means: Floats
    """Of the support, over the training rows."""
    features: pd.DataFrame
    """All that X had."""
    shape: tuple[int, int]
    """Of X, with the rows that were not in use."""
    int8_as: Encoding | None
    """How int8 values were read in training, if X was int8."""
    ploidy: int
    codings: list[Coding]
    response: str | None
    n_samples: int
    dropped: dict[str, int]
    set_aside: Indices
    seen: RowSketch
    """The rows that training and selection used."""
    profile: Profile

    def to_plain(self) -> dict[str, Any]:
        """As JSON values and numeric arrays."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "features": packed(self.features),
            "int8_as": self.int8_as and self.int8_as.name,
            "codings": [dict(zip(("name", "levels", "means", "spread"), own, strict=True)) for own in self.codings],
        }

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> "Scores":
        rebuilt: dict[str, Any] = {
            "features": unpacked(plain["features"]),
            "shape": tuple(plain["shape"]),
            "int8_as": {own.name: own for own in (CALLS, SMALL_INTEGERS)}.get(plain["int8_as"]),
            "codings": [
                Coding(own["name"], own["levels"], own["means"], Spread(*own["spread"]) if own.get("spread") else None)
                for own in plain["codings"]
            ],
            "seen": RowSketch(*plain["seen"]),
            "profile": Profile.from_plain(plain["profile"]),
        }
        return Scores(**plain | rebuilt)

    @property
    def n_features(self) -> int:
        return self.shape[1]

    @property
    def terms(self) -> list[str]:
        return [term for coding in self.codings for term in coding.terms]

    @property
    def ids(self) -> Array:
        """Of all features; their numbers if they have none."""
        return np.asarray(self.features.get("feature_id", np.arange(self.n_features)))

    def on_our_strand(self, cohort: Cohort) -> Cohort:
        return replace(cohort, features=matching.on_our_strand(self.features, self.support, cohort.features))

    def selected_features(self) -> pd.DataFrame:
        known = self.features if len(self.features.columns) else pd.DataFrame({"feature_id": range(self.n_features)})
        weights = dict(zip(self.names, self.weights.T, strict=True))
        return known.iloc[self.support].assign(mean=self.means, **weights).rename_axis(None)

    def unpenalized_effects(self) -> pd.DataFrame:
        return pd.DataFrame({"term": ["intercept", *self.terms], **dict(zip(self.names, self.effects.T, strict=True))})

    def response_in(self, cohort: Cohort, y: Any) -> Floats:
        """`y`, or by default the trait that was fitted, which need not be the store's own."""
        if y is None and self.response in cohort.phenotypes:
            y = self.response
        elif y is None and cohort.response not in (None, self.response or "y"):
            fitted = f"{self.response!r}, which X lacks" if self.response else "values without a name"
            warn(f"The model was fitted to {fitted}; X's own response {cohort.response!r} is used. Pass y to choose.")
        return as_response(cohort, y)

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
        same_shape = cohort.matrix.shape == self.shape
        return same_shape and matching.by_position(self.features, cohort.features)

    def match(self, cohort: Cohort, features: Indices) -> pd.DataFrame:
        """The `column` of the cohort for each of our `features`, and the `status` of the match."""
        if not matching.by_position(self.features, cohort.features):
            return matching.match_features(self.features, features, cohort.features)
        if cohort.matrix.shape[1] != self.n_features:
            raise ValueError(
                f"X has {cohort.matrix.shape[1]} features, "
                f"but {self.owner} is expecting {self.n_features} features as input. "
                "Without feature IDs on both sides they go by position."
            )
        return pd.DataFrame({"column": features, "status": matching.SAME}, index=features)
