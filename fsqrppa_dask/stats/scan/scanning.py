"""The public function."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime import log, warn
from ..._types import Indices
from ...data.codes import review_calls
from ...data.cohort import Cohort, examples
from ...fitting.settings import check_resources
from ...fitting.trait import Given
from ...opening.inputs import as_cohort
from .results import inflation_factors, untried_remedies
from .scanner import Scanner

DECILES = tuple(step / 10 for step in range(1, 10))


def quantile_scan(
    X: Any,
    y: Any = None,
    *,
    tau: float | Sequence[float] = DECILES,
    covariates: Any = None,
    sample_weight: Any = None,
    loco: Any = False,
    scale: str = "identity",
    censored: Any = None,
    condition: Any = None,
    client: Any = None,
    n_threads: int | None = None,
    progress: bool | None = None,
    random_state: int | np.random.RandomState | None = 0,
) -> pd.DataFrame:
    """Test each feature alone for an effect on each quantile of y, given the covariates.

    This is the rank score test, with a saddlepoint approximation wherever |z| > 2, so that it holds for rare
    variants. X is read once, block by block. Each feature is tested in the rows that have it.

    Parameters
    ----------
    X, y, covariates
        As for `DaskFSQR.fit`: a store, genotype files or a matrix; and by default the store's own columns.
    tau
        The levels; by default 0.1, 0.2, ..., 0.9.
    sample_weight
        Sampling weights, or the name of a column. A weight of 2 is not two people: it adds no precision.
    loco
        Allow for relatives. True subtracts from y, for each chromosome, a polygenic score of all the others. To
        fit those scores on other variants, such as the genotyped ones of an imputed X, give their files here.
        The scores take up a part of every effect. That part is estimated, and added back to the effect sizes.
    scale
        "identity", "log" or "rank". Effects are in its units: for "rank", standard deviations given the covariates.
    censored
        As for `CalibratedQuantiles.fit`. The effects are then those on the true values.
    condition
        IDs of features, or their numbers if X has no IDs, that become further covariates.
    client, n_threads, progress
        As for `DaskFSQR`.
    random_state
        Seeds the folds that choose the penalty of `loco`.

    Returns
    -------
    A row for each feature, in X's order, with `feature` (its ID, or else its number), its annotations, the `n` values
    that are present, their `mean`, for variants the `frequency` of the allele and the minor allele count `mac`, and:

    - `p` tests for an effect at any level.
    - `shift_p` tests one effect for all levels, which is `beta`, with its `se`. Give this p to tools that make a z.
    - `heterogeneity_p` tests whether the effect differs between the levels. For a hit where it does,
      `flattest_scale` names the scale on which it differs least, and `flattest_heterogeneity_p` is the test there.
    - `z_0.1`, `p_0.1`, `beta_0.1` and `se_0.1` are those of one level. The effects are approximate.
    - `neg_log10_p` and the like hold −log10 of each p-value, which is exact where that stops at 2e-308.
    - `reason` says why a feature could not be tested, and is empty for the others.

    ``attrs["inflation"]`` has the genomic inflation factor of each level, and the other `attrs` say what was done.

    Examples
    --------
    >>> scan = quantile_scan("cohort.zarr", tau=[0.1, 0.5, 0.9])  # doctest: +SKIP
    >>> scan.nsmallest(10, "p")[["feature", "p", "heterogeneity_p"]]  # doctest: +SKIP
    """
    resources = check_resources({"client": client, "n_threads": n_threads, "progress": progress})
    cohort = as_cohort(X)
    scanner = Scanner(cohort, Given(y, covariates, sample_weight, censored=censored), tau, scale, resources)
    given, ids = columns_named(cohort, condition)
    review_calls(cohort)
    conditions = scanner.values_of(cohort, given)
    if len(constant := ids[~conditions.any(axis=0)]):
        warn(f"condition names {examples(constant)}, which do not vary among the samples tested, and change nothing.")
    scanner.allow_for_relatives(loco, cohort, random_state)
    table, trait = scanner.table(cohort, conditions), scanner.trait
    for reason, count in table["reason"][table["reason"] != ""].value_counts().items():
        log.info("%d of %d features are not tested: %s.", count, len(table), reason)
    factors, high = inflation_factors(table)
    table.attrs = {
        "response": trait.name,
        "n_samples": len(trait.rows),
        "n_censored": 0 if trait.censored is None else int(np.count_nonzero(trait.censored)),
        "covariates": [coding.name for coding in trait.codings],
        "weighted": bool(np.ptp(trait.weights)),
        "scale": scale,
        "condition": ids.tolist(),
        "loco": scanner.offsets is not None and (os.fspath(loco) if isinstance(loco, str | os.PathLike) else True),
        "has_chromosomes": "chromosome" in table and bool((table["chromosome"] != "0").any()),
        "inflation": factors,
    }
    _warn_of_inflation(factors, high, untried_remedies(table.attrs))
    return table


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


def _warn_of_inflation(factors: dict[float, float], high: list[float], remedies: list[str]) -> None:
    if high:
        worst = max(high, key=factors.__getitem__)
        warn(
            f"The genomic inflation factor is high at {len(high)} of {len(factors)} levels, up to {factors[worst]:.2f} "
            f"at tau={worst:g}. Many true effects can do that, but so do relatives and ancestry, and then the p-values "
            "are too small. " + (f"Try {' or '.join(remedies)}." if remedies else "Confirm the hits in other data.")
        )
