"""The scan of one trait, as a table in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...engine.base import Resources
from ...fitting.settings import check_resources
from ...fitting.trait import Given
from ...opening.inputs import as_cohort
from .columns import WORDS, AsNumbers
from .results import Summary, review
from .scan import DECILES, Options, Scan
from .scanner import Subject, Tested
from .streaming import stream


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
    min_mac: float | None = None,
    min_info: float | None = None,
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
        It also takes scores that are fitted already: the file of `fsqr loco`, or REGENIE's _pred.list.
        The scores take up a part of every effect. That part is estimated, and added back to the effect sizes.
    scale
        "identity", "log" or "rank". Effects are in its units: for "rank", standard deviations given the covariates.
    censored
        As for `CalibratedQuantiles.fit`. The effects are then those on the true values.
    condition
        IDs of features, or their numbers if X has no IDs, that become further covariates.
    min_mac, min_info
        Leave out the variants with a lower `mac` or `info` among the people who are tested.
    client, n_threads, progress
        As for `DaskFSQR`.
    random_state
        Seeds the folds that choose the penalty of `loco`.

    Returns
    -------
    A row for each feature, in X's order, with `feature` (its ID, or else its number), its annotations, the `n` values
    that are present, their `mean`, for variants the `frequency` of the allele and the minor allele count `mac`, and:

    - `info`, for dosages, is their variance over that of calls with the same frequency (MaCH's r²).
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
    scan = Scan(as_cohort(X), Options(tau, scale, condition, min_mac, min_info, loco, random_state), resources)
    subject = scan.subject(Given(y, covariates, sample_weight, censored=censored))
    scan.relatives.allow_for_one(subject.scanner, resources)
    table = table_of(scan.tested, subject, resources)
    summary, done = Summary.of(table), scan.done(subject)
    review(summary, done, scan.tested.cohort.matrix.shape[1] - len(table))
    table.attrs = done | {"inflation": summary.inflation}
    return table


def table_of(tested: Tested, subject: Subject, resources: Resources) -> pd.DataFrame:
    features, p, names = tested.cohort.features, tested.cohort.matrix.shape[1], subject.column_names
    numbers, kept = np.zeros((len(names), p)), np.zeros(p, bool)
    for _, (found,) in stream(tested, [subject], np.arange(p), lambda _: AsNumbers(), [0], resources):
        if isinstance(found, Exception):
            raise found
        for places, values in found:
            numbers[:, places], kept[places] = values, True
    columns: dict[str, Any] = {"feature": features.get("feature_id", np.arange(p))}
    columns |= {name: column for name, column in features.items() if name != "feature_id"}
    columns |= dict(zip(names, numbers, strict=True)) | {"n": numbers[names.index("n")].astype(np.int64)}
    columns |= {name: np.array(words, object)[columns[name].astype(int)] for name, words in WORDS.items()}
    table = pd.DataFrame(columns, copy=False)
    return table if kept.all() else table[kept].reset_index(drop=True)
