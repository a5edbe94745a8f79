"""Numeric IDs after R or a spreadsheet has taken them for numbers."""

import re
from collections import Counter
from collections.abc import Collection
from decimal import Decimal

import pandas as pd

from .._runtime import warn
from .cohort import examples

_NUMBER = re.compile(r"-?(\d{1,40}(\.\d{1,20})?|\d(\.\d{1,20})?[eE]\+\d\d|[1-9]\d{0,2}(,\d{3})+)", re.ASCII)
_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+[1-9]\d")


def _value(text: str) -> Decimal | None:
    return Decimal(text.replace(",", "")) if _NUMBER.fullmatch(text) else None


def _check_not_merged(absent: list[str], what: object) -> None:
    if absent:
        raise ValueError(
            f"{what} lacks the IDs {examples(absent)}, and repeats others that are the same as numbers, so two "
            "people probably got one ID. Export it again, with the ID column formatted as text."
        )


def restore_ids(given: pd.Index, known: Collection[str], what: object) -> pd.Index:
    """`given`, with 1e+05, 100000.0 or 7 put back to 100000 or 007 where just one of `known` can be meant."""
    present = set(given)
    if repeated := {_value(text) for text in given[given.duplicated()] if isinstance(text, str)} - {None}:
        _check_not_merged([text for text in known if text not in present and _value(text) in repeated], what)
    strangers = {text: _value(text) for text in present.difference(known) if isinstance(text, str)}
    if not any(value is not None or _ROUNDED.fullmatch(text) for text, value in strangers.items()):
        return given
    values = {text: _value(text) for text in known}
    counts, claims = Counter(values.values()), Counter(strangers.values())
    unclaimed = {value: text for text, value in values.items() if value is not None and text not in present}
    restored = {
        text: unclaimed[value]
        for text, value in strangers.items()
        if value in unclaimed and counts[value] == claims[value] == 1
    }
    rounded = sorted(text for text in strangers.keys() - restored.keys() if _ROUNDED.fullmatch(text))
    if rounded and any(abs(value) >= 10**10 for value in unclaimed):
        raise ValueError(
            f"{what} has IDs such as {examples(rounded, 3)}, whose last digits a spreadsheet has rounded away. "
            "Export it again, with the ID column formatted as text."
        )
    if restored:
        warn(
            f"{len(restored)} IDs of X ({examples(sorted(restored.values()))}) are in {what} only as numbers, without "
            f"leading zeros or in another notation ({examples(sorted(restored, key=restored.__getitem__))}). "
            "They are taken to be the same."
        )
    return pd.Index([restored.get(text, text) for text in given], dtype=object)
