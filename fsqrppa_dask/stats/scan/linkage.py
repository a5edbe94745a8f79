"""Find a scan's variants in X, and measure their linkage disequilibrium (LD) there."""

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Floats, Indices
from ...data.chromosomes import comparable_chromosomes
from ...data.cohort import Cohort, examples

_SPACING = 10_000
"""In base pairs, of features that have no positions."""


def sites(features: pd.DataFrame, count: int) -> tuple[Indices, Floats]:
    """A number for each chromosome, and positions. A variant without one is taken to be at its neighbour's."""
    chromosomes, spaced = np.zeros(count, np.intp), pd.Series(_SPACING * np.arange(count, dtype=float))
    if "chromosome" in features:
        chromosomes = pd.factorize(comparable_chromosomes(features))[0]
    if "position" not in features:
        return chromosomes, spaced.to_numpy()
    known = pd.Series(features["position"].to_numpy(float)).where(lambda at: at > 0)
    return chromosomes, known.groupby(chromosomes).ffill().groupby(chromosomes).bfill().fillna(spaced).to_numpy()


def columns_in(cohort: Cohort, scan: pd.DataFrame, needed: pd.Series) -> Indices:
    """For each row of `scan` its column of X, or −1: by its ID, or where that does not tell, by its site."""
    features = cohort.features
    ours = pd.Index(features.get("feature_id", pd.RangeIndex(cohort.matrix.shape[1]))).astype(str)
    columns = _places(ours, pd.Index(scan["feature"].astype(str)))
    if (lost := columns < 0).any() and all("allele" in frame for frame in (features, scan)):
        columns[lost] = _places(_site_names(features), _site_names(scan[lost]))
    if len(absent := scan["feature"][needed & (columns < 0)]):
        raise ValueError(
            f"{cohort.origin or 'X'} lacks {len(absent)} of the scan's hits ({examples(absent)}), or has them twice. "
            "Give the genotypes that were scanned, or only the part of the scan that belongs to these."
        )
    return columns


def columns_named(cohort: Cohort, condition: Any) -> tuple[Indices, pd.Index]:
    """With their IDs. A feature without one goes by its number."""
    ids = pd.Index(cohort.features.get("feature_id", pd.RangeIndex(cohort.matrix.shape[1])))
    wanted = pd.Index([] if condition is None else [condition] if np.ndim(condition) == 0 else list(condition)).unique()
    columns = np.flatnonzero(ids.isin(wanted))
    if len(absent := wanted.difference(ids[columns], sort=False)):
        raise ValueError(
            f"condition names {examples(absent)}, which X lacks. Its features are {examples(ids, 3)}. Give such IDs, "
            "and keep them in any list that filters the variants."
        )
    if ids[columns].has_duplicates:
        twice = ids[columns][ids[columns].duplicated()].unique()
        raise ValueError(f"Several features have the ID {examples(twice)}. Give the one you mean among the covariates.")
    return columns, ids[columns]


def _places(ours: pd.Index, wanted: pd.Index) -> Indices:
    once = np.flatnonzero(~ours.duplicated(keep=False))
    return np.append(once, -1)[ours[once].get_indexer(wanted)]


def _site_names(frame: pd.DataFrame) -> pd.Index:
    others = [frame[name].astype(str).str.upper() for name in ("position", "allele", "other_allele")]
    return pd.Index(comparable_chromosomes(frame).str.cat(others, sep=" "))


def centred_column(cohort: Cohort, column: int, rows: Indices, weights: Floats) -> tuple[Floats, Indices]:
    """Its values in `rows`, with zero for a missing one, and the places of those."""
    first = np.zeros(1, np.intp)
    block = cohort.matrix.block(column, column + 1, rows).take(first)
    return block.values(first, block.moments(weights)[0], np.arange(len(rows)))[0], block.missing(first)[1]


def correlations(cohort: Cohort, rows: Indices, lead: int) -> Floats:
    """Of every column with the `lead`, among `rows`. A missing value counts as the mean."""
    matrix, ones = cohort.matrix, np.ones(len(rows))
    vector, found = centred_column(cohort, lead, rows, ones)[0][None], []
    for piece in matrix.pieces(None, 1):
        mean, variance = (own := matrix.block(piece.start, piece.stop, rows)).moments(ones)
        norms = np.sqrt(variance * len(rows)) * np.linalg.norm(vector)
        found.append(np.divide(own.correlate(vector, mean[None])[0], norms, out=np.zeros(len(mean)), where=norms > 0))
    return np.concatenate(found)
