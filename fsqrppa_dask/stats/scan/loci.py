"""Independent signals, by stepwise conditioning within the regions of a scan's hits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..._runtime import log, progress_bar, warn
from ..._types import Floats, Indices
from ..._values import is_number
from ...data.cohort import Cohort
from ...data.matrix import InMemory
from ...data.views import subset
from ...engine.base import Resources
from ...fitting.settings import check_resources
from ...fitting.trait import Given
from ...opening.inputs import as_cohort
from .linkage import columns_in, columns_named, correlations, sites
from .relatives import Relatives
from .results import GENOME_WIDE, levels_of
from .scanner import Scanner, Subject, Tested
from .scanning import table_of

_LINKED = 3.0
"""Two regions are searched together if the LD of their best variants could give one of them that much χ²."""
_IN_EXTENT, _SAME_SIGNAL = 0.5, 0.9
"""Of r² with a lead: from the first a variant is within its extent, and from the second it is no further signal."""
_MOST_SIGNALS, _MOST_SWEEPS, _BYTES_IN_MEMORY = 30, 3, 1e9
_OF_THE_VARIANT = ["feature", "chromosome", "position", "allele", "other_allele", "frequency", "n"]
_OF_THE_TEST = [
    "beta",
    "se",
    "p",
    "neg_log10_p",
    "shift_p",
    "heterogeneity_p",
    "flattest_scale",
    "flattest_heterogeneity_p",
]


def find_loci(
    scan: pd.DataFrame,
    X: Any,
    y: Any = None,
    *,
    covariates: Any = None,
    threshold: float = GENOME_WIDE,
    window: int = 1_000_000,
    sample_weight: Any = None,
    censored: Any = None,
    scale: str | None = None,
    loco: Any = None,
    n_threads: int | None = None,
    progress: bool | None = None,
    random_state: int | np.random.RandomState | None = 0,
) -> pd.DataFrame:
    """Reduce the hits of a scan to independent signals.

    Around the hits, the best variant becomes a covariate and the others are tested again, until none has a `p` below
    `threshold`. Each lead is then tested given the others, and is replaced or dropped if that calls for it. Only those
    regions of X are read, except by `loco`.

    Parameters
    ----------
    scan
        The table of `quantile_scan` or `read_scan`.
    X, y, covariates, sample_weight, censored
        Those of the scan. A warning says if they do not give its p-values. Where X has the columns that the scan
        names, they are the default response and covariates.
    threshold
        For `p`, in the scan and given the other leads.
    window
        How many base pairs are searched on each side of a hit. Features without positions count as 10,000 apart.
    scale, loco
        As for `quantile_scan`; by default what the scan's `attrs` say.
    n_threads, progress, random_state
        As for `quantile_scan`.

    Returns
    -------
    A row for each signal, in the order of X, with the scan's columns for its lead variant `feature`. Tests and effects
    are given the other leads of its `locus`, and `marginal_p` is without them. `start` and `end` span the `n_variants`
    that have an r² of at least 0.5 with the lead.

    Examples
    --------
    >>> find_loci(read_scan("ldl.tsv"), "cohort.zarr", "ldl")[["feature", "start", "end", "p"]]  # doctest: +SKIP
    """
    taus, resources = levels_of(scan), check_resources({"n_threads": n_threads, "progress": progress})
    if not is_number(threshold) or not 0 < threshold < 1:
        raise ValueError(f"threshold must be a p-value between 0 and 1, not {threshold!r}.")
    if not is_number(window) or not window >= 0:
        raise ValueError(f"window must be a number of base pairs, not {window!r}.")
    cohort, scale = as_scanned(as_cohort(X), scan), scale or scan.attrs.get("scale", "identity")
    scanner = Scanner(cohort, Given(y, covariates, sample_weight, censored=censored), taus, scale)
    tested = scan[scan["p"].notna()]
    columns = columns_in(cohort, tested, tested["p"] < threshold)
    heights = np.full(cohort.matrix.shape[1], np.nan)
    heights[columns[columns >= 0]] = tested["neg_log10_p"][columns >= 0]
    search = _Search(scanner, resources, heights, -np.log10(threshold), scan.attrs.get("condition", []))
    loci = search.loci(window)
    if loci:
        loco = scan.attrs.get("loco", False) if loco is None else loco
        Relatives(loco, cohort, search.view(np.concatenate(loci)), random_state).allow_for_one(scanner, resources)
    rows: list[dict[str, Any]] = []
    with progress_bar(resources.progress, len(loci), "conditioning", "loci") as bar:
        for own in loci:
            number = rows[-1]["locus"] + 1 if rows else 1
            rows += [row | {"locus": number} for row in search.signals(own)]
            bar.update()
    search.review()
    names = [name for name in _OF_THE_VARIANT if name in scan] + ["locus", "start", "end", "n_variants", "marginal_p"]
    names += _OF_THE_TEST + [f"{name}_{tau:.10g}" for tau in taus for name in ("beta", "se")]
    table = pd.DataFrame(rows, columns=names)
    table.attrs = {"response": scanner.trait.name, "threshold": threshold}
    return table


def as_scanned(cohort: Cohort, scan: pd.DataFrame) -> Cohort:
    """With the scan's response and covariates as its own, if it has those columns."""
    response, covariates = scan.attrs.get("response"), scan.attrs.get("covariates")
    if response in cohort.phenotypes:
        cohort = replace(cohort, response=response)
    if covariates is not None and all(name in cohort.phenotypes for name in covariates):
        cohort = replace(cohort, covariates=tuple(covariates))
    return cohort


