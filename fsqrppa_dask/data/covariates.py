"""Covariates as numbers: a categorical one becomes an indicator for each category but its first."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._runtime import warn
from .._types import Floats, Mask
from .codes import review_codes
from .cohort import examples
from .dates import MOST_DATE_LEVELS, are_dates, as_years
from .drift import Spread, review_numbers

_MANY_NUMBERS, _FEW_WORDS = 12, 3


class Coding(NamedTuple):
    """How one covariate was encoded for training."""

    name: str
    categories: list[str] | None
    means: list[float]
    """Of its encoded columns. They stand in for a missing value at prediction."""
    spread: Spread | None = None
    """Of a number. Models of format 1 have none."""

    @property
    def terms(self) -> list[str]:
        return [self.name] if self.categories is None else [f"{self.name}={label}" for label in self.categories[1:]]


def learn_codings(frame: pd.DataFrame, fit_intercept: bool) -> list[Coding]:
    """From rows without missing values. With no intercept, the first categorical one keeps all its categories."""
    review_codes(frame)
    codings = []
    for name in frame:
        labels = None
        if frame[name].dtype == "category":
            labels = sorted(map(str, frame[name].unique()))
            if len(labels) > max(len(frame) / 2, 2):
                raise ValueError(
                    f"Covariate {name!r} has {len(labels)} levels ({examples(labels)}) in {len(frame)} samples, so it "
                    "looks like an ID or a number read as text. Drop it or make it numeric."
                )
            _review_labels(name, labels)
            labels, fit_intercept = labels if fit_intercept else ["", *labels], True
        coding = Coding(name, labels, [], None if labels else Spread.of(frame[name].to_numpy(float)))
        codings.append(coding._replace(means=_encode(frame[name], coding).mean(axis=0).tolist()))
    return codings


def _plain(label: object) -> str:
    return "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold().removesuffix(".0")


def _review_labels(name: str, labels: list[str]) -> None:
    counts = Counter(map(_plain, labels))
    if alike := sorted((label for label in labels if counts[_plain(label)] > 1), key=_plain):
        warn(
            f"Covariate {name!r} has levels that differ only by case or spaces ({examples(alike, 10)}), or in how "
            "accents are encoded. Each gets an effect of its own. If they mean the same, write them alike."
        )
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    if numbers.count() > _MANY_NUMBERS and 0 < numbers.isna().sum() <= _FEW_WORDS:
        words = examples(pd.Index(labels)[numbers.isna()])
        warn(
            f"Covariate {name!r} has words ({words}) among its numbers, so it becomes {len(labels) - 1} indicators. "
            "If it is a quantity, replace them with numbers, or name them as missing codes (missing=, --missing)."
        )
    if len(labels) > 2 * MOST_DATE_LEVELS and are_dates(labels):
        warn(
            f"Covariate {name!r} holds dates as categories, so it becomes {len(labels) - 1} indicators. For one trend, "
            "give it as dates or text, or convert its table again without declaring it categorical."
        )


def encode_new(frame: pd.DataFrame, codings: Sequence[Coding]) -> tuple[Floats, list[str]]:
    """For another cohort; and the findings of a comparison of its covariates with those of training."""
    columns, findings = {}, []
    for coding in codings:
        column = frame[coding.name]
        if coding.categories is not None:
            columns[coding.name] = _as_in_training(column, coding.name, coding.categories)
            continue
        are_labels = column.dtype == "category"
        is_dated = are_labels and are_dates(column.cat.categories)
        numbers = columns[coding.name] = as_years(column, coding.name) if is_dated else _encode(column, coding)[:, 0]
        known = numbers[~np.isnan(numbers)]
        findings.append(review_numbers(coding.name, known, coding.means[0], coding.spread, are_labels))
    return encode(pd.DataFrame(columns, frame.index), codings), list(filter(None, findings))


def _as_in_training(column: pd.Series, name: str, categories: list[str]) -> pd.Series:
    are_labels = column.dtype == "category"
    counts, known = Counter(map(_plain, categories)), {_plain(label): label for label in categories}
    strangers = set(column.dropna().unique()) - set(categories) if are_labels else ()
    if not (renamed := {label: known[_plain(label)] for label in sorted(strangers) if counts[_plain(label)] == 1}):
        return column
    warn(
        f"Covariate {name!r} has {examples(renamed)}, which differ only by case, spaces or '.0' from the levels "
        f"{examples(renamed.values())} of training, and are taken for those."
    )
    return column.astype(object).replace(renamed).astype("category")


def unseen_levels(column: pd.Series, coding: Coding) -> tuple[Mask, list[str]]:
    """The rows with a level that training did not see in any spelling, and those levels."""
    if coding.categories is None:
        return np.zeros(len(column), bool), []
    labels, known = (
        column.astype(object) if column.dtype == "category" else column.map(_label, "ignore"),
        set(map(_plain, coding.categories)),
    )
    new = sorted(label for label in labels.dropna().unique() if _plain(label) not in known)
    return labels.isin(new).to_numpy(), new


def encode(frame: pd.DataFrame, codings: Sequence[Coding]) -> Floats:
    parts = [np.empty((len(frame), 0))]
    for coding in codings:
        column = frame[coding.name]
        parts.append(_encode(column, coding))
        parts[-1][column.isna().to_numpy()] = coding.means
    return np.hstack(parts)


def _encode(column: pd.Series, coding: Coding) -> Floats:
    if coding.categories is None:
        if column.dtype == "category":
            try:
                column = pd.to_numeric(column.astype(object))
            except ValueError as error:
                raise ValueError(
                    f"Covariate {coding.name!r} was numeric in training but is text here ({error})."
                ) from error
        return np.array(column, dtype=float)[:, None]
    observed = column.notna().to_numpy()
    places, distinct = pd.factorize(column[observed])
    labels = pd.Index(distinct.astype(object) if column.dtype == "category" else distinct.map(_label))
    codes = pd.Index(coding.categories).get_indexer(labels)
    if (codes < 0).any():
        raise ValueError(
            f"Covariate {coding.name!r} has levels that training did not see: {examples(labels[codes < 0])}. "
            f"It knows {examples(filter(None, coding.categories), 20)}. Recode them, or mark them as missing "
            "(NA, or --missing LEVEL)."
        )
    indicators = np.zeros((len(column), len(coding.categories)))
    indicators[observed, codes[places]] = 1
    return indicators[:, 1:]


def _label(number: float) -> str:
    return str(int(number)) if number == int(number) else str(number)
