"""Dates as numbers: the year and its fraction."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import log
from .._types import Floats

MOST_DATE_LEVELS = 12
"""So few dates are the labels of batches, and stay categories."""
_TIME = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?(?:Z| ?UTC|[-+]\d\d:?\d\d)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}|\d\d){_TIME}")
_NAMED = re.compile(rf"(?:\d\d?[- /]?{_MONTH}[- /]?|{_MONTH} \d\d?,? )(\d{{4}}|\d\d){_TIME}", re.IGNORECASE)
_YEAR, _MONTH_NUMBER = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])"
_WITHOUT_DAY = re.compile(rf"{_YEAR}[-/]{_MONTH_NUMBER}|(?:{_MONTH_NUMBER}[-/]|{_MONTH}[- /]){_YEAR}", re.IGNORECASE)
_SHORT_YEAR = re.compile(rf"{_MONTH}-\d\d", re.IGNORECASE)
_FORMS = _YEAR_FIRST, _YEAR_LAST, _NAMED, _WITHOUT_DAY, _SHORT_YEAR


def are_dates(labels: Iterable[Any]) -> bool:
    """Whether most are written as dates."""
    found = [any(form.fullmatch(str(label)) for form in _FORMS) for label in labels]
    return sum(found) > len(found) / 2


def in_years(dates: Any) -> Floats:
    days = pd.DatetimeIndex(dates)
    return np.asarray(days.year + (days.day_of_year - 1) / (365 + days.is_leap_year), float)


def dated(column: pd.Series, name: object) -> Any:
    """A column of categories as it is, or in years if it holds many dates."""
    labels = column.cat.categories
    if len(labels) <= MOST_DATE_LEVELS or not are_dates(labels):
        return column
    log.info("Column %r holds dates, which are read as years and their fractions.", name)
    return pd.Series(as_years(column, name), column.index)


def as_years(column: pd.Series, name: object) -> Floats:
    """Of a column of categories. The order of day and month must follow from the dates themselves."""
    labels = [str(label) for label in column.cat.categories]
    readings = [[_date(label, day_first) for label in labels] for day_first in (True, False)]
    possible = [dates for dates in readings if None not in dates]
    if not possible or possible[0] != possible[-1]:
        odd = (text for text, *two in zip(labels, *readings, strict=True) if two[0] != two[1] or two[0] is None)
        worst = next((text for text, *two in zip(labels, *readings, strict=True) if two == [None, None]), next(odd))
        raise ValueError(
            f"Column {name!r} holds dates, but the day, month or century of {worst!r} is wrong or not clear. "
            "Write them as 2009-01-31, or declare the column categorical (categorical=, --categorical)."
        )
    return np.append(in_years(possible[0]), np.nan)[column.cat.codes]


def _date(text: str, day_first: bool) -> pd.Timestamp | None:
    try:
        if found := _YEAR_FIRST.fullmatch(text):
            return pd.Timestamp(int(found[1]), int(found[2]), int(found[3]))
        if (found := _YEAR_LAST.fullmatch(text)) and len(found[3]) == 4:
            return pd.Timestamp(int(found[3]), int(found[1 + day_first]), int(found[2 - day_first]))
        if (found := _NAMED.fullmatch(text)) and len(found[1]) == 4:
            return pd.Timestamp(text[: found.end(1)])
        if _WITHOUT_DAY.fullmatch(text):
            return pd.Timestamp(text).replace(day=15)
    except ValueError:
        pass
    return None