class _Search:
    """`heights` has the scan's −log10 p for each column of X, and NaN where it has none."""

    def __init__(self, scanner: Scanner, resources: Resources, heights: Floats, least: float, condition: Any) -> None:
        self._resources = resources._replace(progress=False)
        self._scanner, self._cohort, self._heights, self._least = scanner, scanner.cohort, heights, least
        self._given = scanner.values_of(self._cohort, columns_named(self._cohort, condition)[0])
        self._chromosomes, self._positions = sites(self._cohort.features, len(heights))
        self._disagreements: list[tuple[float, str]] = []

    def view(self, columns: Indices) -> Cohort:
        return subset(self._cohort, np.arange(self._cohort.matrix.shape[0]), np.sort(columns))

    def loci(self, window: float) -> list[Indices]:
        """The columns near hits, in sets that have next to no LD between them."""
        loci, is_hit = [], self._heights > self._least
        for chromosome in np.unique(self._chromosomes[is_hit]):
            own = np.flatnonzero((self._chromosomes == chromosome) & ~np.isnan(self._heights))
            places, hits = self._positions[own], np.sort(self._positions[own[is_hit[own]]])
            runs = np.split(hits, np.flatnonzero(np.diff(hits) > 2 * window) + 1)
            regions = [own[(run[0] - window <= places) & (places <= run[-1] + window)] for run in runs]
            best = np.array([region[np.argmax(self._heights[region])] for region in regions])
            values = self._scanner.adjusted(self._scanner.values_of(self._cohort, best))
            squares = 2 * np.log(10) * np.maximum.outer(self._heights[best], self._heights[best])
            count, labels = connected_components((values.T @ values) ** 2 * squares > _LINKED)
            loci += [np.sort(np.concatenate([regions[k] for k in np.flatnonzero(labels == c)])) for c in range(count)]
        return sorted(loci, key=min)

    def signals(self, columns: Indices) -> list[dict[str, Any]]:
        cohort = self.view(columns)
        if np.prod(cohort.matrix.shape) * cohort.matrix.dtype.itemsize <= _BYTES_IN_MEMORY:
            values = cohort.matrix.read(0, len(columns))
            cohort = (
                replace(cohort, matrix=InMemory(values, cohort.matrix.encoding))
                if isinstance(values, np.ndarray)
                else cohort
            )
        locus = _Locus(self._scanner, self._resources, cohort, self._given, self._least)
        top, marginal = int(np.argmax(self._heights[columns])), locus.given([])
        then, now = self._heights[columns[top]], float(np.nan_to_num(marginal["neg_log10_p"][top]))
        text = f"{str(self._name(columns[top]))!r} has a −log10 p of {then:.1f} in the scan, and {now:.1f} here"
        self._disagreements.append((abs(then - now) / (0.5 + 0.05 * then), text))
        rows, leads = [], locus.leads()
        for lead in sorted(leads):
            near = columns[locus.linkage(lead) >= _IN_EXTENT]
            has_positions = "position" in cohort.features and (cohort.features["position"] > 0).any()
            places = self._positions[near] if has_positions else near
            row = locus.given([other for other in leads if other != lead]).iloc[lead].to_dict()
            row |= {"feature": self._name(columns[lead]), "start": int(places.min()), "end": int(places.max())}
            rows.append(row | {"n_variants": len(near), "marginal_p": marginal["p"][lead]})
        return rows

    def review(self) -> None:
        if self._disagreements and (worst := max(self._disagreements))[0] > 1:
            warn(
                f"These data do not give the scan's p-values: {worst[1]}. Give the trait, the samples, the covariates "
                "and the options that the scan had. If version 0.2 made the scan, scan again."
            )

    def _name(self, column: int) -> Any:
        features = self._cohort.features
        return features["feature_id"].iloc[column] if "feature_id" in features else int(column)


