"""The cells of a table, column by column. Each string of its own would take ten times the memory."""

from collections.abc import Iterator, Mapping, Sequence

_BETWEEN = "\0"
"""No text table holds it."""


class PackedCells(Mapping[str, list[str]]):
    """Of columns with one name, the first counts."""

    def __init__(self, names: Sequence[str]) -> None:
        self._places = {name: place for place, name in reversed(list(enumerate(names)))}
        self._texts: dict[str, list[str]] = {name: [] for name in names}

    def extend(self, rows: Sequence[Sequence[str]]) -> None:
        columns = list(zip(*rows, strict=True))
        for name, texts in self._texts.items() if rows else ():
            texts.append(_BETWEEN.join(columns[self._places[name]]))

    def holds(self, name: str, character: str) -> bool:
        return any(character in text for text in self._texts[name])

    def __getitem__(self, name: str) -> list[str]:
        return _BETWEEN.join(self._texts[name]).split(_BETWEEN)

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def __len__(self) -> int:
        return len(self._texts)
