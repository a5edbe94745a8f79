"""The file of `fsqr loco`: for each trait its people, their values, and an offset for each chromosome."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array, Indices, PathLike
from ...data.cohort import Cohort, examples, match_ids
from ...data.names import suggestion
from ...disk.archive import open_archive, write_archive
from ...disk.guard import record
from .scanner import UNPLACED, Offsets, Scanner

FORMAT_VERSION, _KIND = 1, "file of LOCO scores"
_SAME_VALUES = 1e-3
"""Of the trait's spread. Another table may have other digits."""


def is_saved(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"PK\x03\x04"


def places_of(cohort: Cohort, theirs: pd.DataFrame) -> Indices:
    """For each sample of X its row among `theirs`, or −1."""
    ours = cohort.samples
    if "sample_id" not in theirs or "sample_id" not in ours:
        raise ValueError("What is given as loco is joined to X by sample ID, so both need IDs.")
    wanted, given = pd.Index(ours["sample_id"]), pd.Index(theirs["sample_id"])
    if (wanted.has_duplicates or given.has_duplicates) and "family_id" in ours and "family_id" in theirs:
        wanted, given = (pd.Index(own["family_id"] + " " + own["sample_id"]) for own in (ours, theirs))
    return np.arange(len(ours)) if wanted.equals(given) else match_ids(wanted, given, "loco")


def require(cohort: Cohort, rows: Indices, places: Indices, owner: str) -> Indices:
    """The `places` of the `rows` of X, if all have one."""
    if len(absent := rows[places < 0]):
        ids = cohort.samples["sample_id"].iloc[absent]
        raise ValueError(f"{owner} lacks {len(absent)} of the samples ({examples(ids)}). Remove those (--remove).")
    return places


def plain_scores(scanner: Scanner, offsets: Offsets) -> dict[str, Any]:
    """What the file holds of one trait."""
    values = scanner.trait.y - (centre := float(np.median(scanner.trait.y)))
    people = {"rows": scanner.trait.rows.astype(np.int32), "centre": centre, "values": values.astype(np.float32)}
    return {"scale": scanner.scale, **people, **offsets._asdict()}


def write_scores(path: PathLike, samples: pd.DataFrame, traits: Mapping[str, dict[str, Any]]) -> None:
    ids = {name: column.tolist() for name, column in samples.items()}
    write_archive(path, _KIND, FORMAT_VERSION, {"samples": ids, "traits": list(traits.items())})


class SavedScores:
    def __init__(self, path: str, cohort: Cohort) -> None:
        record(path)
        content = open_archive(path, _KIND, FORMAT_VERSION)
        self._path, self._cohort, self._traits = path, cohort, dict(content["traits"])
        samples = pd.DataFrame(content["samples"], dtype=object)
        self._places, self._n_samples = places_of(cohort, samples), len(samples)
        self.chromosomes = list(next(iter(self._traits.values()))["pools"])

    def offsets(self, scanner: Scanner, chromosomes: list[str]) -> Offsets:
        trait, name = scanner.trait, self._name_for(scanner.trait.name)
        saved, owner = self._traits[name], f"{self._path}, for {name!r},"
        if saved["scale"] != scanner.scale:
            raise ValueError(
                f"{owner} has scores on the {saved['scale']} scale, and this scan is on the {scanner.scale} scale. "
                f"Scan with --scale {saved['scale']}, or run fsqr loco with --scale {scanner.scale}."
            )
        rows, place_of = saved["rows"](), np.full(self._n_samples + 1, -1)
        place_of[rows] = np.arange(len(rows))
        places = place_of[self._places[trait.rows]]
        _check_values(trait.y[places >= 0] - saved["centre"], saved["values"]()[places[places >= 0]], owner)
        require(self._cohort, trait.rows, places, owner)
        pools = {own: saved["pools"].get(own, UNPLACED) for own in chromosomes}
        scores: dict[str, Callable[[], Array]] = saved["scores"]
        return Offsets(
            pools, {pool: scores[pool]()[places] for pool in dict.fromkeys(pools.values())}, saved["absorbed"]
        )

    def _name_for(self, name: str | None) -> str:
        """Values without a name may be those of the only trait."""
        if name in self._traits or (name is None and len(self._traits) == 1):
            return str(name or next(iter(self._traits)))
        raise ValueError(no_scores(self._path, name, list(self._traits)))


def no_scores(path: str, name: str | None, names: list[str]) -> str:
    wanted = "a trait without a name" if name is None else repr(name)
    return (
        f"{path} has no scores for {wanted}, only for the other traits {examples(names, 10)}."
        f"{suggestion(name or '', names)} Fit them for this one too, or give it its name there."
    )


def _check_values(now: Array, then: Array, owner: str) -> None:
    if not len(now) or (np.abs(now - then) <= _SAME_VALUES * then.std() + 1e-6 * np.abs(then)).all():
        return
    if (np.diff(then[np.lexsort((then, now))]) >= 0).all():
        cause = "on another scale: the values now rise with those, but are not the same. Give the trait as it was"
    else:
        count = np.count_nonzero(np.abs(now - then) > _SAME_VALUES * then.std())
        cause = f"of another trait, or other values of it: {count:,} of {len(now):,} people differ. Check the table"
    raise ValueError(f"{owner} has scores {cause}, or run fsqr loco again.")