class _Locus:
    def __init__(self, scanner: Scanner, resources: Resources, cohort: Cohort, given: Floats, least: float) -> None:
        self._resources, self._tested = resources, Tested(cohort)
        self._scanner, self._cohort, self._given, self._least = scanner, cohort, given, least
        self._tables: dict[frozenset[int], pd.DataFrame] = {}
        self._linkages: dict[int, Floats] = {}

    def given(self, leads: list[int]) -> pd.DataFrame:
        if (key := frozenset(leads)) not in self._tables:
            values = self._scanner.values_of(self._cohort, np.array(sorted(leads), np.intp))
            subject = Subject(self._scanner, self._tested, np.hstack([self._given, values]))
            self._tables[key] = table_of(self._tested, subject, self._resources)
        return self._tables[key]

    def linkage(self, lead: int) -> Floats:
        """r² with each column."""
        if lead not in self._linkages:
            self._linkages[lead] = correlations(self._cohort, self._scanner.trait.rows, lead) ** 2
        return self._linkages[lead]

    def leads(self) -> list[int]:
        """The first of two may be a variant that tags both, so each is chosen again given the others."""
        leads: list[int] = []
        for _ in range(_MOST_SWEEPS):
            while len(leads) < _MOST_SIGNALS and (best := self._best(leads)) is not None:
                leads.append(best)
            before = set(leads)
            for lead in list(leads):
                leads.remove(lead)
                leads += [] if (best := self._best(leads)) is None else [best]
            if set(leads) == before:
                break
        if len(leads) == _MOST_SIGNALS:
            warn(
                f"A locus has more than {_MOST_SIGNALS} signals, and only that many are given. Relatives or ancestry "
                "can cause that: scan with loco=True (--loco), or with principal components."
            )
        log.debug("A locus of %d features has %d signals.", self._cohort.matrix.shape[1], len(leads))
        return leads

    def _best(self, leads: list[int]) -> int | None:
        heights = self.given(leads)["neg_log10_p"].fillna(0).to_numpy(copy=True)
        for lead in leads:
            heights[self.linkage(lead) >= _SAME_SIGNAL] = 0
        return int(heights.argmax()) if heights.max() > self._least else None
