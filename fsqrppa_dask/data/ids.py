"""IDs after R or a spreadsheet has taken them for numbers, or for the names of columns."""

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
    """`given`, with rewritten IDs put back where just one of `known` can be meant."""
    return _restore_names(_restore_numbers(given, known, what), known, what)


def _as_r_name(text: str) -> str:
    """What R's make.names gives."""
    return re.sub(r"[^\w.]", ".", text if re.match(r"[^\W\d_]|\.(?!\d)", text) else f"X{text}")


def _restore_names(given: pd.Index, known: Collection[str], what: object) -> pd.Index:
    """B.3 is B-3, and X4A is 4A, whichever side went through R."""
    present = set(given)
    strangers = [text for text in present.difference(known) if isinstance(text, str)]
    if not strangers or present.issuperset(known):
        return given
    ours, theirs = ({text: _as_r_name(text) for text in texts} for texts in (known, strangers))
    counts, claims = Counter(ours.values()), Counter(theirs.values())
    unclaimed = {name: text for text, name in ours.items() if text not in present}
    restored = {
        text: unclaimed[name]
        for text, name in sorted(theirs.items())
        if name in unclaimed and counts[name] == claims[name] == 1 and name in (text, unclaimed[name])
    }
    if not restored:
        return given
    warn(
        f"{len(restored)} IDs of X ({examples(restored.values())}) differ from those of {what} ({examples(restored)}) "
        "only as R rewrites the names of columns (without check.names=FALSE). They are taken to be the same."
    )
    return pd.Index([restored.get(text, text) for text in given], dtype=object)


def _restore_numbers(given: pd.Index, known: Collection[str], what: object) -> pd.Index:
    """1e+05 and 100000.0 are 100000, and 7 is 007."""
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
