"""The predictions of REGENIE's first step: a list of traits and files, each with a row for each chromosome."""

import os
from contextlib import closing, suppress

import numpy as np
import pandas as pd

from ..._runtime import collecting
from ..._types import Floats, Indices
from ...data.chromosomes import comparable_chromosomes
from ...data.cohort import Cohort, examples
from ...disk.guard import record
from ...tables.text import read_lines
from .saved_offsets import no_scores, require
from .scanner import UNPLACED, Offsets, Scanner

_LEAST_SLOPE, _SURE = 0.4, 3.0
"""A trait's slope on its own left-out predictions is near 1. Under the first, by so many errors, they are not its."""


def _first_words(path: str) -> list[str]:
    with suppress(ValueError, OSError), collecting(), closing(read_lines(path)) as lines:  # type: ignore[type-var]
        return next(lines, "").split(maxsplit=1)
    return []


def is_regenie(path: str) -> bool:
    return os.path.isfile(path) and (path.lower().endswith(".list") or _first_words(path)[:1] == ["FID_IID"])


class RegenieScores:
    """`path` is a _pred.list, or the .loco file of one trait."""

    def __init__(self, path: str, cohort: Cohort) -> None:
        if "sample_id" not in cohort.samples:
            raise ValueError("REGENIE's predictions are joined to X by sample ID, and X has none.")
        record(path)
        self._path, self._cohort = path, cohort
        self._files: dict[str | None, str] = {None: path} if _first_words(path)[:1] == ["FID_IID"] else self._listed()
        self.chromosomes = list(_read(next(iter(self._files.values())))[1])

    def offsets(self, scanner: Scanner, chromosomes: list[str]) -> Offsets:
        trait, files = scanner.trait, self._files
        is_the_only = len(files) == 1 and None in (trait.name, *files)
        if trait.name not in files and not is_the_only:
            raise ValueError(no_scores(self._path, trait.name, list(map(str, files))))
        path = next(iter(files.values())) if is_the_only else files[trait.name]
        ids, rows = _read(path)
        places = np.append(np.where(np.isnan(list(rows.values())).any(axis=0), -1, np.arange(len(ids))), -1)
        places = require(self._cohort, trait.rows, places[self._places(ids, path)[trait.rows]], path)
        scores = {name: own[places] for name, own in rows.items()}
        scores[UNPLACED] = np.mean(list(scores.values()), axis=0)
        unit, pools = (
            _unit(scanner, scores[UNPLACED], path),
            {own: own if own in scores else UNPLACED for own in chromosomes},
        )
        return Offsets(pools, {pool: (unit * scores[pool]).astype(np.float32) for pool in pools.values()}, 0.0)

    def _listed(self) -> dict[str | None, str]:
        """A file that is not where the list says is looked for beside the list."""
        files: dict[str | None, str] = {}
        for number, line in enumerate(read_lines(self._path), 1):
            if len(words := line.strip().split(maxsplit=1)) == 1 or (words and words[0] in files):
                raise ValueError(
                    f"{self._path}, line {number}, is not a further trait and the path of its predictions."
                )
            if words:
                beside = os.path.join(os.path.dirname(self._path), os.path.basename(words[1]))
                files[words[0]] = words[1] if os.path.isfile(words[1]) or not os.path.isfile(beside) else beside
                record(files[words[0]])
        if not files:
            raise ValueError(f"{self._path} is empty. REGENIE's first step has not finished a trait.")
        return files

    def _places(self, ids: pd.Index, path: str) -> Indices:
        """REGENIE joins the two IDs with an underscore. Where X has no family ID, that is mostly the other one or 0."""
        samples = self._cohort.samples
        own = samples["sample_id"]
        spellings = [
            *([samples["family_id"] + "_" + own] if "family_id" in samples else []),
            own + "_" + own,
            "0_" + own,
            own,
        ]
        places = max((ids.get_indexer(pd.Index(names)) for names in spellings), key=lambda at: (at >= 0).sum())
        if (places < 0).all():
            raise ValueError(
                f"No ID of {path} ({examples(ids)}) is FID_IID of a sample of X ({examples(spellings[0])})."
            )
        return places


def _read(path: str) -> tuple[pd.Index, dict[str, Floats]]:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"REGENIE's predictions {path} do not exist. Correct that path in the _pred.list.")
    header, names, rows, line = list[str](), [], [], ""
    for line in read_lines(path):
        if not header:
            header = line.split()
        elif cells := line.replace("NA", "nan").split():
            try:
                rows.append(np.array(cells[1:], float))
            except ValueError as error:
                raise ValueError(f"{path} is damaged in the row of chromosome {cells[0][:20]!r} ({error}).") from error
            names.append(cells[0])
    ids = pd.Index(header[1:])
    if header[:1] != ["FID_IID"] or len(rows) < 2 or ids.has_duplicates:
        raise ValueError(
            f"{path} is not a .loco file of REGENIE, with FID_IID and the IDs, and a row for each chromosome."
        )
    if any(len(row) != len(ids) for row in rows) or not line.endswith("\n"):
        raise ValueError(f"{path} is truncated or damaged: a row lacks values, or its line ending. Copy it again.")
    return ids, dict(zip(comparable_chromosomes(pd.DataFrame({"chromosome": names})), rows, strict=True))


def _unit(scanner: Scanner, score: Floats, path: str) -> float:
    """The trait's slope on the score. REGENIE's unit is the deviation of the trait given the covariates."""
    basis, weights = scanner.basis, scanner.weights
    y, x = (own - basis @ (weights * own) / len(own) @ basis for own in (scanner.expected, score))
    if not (size := float(weights @ x**2)):
        return 0.0
    slope, deviation = float(weights @ (x * y)) / size, float(np.sqrt(np.average(y**2, weights=weights)))
    error = float(np.linalg.norm(weights * x * (y - slope * x))) / size
    low, high = slope - _SURE * error, slope + _SURE * error
    if any(high >= _LEAST_SLOPE * unit and low <= unit / _LEAST_SLOPE for unit in (deviation, 1)):
        return max(slope, 0)
    cause = "on another scale" if low > 0 else "of another trait"
    raise ValueError(
        f"{path} seems to hold scores {cause}: the slope of the standardized trait on them is {slope / deviation:.2g}, "
        "and should be near 1. Check the names in the _pred.list, and give the trait as REGENIE had it. If it had "
        "--apply-rint, scan with --scale rank."
    )
