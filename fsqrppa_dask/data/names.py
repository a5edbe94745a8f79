"""Names of columns as users write them."""

import difflib
import fnmatch
import re
from collections.abc import Collection, Iterable, Sequence

_BRACES = re.compile(r"(.*)\{(\d+)(?::|\.\.)(\d+)\}(.*)")
_NUMBERED = re.compile(r"(.*?\D)(\d+)-(?:\1)?(\d+)()")
_LONGEST_RANGE = 10_000


def expand_names(names: Iterable[str], columns: Sequence[str]) -> list[str]:
    """With the ranges `PC1-PC10`, `PC{1:10}` and `age-bmi` written out. A column's own name is never a range."""
    return [one for name in names for one in ([name] if name in columns else _expand(name, list(columns)))]


def pick_names(patterns: Iterable[str], columns: Sequence[str], spoken_for: Collection[str] = ()) -> list[str]:
    """Also with `*` and `?`, which pass over the columns that are `spoken_for`. What matches nothing stays as it is."""
    known, free = set(columns), [name for name in without_marks(columns) if name not in spoken_for]

    def matches(pattern: str) -> list[str]:
        return [name for name in free if fnmatch.fnmatchcase(name, pattern.replace("[", "[[]"))] or [pattern]

    names = (name for one in expand_names(patterns, columns) for name in ([one] if one in known else matches(one)))
    return list(dict.fromkeys(map(str, names)))


def _expand(name: str, columns: list[str]) -> list[str]:
    if found := _BRACES.fullmatch(name) or _NUMBERED.fullmatch(name):
        stem, first, last, end = found.groups()
        numbers = range(int(first), int(last) + 1)[:_LONGEST_RANGE]
        series = [f"{stem}{number:0{len(first)}}{end}" for number in numbers]
        if series and series[0] in columns:
            return series
    for hyphen in re.finditer("-", name):
        first, last = name[: hyphen.start()], name[hyphen.end() :]
        if first in columns and last in columns and columns.index(first) <= columns.index(last):
            return without_marks(columns[columns.index(first) : columns.index(last) + 1])
    return [name]


def suggestion(name: str, columns: Iterable[str]) -> str:
    """A sentence that names the nearest of `columns`, or nothing."""
    by_case = {str(column).casefold(): column for column in columns}
    nearest = difflib.get_close_matches(str(name).casefold(), by_case, 1)
    return f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""


def marks_of(name: str) -> str:
    """The name of the column that says which values of this one are censored."""
    return f"{name} (censored)"


def without_marks(names: Iterable[str]) -> list[str]:
    marks = set(map(marks_of, names := list(names)))
    return [name for name in names if name not in marks]
