"""How often a prediction warns of sound cohorts, and how often of faulty ones.

Each population gives models for simulated traits of 3 to 600 variants. Each model predicts each cohort once.
"""

import argparse
import re
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from common import Table

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.formats.plink import open_bed

SIZES = 3, 10, 100, 600
SINGLE_PEOPLE, SINGLE_FAMILIES = 25, 8


def real(calls, families, rng):
    """Training rows, and sound cohorts by their kind."""
    labels = rng.permutation(np.unique(families))
    left_out = np.isin(families, labels[: len(labels) // 4])
    held = ~left_out & (rng.random(len(calls)) < 0.2)
    sizes = pd.Series(families[left_out]).value_counts()
    cohorts = [("Another sample", calls[held]), ("Other families", calls[left_out])]
    cohorts += [("One other family", calls[families == label]) for label in sizes.index[:SINGLE_FAMILIES]]
    cohorts += [("One person", calls[[row]]) for row in rng.choice(np.flatnonzero(left_out), SINGLE_PEOPLE)]
    return calls[~left_out & ~held][:1500], cohorts


def two_ancestries(rng, p=4000, fst=0.15):
    """Balding and Nichols' model: both have drifted from their ancestors by `fst`."""
    ancestral = rng.uniform(0.02, rng.choice([0.5, 0.98]), p)
    ours, theirs = rng.beta(ancestral * (1 / fst - 1), (1 - ancestral) * (1 / fst - 1), (2, p))

    def draw(frequencies, n):
        calls = rng.binomial(2, frequencies, (n, p))
        return np.where(rng.random((n, p)) < 0.01, -1, calls).astype(np.int8)

    cohorts = [("Another sample", draw(ours, 300)), *(("Another ancestry", draw(theirs, n)) for n in (20, 100, 1000))]
    return draw(ours, 1500), cohorts + [("One person of it", draw(theirs, 1)) for _ in range(SINGLE_PEOPLE)]


def faults(calls, rng):
    numbers = np.where(calls < 0, np.nan, calls)
    yield "All alleles exchanged", 2 - numbers
    yield "A third of them exchanged", np.where(rng.random(calls.shape[1]) < 1 / 3, 2 - numbers, numbers)
    yield "Coded −1, 0, 1", numbers - 1
    yield "Halved", numbers / 2
    yield "9 for a missing call", np.where(rng.random(calls.shape) < 0.02, 9, numbers)
    yield "No reference calls", np.where(calls == 0, np.nan, numbers)


def model_of(calls, size, rng):
    causal = rng.choice(np.flatnonzero(calls.std(axis=0) > 0.3), size, replace=False)
    score = np.maximum(calls[:, causal], 0) @ rng.choice([-1, 1], size)
    y = score / score.std() + rng.normal(size=len(calls))
    factors = np.where(np.isin(np.arange(calls.shape[1]), causal), 1, 1e6)
    model = DaskFSQR([0.3, 0.7], shared=True, tol=0.05, alpha=0.005, penalty_factor=factors, n_threads=1)
    return model.fit(calls, y)


def complaint(model, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.predict(X)
        except ValueError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with mouse_hs1940.bed, soynam.npz and soynam_traits.tsv")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--verbose", action="store_true", help="print each false alarm")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    mice = open_bed(args.folder / "mouse_hs1940.bed")
    mice = mice.matrix.read(0, mice.matrix.shape[1]), mice.samples["family_id"].to_numpy()
    soy = np.load(args.folder / "soynam.npz")["G"], pd.read_csv(args.folder / "soynam_traits.tsv", sep="\t")["family"]
    populations = {
        "Mice": lambda rng: real(*mice, rng),
        "Soybeans": lambda rng: real(soy[0].astype(np.int8), soy[1].to_numpy(), rng),
        "Simulated, F_ST 0.15": two_ancestries,
    }
    alarms, found = defaultdict(list), defaultdict(lambda: defaultdict(list))
    for name, population in populations.items():
        for seed in range(args.seeds):
            training, cohorts = population(rng := np.random.default_rng(seed))
            for size in SIZES:
                model = model_of(training, size, rng)
                for kind, X in cohorts:
                    alarms[name, kind].append(said := complaint(model, X))
                    if said and args.verbose:
                        print(name, kind, len(X), len(model.selected_features()), said[:330])
                for fault, X in faults(cohorts[0][1], rng):
                    found[fault][size].append(bool(complaint(model, X)))
    table = Table("Population", "Sound cohort", "Predictions", "Told of missing calls", "Told of another fault")
    for (name, kind), own in alarms.items():
        lacking = [said for said in own if re.search("lack \\d+%|without a value", said) and "(2)" not in said]
        table.row(name, kind, len(own), len(lacking), sum(map(bool, own)) - len(lacking))
    table = Table("Fault, and the share found, for traits of", *(f"{size} variants" for size in SIZES))
    for fault, by_size in found.items():
        table.row(fault, *(f"{np.mean(by_size[size]):.0%}" for size in SIZES))
